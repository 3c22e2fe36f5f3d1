"""A measure with finitely many atoms."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

from ._inputs import (
    Coordinates,
    Names,
    UserArray,
    by_name,
    column_names,
    coordinate_names,
    count,
    flat_points,
    is_traced,
    names_of,
    on_device,
    places_of,
    probabilities,
    real_dtype,
    reals,
    reals_with_gaps,
    require,
    require_same_index,
    rows_of_points,
    shown_points,
)
from ._inputs.archives import read_archive, write_archive
from ._inputs.working_precision import in_float64, methods_in_float64
from ._numerics.precision import eps
from ._numerics.quantiles import weighted_quantiles
from ._numerics.switch import XpArray

_PROBABILITY_FORMAT = 1
"""The version of a file that holds a probability measure."""
_ANY_MASS_FORMAT = 2
"""The same arrays, whose weights must not be rescaled. An older reader refuses it."""
_SIGNED_FORMAT = 3
"""Likewise, and some weight is negative."""
_SUMS_TO_ONE = 1e-6
"""Weights that were left as given may be off by this, and still be those of a probability."""


class Origin(NamedTuple):
    """What a fitted measure must remember of its problem, to be read rightly without it."""

    horizon: Scalar | None = None
    """For censored times, the last in the data. An atom beyond it stands for ∞."""
    outline: Float[Array, "m d"] | None = None
    """For a design, points of its domain, which show the scale on which its atoms are accurate."""


@methods_in_float64
class Measure(eqx.Module):
    """The measure Σ weights[i] δ(atoms[i]).

    Args:
        atoms: shape (n, d), or (n,) for d = 1. A data frame's columns name the coordinates. For
            the named coordinates of a `Product`, it is a dict of arrays with n rows each, and
            points and summaries are then dicts too.
        weights: shape (n,). They may be negative only with `normalize=False`.
        normalize: whether to rescale the weights to sum to one. If not, `integrate` uses them as
            they are, and the other summaries describe the measure divided by its `mass`.
    """

    atoms: Float[Array, "n d"]
    weights: Float[Array, " n"]
    coordinate_labels: Names = eqx.field(static=True, default=(), repr=False)
    """Of the coordinates, if there are several, so that their order could be mistaken."""
    _origin: Origin = eqx.field(default=Origin(), repr=False)
    _is_normalized: bool = eqx.field(static=True, default=True, repr=False)
    _named: Coordinates | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, atoms: UserArray, weights: UserArray, normalize: bool = True):
        self._is_normalized = bool(normalize)
        require_same_index(atoms=atoms, weights=weights)
        self.coordinate_labels, self._origin = _if_several(column_names(atoms)), Origin()
        self._named = Coordinates.of("atoms", atoms) if isinstance(atoms, Mapping) else None
        if self._named is not None:
            self.coordinate_labels = self._named.labels()
            atoms = self._named.rows("atoms", atoms)
        atoms, weights = rows_of_points("atoms", atoms), reals("weights", weights)
        weights = weights.reshape(1) if weights.ndim == 0 else weights
        if weights.shape != atoms.shape[:1]:
            raise ValueError(
                f"weights has shape {weights.shape}, but there are {len(atoms)} atoms. "
                "Give one weight for each row of atoms."
            )
        if normalize:
            cure = "Drop that atom, or for a signed measure give normalize=False."
            require("weights", weights, weights >= 0, "be non-negative", cure)
            total = weights.sum()
            require("the sum of weights", total, total > 0, "be positive", "Give some atom mass.")
            # Weights that already sum to one keep their bits, so a saved measure returns unchanged.
            if is_traced(total) or abs(total - 1) > 4 * eps():
                weights = weights / total
        self.atoms = jax.tree.map(on_device, shown_points(atoms, self._named))
        self.weights = on_device(weights)

    @property
    def mass(self) -> Scalar:
        """The sum of the weights, or if they have signs, of their sizes."""
        weights: XpArray = self.weights if is_traced(self) else np.asarray(self.weights)
        return abs(weights).sum(axis=-1)

    def _law(self) -> "Measure":
        if self._is_normalized:
            return self
        require("the mass", self.mass, self.mass > 0, "be positive", "The zero measure has no law.")
        cure = "A signed measure has no law. Use integrate."
        require("weights", self.weights, self.weights >= 0, "be non-negative", cure)
        return _with_arrays_of(Measure(with_rows(self).atoms, self.weights), self)

    def integrate(self, f: Callable[[Float[Array, " d"]], PyTree]) -> PyTree:
        """∫ f dμ, where `f` takes one point: of shape (d,), or a dict."""

        def average(values: Array) -> Array:
            weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
            return jnp.sum(weights * jnp.where(weights != 0, values, 0), axis=0)

        return jax.tree.map(average, jax.vmap(f)(self._shown(values_of(self))))

    def _shown(self, points: Float[Array, "... d"]) -> PyTree:
        return shown_points(points, self._named)

    def _by_coordinate(self, found: Float[Array, "... d"]) -> PyTree:
        return found[..., 0] if found.shape[-1] == 1 and not self._named else self._shown(found)

    def mean(self) -> Float[Array, " d"]:
        """∫ x dμ."""
        return _in_named_order(self, self._law().integrate(lambda x: x))

    def cov(self) -> Float[Array, "d d"]:
        """The covariance matrix of μ, with named coordinates in the order of their labels."""
        law = with_names(self._law(), None)
        mean = jnp.nan_to_num(law.mean(), posinf=0)  # An infinite mean gives an infinite spread.
        return law.integrate(lambda x: jnp.outer(x - mean, x - mean))

    def _sorted(self) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        """Each coordinate in order, and the mass up to each of its values."""
        values = values_of(self)
        order = jnp.argsort(values, axis=0)
        masses = jnp.cumsum(self._law().weights[order], axis=0)
        return jnp.take_along_axis(values, order, axis=0), masses / masses[-1]

    def cdf(self, x: UserArray) -> Array:
        """For each coordinate, the mass at or below `x`.

        For d = 1 the result has the shape of `x`. Otherwise both have a last axis of length d,
        though `x` may be one number.
        """
        is_named, dim = isinstance(x, Mapping), values_of(self).shape[1]
        x = by_name("x", flat_points("x", x, self._named), self.coordinate_labels, "the measure")
        x = reals_with_gaps("x", x[:, 0] if is_named and dim == 1 else x)
        require("x", x, x == x, "not be NaN", "Drop that entry.")
        if dim > 1 and x.shape[-1:] not in [(), (1,), (dim,)]:
            raise ValueError(
                f"x must have a last axis of length {dim}, but its shape is {x.shape}."
            )
        x = x[..., None] if dim == 1 else jnp.broadcast_to(x, (*x.shape[:-1], dim))

        def along(values: Array, masses: Array, x: Array) -> Array:
            return jnp.append(0, masses)[jnp.searchsorted(values, x, side="right")]

        found = jax.vmap(along, -1, -1)(*self._sorted(), jnp.asarray(x, float))
        return self._by_coordinate(found)

    def quantile(self, q: UserArray) -> Array:
        """For each coordinate, the least value with mass `q` at or below it.

        A mass that falls short by no more than a solve's error counts as reaching `q`.
        The result has the shape of `q`, and a last axis of length d unless d = 1.
        """
        levels = jnp.asarray(probabilities("q", q), float)
        by_coordinate = jax.vmap(weighted_quantiles, (1, None, None), -1)
        found = by_coordinate(values_of(self), self._law().weights, levels)
        return self._by_coordinate(found)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` independent draws from μ."""
        shape, shares = (count("n", n, 0),), self._law().weights
        return self._shown(jax.random.choice(key, values_of(self), shape, p=shares))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy `.npz` archive to exactly this path. If that fails, any old file stays."""
        arrays: dict[str, Any] = {"names": self.coordinate_labels} if self.coordinate_labels else {}
        arrays |= {name: x for name, x in self._origin._asdict().items() if x is not None}
        if self._named is not None:
            arrays["coordinates"] = json.dumps(dataclasses.astuple(self._named))
        version = _PROBABILITY_FORMAT if self._is_normalized else _ANY_MASS_FORMAT
        arrays["format_version"] = _SIGNED_FORMAT if _has_signs(self) else version
        arrays |= {"atoms": with_rows(self).atoms, "weights": self.weights}
        write_archive(path, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Measure":
        """Read a file written by `save`."""
        with open(path, "rb") as file:
            saved = file.read()
        try:
            arrays = read_archive(saved)
            version = int(arrays["format_version"])
            if version <= _SIGNED_FORMAT:
                names = tuple(map(str, arrays.get("names", ())))
                origin = Origin(**{x: on_device(arrays[x]) for x in Origin._fields if x in arrays})
                measure = cls(arrays["atoms"], arrays["weights"], version < _ANY_MASS_FORMAT)
                named = json.loads(str(arrays.get("coordinates", "null")))
                named = named and Coordinates.from_lists(named)
                return with_names(annotated(measure, names, origin), named)
        except Exception as error:  # What a damaged archive raises depends on the byte.
            raise ValueError(f"{path} is damaged, or was not written by Measure.save.") from error
        raise ValueError(f"{path} has format version {version}. Upgrade fwprob to read it.")

    def __repr__(self) -> str:
        if not eqx.is_array(self.weights) or is_traced(self) or self.weights.ndim != 1:
            return eqx.tree_pformat(self)
        atoms, weights = np.asarray(values_of(self)), np.asarray(self.weights)
        shown = np.sort(np.argsort(-abs(weights))[:12])
        lines = [f"Measure: {len(weights)} atom{'s' * (len(weights) > 1)}, d = {atoms.shape[1]}"]
        lines[0] += f", mass {self.mass:.7g}" * (not self._is_normalized)
        labels = self.coordinate_labels if self._named else ["atom"]
        lines.append(f"  {'weight':>11}  {', '.join(labels[:6])}" + ", …" * (len(labels) > 6))
        for i in shown:
            point = ", ".join(f"{x:.7g}" for x in atoms[i, :6]) + ", …" * (atoms.shape[1] > 6)
            lines.append(f"  {weights[i]:11.6g}  {point}")
        if len(shown) < len(weights):
            lines.append(f"  … and {len(weights) - len(shown)} lighter atoms")
        return "\n".join(lines)


def _in_named_order(measure: Measure, points: PyTree) -> PyTree:
    named = vars(measure).get("_named")
    return points if named is None else named.ordered(points)


# A ready model reads a measure that was built from a dict in the order of its keys. So that order
# must survive every JAX function that a measure passes through.
Measure.atoms = property(  # pyright: ignore[reportAttributeAccessIssue]
    lambda measure: _in_named_order(measure, vars(measure)["atoms"]),
    lambda measure, atoms: vars(measure).update(atoms=atoms),
)


def is_law(measure: Measure) -> bool:
    """Whether it was made as a probability measure."""
    return measure._is_normalized


def origin_of(measure: Measure) -> Origin:
    return measure._origin


def values_of(measure: Measure) -> Float[Array, "n d"]:
    """What the atoms stand for, which is what every summary describes."""
    if (horizon := measure._origin.horizon) is None:
        return with_rows(measure).atoms
    xp = jnp if is_traced(measure) else np
    atoms = xp.asarray(with_rows(measure).atoms)
    return on_device(xp.where(atoms > xp.asarray(horizon), np.inf, atoms))


def unchecked(atoms: XpArray, weights: XpArray, like: Measure | None = None) -> Measure:
    """A measure that holds these very arrays, for the solvers' inner work.

    It is a probability measure, unless it is `like` one that is not.
    """
    measure = object.__new__(Measure)
    vars(measure).update(atoms=atoms, weights=weights, coordinate_labels=(), _origin=Origin())
    vars(measure).update(_is_normalized=like is None or like._is_normalized, _named=None)
    return measure


def _changed(measure: Measure, **fields: object) -> Measure:
    copy = object.__new__(Measure)
    vars(copy).update(vars(measure), **fields)
    return copy


def _if_several(names: Names) -> Names:
    return names if len(names) > 1 else ()


def annotated(measure: Measure, names: Names, origin: Origin | None = None) -> Measure:
    """The same atoms and weights, with these labels for the coordinates."""
    return _changed(measure, coordinate_labels=_if_several(names), _origin=origin or Origin())


def _held_like(measure: Measure, atoms: PyTree) -> PyTree:
    """A measure that was handed out in NumPy stays there, since JAX would cut it to float32."""
    return atoms if isinstance(measure.weights, np.ndarray) else jax.tree.map(on_device, atoms)


def with_rows(measure: Measure) -> Measure:
    """With an array of atoms. It still knows any names, as `named_coordinates` gives them."""
    if measure._named is None or not isinstance(measure.atoms, dict):
        return measure
    return _changed(measure, atoms=_held_like(measure, measure._named.joined(measure.atoms)))


def with_names(measure: Measure, named: Coordinates | None) -> Measure:
    """With a dict of atoms that has these coordinates, or else with an array."""
    atoms = with_rows(measure).atoms
    if named is None:
        return _changed(measure, atoms=atoms, _named=None)
    atoms = _held_like(measure, named.shown(atoms if is_traced(atoms) else np.asarray(atoms)))
    return _changed(measure, atoms=atoms, _named=named, coordinate_labels=named.labels())


def named_coordinates(measure: Measure) -> Coordinates | None:
    return measure._named


def _with_arrays_of(new: Measure, measure: Measure) -> Measure:
    new = _changed(new, coordinate_labels=measure.coordinate_labels, _origin=measure._origin)
    return with_names(new, measure._named)


def fitted(measure: Measure, objective: object, domain: object) -> Measure:
    """A solve's measure, with what its objective or its domain would have it remember."""
    names = coordinate_names(measure.atoms.shape[-1], domain, objective)
    shape = getattr(domain, "abridged", lambda: domain)()
    origins = (find(shape) for x in (objective, domain) if (find := getattr(x, "origin_on", None)))
    return annotated(measure, names, next(origins, None))


def in_order(
    name: str, measure: Measure, wanted: Names, of: str, any_mass: bool = False
) -> Measure:
    """A measure that names its coordinates, with them in the order wanted."""
    found = names_of(measure := require_measure(name, measure, any_mass))
    places = places_of(name, found, wanted, of) if len(found) == len(wanted) else None
    if places is None:
        return measure

    def reordered(points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return on_device((points if is_traced(points) else np.asarray(points))[:, np.array(places)])

    atoms, outline = jax.tree.map(reordered, (measure.atoms, measure._origin.outline))
    return annotated(_changed(measure, atoms=atoms, _named=None), wanted, Origin(outline=outline))


def without_padding(measure: Measure) -> Measure:
    """`trimmed`, for a measure that goes back to the user."""
    rows = trimmed(with_rows(measure).atoms, measure.weights, measure._is_normalized)
    return _with_arrays_of(rows, measure)


@in_float64
def trimmed(atoms: XpArray, weights: XpArray, normalize: bool = True) -> Measure:
    """The measure without empty atoms or exact repeats, in lexicographic order.

    Under a trace its shape cannot change, so it is left as it is.
    """
    return Measure(*trimmed_arrays(atoms, weights), normalize)


def trimmed_arrays(atoms: XpArray, weights: XpArray) -> tuple[XpArray, XpArray]:
    """Those of `trimmed`, without the cost of checking them and sending them to the device."""
    if is_traced((atoms, weights)):
        return atoms, weights
    atoms, weights = np.asarray(atoms, real_dtype()), np.asarray(weights)
    if not weights.any():
        return atoms[:1], weights[:1]
    rows = np.flatnonzero(abs(weights) > 0)
    rows = rows[_lexicographic(atoms.take(rows, axis=0))]
    atoms, weights = atoms.take(rows, axis=0), weights[rows]
    firsts = np.flatnonzero(np.append(True, (atoms[1:] != atoms[:-1]).any(axis=1)))
    atoms, weights = atoms[firsts], np.add.reduceat(weights, firsts)
    return (atoms, weights) if weights.all() else trimmed_arrays(atoms, weights)


def _lexicographic(atoms: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """The order that sorts the rows. The first coordinate often settles it."""
    order = np.argsort(atoms[:, 0])
    first = atoms[order, 0]
    return order if (first[1:] > first[:-1]).all() else np.lexsort(atoms.T[::-1])


def _has_signs(measure: Measure) -> bool:
    return not is_traced(measure.weights) and bool((np.asarray(measure.weights) < 0).any())


def require_measure(name: str, measure: object, any_mass: bool = False) -> Measure:
    """Returns it `with_rows`."""
    if isinstance(measure, dict) and measure and isinstance([*measure.values()][0], Measure):
        raise TypeError(
            f"{name} must be one Measure here, but it holds several. Pick one, as in "
            f"sol.measure[{next(iter(measure))!r}]."
        )
    if not isinstance(measure, Measure):
        raise TypeError(
            f"{name} must be a Measure, not {type(measure).__name__}. "
            "Write fw.Measure(atoms, weights), or take a solution's .measure."
        )
    if not (any_mass or measure._is_normalized):
        mass = measure.mass
        require_no_signs(name, measure)
        if is_traced(mass) or abs(mass - 1) > _SUMS_TO_ONE:
            found = "was not normalised" if is_traced(mass) else f"has mass {mass:.7g}"
            raise ValueError(
                f"{name} must be a probability measure here, but it {found}. For its law, "
                "write fw.Measure(measure.atoms, measure.weights). To keep its mass in "
                "fw.minimize, fw.certify or fw.influence, give them mass=."
            )
    return with_rows(measure)


def require_no_signs(name: str, measure: Measure) -> None:
    if _has_signs(measure):
        raise ValueError(
            f"{name} has negative weights, which only a problem with signed=True allows."
        )
