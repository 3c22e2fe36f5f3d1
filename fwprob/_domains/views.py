"""What users see of the one measure that is solved for, whose atoms are vectors.

They may see named coordinates, weights with signs, or several measures.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._inputs import (
    Coordinates,
    Names,
    ObjectiveError,
    UserArray,
    by_name,
    flat_points,
    is_traced,
    rows_of_points,
    shown_points,
)
from .._measure import (
    Measure,
    annotated,
    in_order,
    require_measure,
    trimmed,
    unchecked,
    with_names,
)
from .._numerics.precision import is_double
from .._numerics.switch import XpArray, xp

_Points = Float[Array, "n d"]
_Weights = Float[Array, " n"]

_FOREIGN_IN_FLOAT64 = 1e-50
"""Times the weight of an empty slot, it still has a square that is not zero."""
_FOREIGN_IN_FLOAT32 = 4e-11
"""Likewise, times the least weight at which curvature is taken."""


def foreign_share() -> float:
    """Of its weight, which an atom has in the measures that it is not part of. At exactly zero,
    `log(w)` would have NaN derivatives."""
    return _FOREIGN_IN_FLOAT64 if is_double() else _FOREIGN_IN_FLOAT32


@dataclasses.dataclass(frozen=True)
class View:
    """One non-negative measure, whose coordinates may be `named`."""

    dim: int
    labels: Names = ()
    named: Coordinates | None = None

    @property
    def changes_nothing(self) -> bool:
        return type(self) is View and self.named is None

    @property
    def described(self) -> str:
        """For an error from an objective that expected something else."""
        return (
            "With named coordinates, atoms is a dict of arrays, and so is a feature's point. But "
            "a design's regressors, a kernel and a distance take them as one vector. "
        ) * (self.named is not None)

    @property
    def unnamed(self) -> "View":
        return dataclasses.replace(self, named=None)

    @property
    def shown_labels(self) -> Names:
        return self.labels

    @property
    def unknown(self) -> PyTree:
        """In place of the measure of a problem that was not solved."""
        return with_names(unchecked(np.full((1, self.dim), np.nan), np.ones(1)), self.named)

    def received(self, atoms: _Points, weights: _Weights) -> tuple[PyTree, PyTree]:
        """What an objective is called with."""
        return self.point(atoms), weights

    def point(self, x: Float[XpArray, "... d"]) -> PyTree:
        """What a function of one point is called with."""
        return shown_points(x, self.named)

    def integrand(self, f: PyTree, x: Float[Array, " d"], *args: PyTree) -> Array:
        """The function of an atom whose integral is that of the user's f."""
        if isinstance(f, Mapping):
            raise ObjectiveError("g is a dict, but there is only one measure. Give one function.")
        return f(self.point(x), *args)

    def members(self, atoms: _Points) -> Float[Array, "k n"]:
        """A row for each measure, with a 1 for each of its atoms."""
        return xp.ones((1, len(atoms)))

    def balanced(self, atoms: _Points, weights: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Weights that sum to one, with an equal share for each measure that has any."""
        return weights

    def is_read(self, atoms: _Points) -> Bool[XpArray, "..."]:
        """Which coordinates stand for something."""
        return np.True_

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of coordinates that the user's points have."""
        return (self.dim,)

    def lifted(self, points: Float[Array, "m k"]) -> Float[Array, "n d"]:
        """Every atom that might stand at these points. The result may be off the domain."""
        return points

    def read(self, name: str, points: UserArray) -> _Points:
        """The same, of a user's points."""
        points = by_name(name, flat_points(name, points, self.named), self.labels, "the atoms")
        if (rows := rows_of_points(name, points)).shape[1] != self.dim:
            raise ValueError(
                f"{name} must have shape (m, {self.dim}), one row for each point of the domain, "
                f"but its shape is {rows.shape}."
            )
        return rows

    def probes(self, name: str, points: UserArray) -> _Points:
        """The one atom at each of a user's points that adds mass there."""
        return self.read(name, points)

    def inner(self, name: str, measure: PyTree) -> Measure:
        """The measure that stands for a user's."""
        if self.named and isinstance(measure, Measure) and isinstance(measure.atoms, dict):
            rows = self.named.rows(f"{name}.atoms", measure.atoms)
            measure = annotated(unchecked(rows, measure.weights, like=measure), self.labels)
        measure = in_order(name, measure, self.labels, "the domain", any_mass=True)
        if (dim := measure.atoms.shape[1]) != self.dim:
            raise ValueError(
                f"The atoms of {name} have {dim} coordinates, but the domain has {self.dim}. "
                f"Give atoms the shape (n, {self.dim})."
            )
        return measure

    def outer(self, measure: Measure) -> PyTree:
        """The inverse of `inner`."""
        return with_names(measure, self.named)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SignedView(View):
    """An atom is a point followed by its sign."""

    of: View

    @property
    def described(self) -> str:
        return self.of.described

    @property
    def unnamed(self) -> View:
        return dataclasses.replace(self, of=self.of.unnamed)

    @property
    def shown_labels(self) -> Names:
        return self.of.labels

    @property
    def unknown(self) -> PyTree:
        return self.of.unknown

    def received(self, atoms: _Points, weights: _Weights) -> tuple[PyTree, PyTree]:
        return self.point(atoms), weights * atoms[:, -1]

    def point(self, x: Float[XpArray, "... d"]) -> PyTree:
        return self.of.point(x[..., :-1])

    def integrand(self, f: PyTree, x: Float[Array, " d"], *args: PyTree) -> Array:
        return x[-1] * jnp.asarray(self.of.integrand(f, x[:-1], *args))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.of.sizes

    def lifted(self, points: Float[Array, "m k"]) -> Float[Array, "n d"]:
        return xp.column_stack([xp.repeat(points, 2, axis=0), np.tile([1.0, -1.0], len(points))])

    def read(self, name: str, points: UserArray) -> _Points:
        return self.lifted(self.of.read(name, points))

    def probes(self, name: str, points: UserArray) -> _Points:
        rows = self.of.read(name, points)
        return _module(rows).pad(rows, ((0, 0), (0, 1)), constant_values=1.0)

    def inner(self, name: str, measure: PyTree) -> Measure:
        measure = self.of.inner(name, measure)
        points, weights = _arrays(measure)
        atoms = _module(measure).column_stack([points, 1.0 - 2 * (weights < 0)])
        return Measure(atoms, abs(weights), normalize=False)

    def outer(self, measure: Measure) -> PyTree:
        atoms, weights = _arrays(measure)
        net = trimmed(atoms[:, :-1], weights * atoms[:, -1], normalize=False)
        return self.of.outer(annotated(net, self.of.labels))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelledView(View):
    """An atom has a point for each measure, and then a 1 for the measure that it is part of and a 0
    for each other. Those need no comparison, so no objective seems to jump. Each measure holds an
    equal share of the weights."""

    of: tuple[tuple[str, View], ...]

    @property
    def described(self) -> str:
        keys = [key for key, _ in self.of]
        own = f"With several measures, atoms and weights are dicts with the keys {keys}. "
        return own + "".join({view.described for _, view in self.of})

    @property
    def unknown(self) -> PyTree:
        return {key: view.unknown for key, view in self.of}

    def _parts(self, x: Float[XpArray, "... d"]) -> list[tuple[str, View, XpArray, XpArray]]:
        """For each measure: its key, its view, its point, and whether this atom is part of it."""
        ends = np.cumsum([view.dim for _, view in self.of]).tolist()
        return [
            (key, view, x[..., end - view.dim : end], x[..., ends[-1] + k])
            for k, ((key, view), end) in enumerate(zip(self.of, ends, strict=True))
        ]

    def received(self, atoms: _Points, weights: _Weights) -> tuple[PyTree, PyTree]:
        parts, count = self._parts(atoms), len(self.of)
        return (
            {key: view.point(points) for key, view, points, _ in parts},
            {key: weights * (count * is_own + foreign_share()) for key, _, _, is_own in parts},
        )

    def point(self, x: Float[XpArray, "... d"]) -> PyTree:
        """Of a single atom, and not under a trace."""
        return {key: view.point(point) for key, view, point, is_own in self._parts(x) if is_own}

    def integrand(self, f: PyTree, x: Float[Array, " d"], *args: PyTree) -> Array:
        keys = [key for key, _ in self.of]
        if isinstance(f, Mapping) and not set(f) <= set(keys):
            raise ObjectiveError(f"A Moment's g has the keys {list(f)}. Use only some of {keys}.")
        if not isinstance(f, Mapping):
            raise ObjectiveError(
                f"A function of one point does not say which of the measures {keys} it is for. "
                f"Write a Moment's g as a dict with those keys, such as {{{keys[0]!r}: g}}, and an "
                "objective as a plain function."
            )
        terms = (
            is_own * jnp.asarray(view.integrand(f[key], point, *args)).ravel()
            for key, view, point, is_own in self._parts(x)
            if key in f
        )
        return len(keys) * jnp.asarray(sum(terms))

    def members(self, atoms: _Points) -> Float[Array, "k n"]:
        return atoms[:, -len(self.of) :].T

    def balanced(self, atoms: _Points, weights: Float[Array, "... n"]) -> Float[Array, "... n"]:
        members = self.members(atoms)
        totals = (weights @ members.T) @ members
        shares = weights / xp.where(totals > 0, totals, 1)
        return shares / shares.sum(axis=-1, keepdims=True)

    def is_read(self, atoms: _Points) -> Bool[XpArray, "..."]:
        count, dims = len(self.of), [view.dim for _, view in self.of]
        labels = atoms[..., -count:] > 0.5
        return xp.concatenate([labels[..., np.repeat(range(count), dims)], labels | True], axis=-1)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple({view.dim: None for _, view in self.of})

    def placed(self, k: int, points: Float[XpArray, "m k"]) -> Float[XpArray, "m d"]:
        """As atoms of measure k, with zeros for the other measures' points."""
        before, count = sum(view.dim for _, view in self.of[:k]), len(self.of)
        module, after = _module(points), self.dim - count - before - points.shape[1]
        label = np.broadcast_to(np.eye(count)[k], (len(points), count))
        return module.hstack([module.pad(points, ((0, 0), (before, after))), label])

    def lifted(self, points: Float[Array, "m k"]) -> Float[Array, "n d"]:
        fits = [k for k, (_, view) in enumerate(self.of) if view.dim == points.shape[1]]
        return xp.stack([self.placed(k, points) for k in fits], axis=1).reshape(-1, self.dim)

    def _each(self, name: str, given: object, needs_all: bool) -> list[tuple[int, str, View, Any]]:
        keys = [key for key, _ in self.of]
        is_dict = isinstance(given, Mapping) and given and set(given) <= set(keys)
        if not (isinstance(given, Mapping) and is_dict and len(given) >= needs_all * len(keys)):
            found = list(given) if isinstance(given, Mapping) else type(given).__name__
            raise ValueError(
                f"With several measures, {name} must be a dict with the keys {keys}, not {found}."
            )
        each = enumerate(self.of)
        return [
            (k, f"{name}[{key!r}]", view, given[key]) for k, (key, view) in each if key in given
        ]

    def read(self, name: str, points: UserArray) -> _Points:
        each = self._each(name, points, needs_all=False)
        return xp.vstack([self.placed(k, view.read(name, x)) for k, name, view, x in each])

    def inner(self, name: str, measure: PyTree) -> Measure:
        atoms, weights, module = [], [], _module(measure)
        for k, own_name, view, own in self._each(name, measure, needs_all=True):
            points, shares = _arrays(require_measure(own_name, view.inner(own_name, own)))
            atoms.append(self.placed(k, points))
            weights.append(shares)
        return Measure(module.vstack(atoms), module.concatenate(weights))

    def outer(self, measure: Measure) -> PyTree:
        atoms, weights = _arrays(measure)

        def own(view: View, points: XpArray, is_own: XpArray) -> Measure:
            # Only a solve that was cut short before it met the totals leaves a measure empty.
            is_empty, is_first = weights @ is_own == 0, np.arange(len(weights)) == 0
            found = trimmed(points, weights * is_own + is_empty * is_first)
            return view.outer(annotated(found, view.labels))

        return {key: own(*part) for key, *part in self._parts(atoms)}  # pyright: ignore


def _module(tree: PyTree) -> Any:
    """A measure may be traced by `jax.grad` alone, where `xp` is NumPy."""
    return jnp if is_traced(tree) else np


def _arrays(measure: Measure) -> tuple[XpArray, XpArray]:
    convert: Callable[[XpArray], XpArray] = _module(measure).asarray
    return convert(measure.atoms), convert(measure.weights)
