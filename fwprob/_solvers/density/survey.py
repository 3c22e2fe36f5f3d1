"""The quadrature's error in each cell, from h at fresh nodes; and halving the worst cells."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._domains.mesh import Cells, Mesh, Rule
from ..._numerics.precision import finite_or_zero, nan_to_inf
from ..._oracles import Minima

Integrand = Callable[[Any], Any]
"""A function of h, which falls as h rises."""

_ON_HALVES = 2
"""At a kink, the rule on halves keeps a part of the error, which the difference does not show."""
_MARKED = 0.8
"""The cells that hold this share of the error are halved together."""
_BEYOND_THE_BEND = 16
"""Times a cell's own departure from a line. Any less is the same bend, a little further on."""
_AROUND_A_CELL = 0.05
"""Of its extent. A curved cell bulges beyond the box around its nodes."""


class Reading(NamedTuple):
    """A rule, and h at its nodes. That is infinite outside the domain."""

    points: Float[np.ndarray, "c k d"]
    volumes: Float[np.ndarray, "c k"]
    h: Float[np.ndarray, "c k"]


class Survey(NamedTuple):
    mesh: Mesh
    own: Reading
    checks: list[tuple[Reading, Reading]]
    """For each axis."""

    @classmethod
    def of(cls, mesh: Mesh, h: Callable[[Any], Any], at_nodes: Any = None) -> "Survey":
        rules = [mesh.rule(), *(x for axis in range(mesh.atlas.dim) for x in mesh.checks(axis))]
        points = np.vstack(
            [rule.points[rule.volumes > 0] for rule in rules[at_nodes is not None :]]
        )
        values = np.append([] if at_nodes is None else at_nodes, h(points) if len(points) else [])
        ends = np.cumsum([(rule.volumes > 0).sum() for rule in rules])
        own, *checks = map(_read, rules, np.split(values, ends[:-1]))
        return cls(mesh, own, list(zip(checks[::2], checks[1::2], strict=True)))

    @property
    def _readings(self) -> list[Reading]:
        return [self.own, *(reading for pair in self.checks for reading in pair)]

    @property
    def saw_nan(self) -> bool:
        return any(np.isnan(reading.h).any() for reading in self._readings)

    def at_nodes(self) -> tuple[Any, Any]:
        """h, and volumes that sum to one."""
        _, volumes, h = self.own
        return nan_to_inf(h[volumes > 0]), volumes[volumes > 0] / volumes.sum()

    def at_checks(self) -> tuple[Any, Any]:
        """The same, of all the rules that check the nodes together."""
        _, volumes, h = (np.concatenate(x, axis=1) for x in zip(*self._readings[1:], strict=True))
        return nan_to_inf(h[volumes > 0]), volumes[volumes > 0] / volumes.sum()

    def errors(self, f: Integrand, wells: Minima | None = None) -> Float[np.ndarray, "c dim"]:
        """In the mean of f(h), from each axis of each cell. The domain's volume may be off too."""
        total = self.own.volumes.sum()
        mean = (f(nan_to_inf(self.own.h)) * self.own.volumes).sum() / total

        def integral(reading: Reading) -> Any:
            return ((f(nan_to_inf(reading.h)) - mean) * reading.volumes).sum(axis=1) / total

        own = integral(self.own)
        errors = np.column_stack(
            [
                np.maximum(abs(integral(lobatto) - own), _ON_HALVES * abs(integral(halves) - own))
                for lobatto, halves in self.checks
            ]
        )
        errors = errors + self._intruding(f)
        return nan_to_inf(errors if wells is None else errors + self._unseen(f, wells))

    def _intruding(self, f: Integrand) -> Float[np.ndarray, "c dim"]:
        """A level set may cross a cell's face between all its nodes. A smaller neighbour then reads
        an h there at which f is far from the line that the cell's own readings lie on."""
        (_, order, cells), errors = self.mesh, np.zeros(self.mesh.cells.width.shape)
        h = np.concatenate([reading.h for reading in self._readings], axis=1)
        low, high = np.fmin.reduce(h, axis=1), np.where(h < np.inf, h, -np.inf).max(axis=1)
        at_low, at_high = f(low), f(high)
        slopes = np.where(high > low, (at_high - at_low) / (high - low), 0)
        bends = _BEYOND_THE_BEND * abs((at_low + at_high) / 2 - f((low + high) / 2))
        volumes = self.own.volumes.sum(axis=1) / self.own.volumes.sum()
        for (axis, (lobatto, _)), side in itertools.product(enumerate(self.checks), (0, 1)):
            small, large, shares = cells.beside_larger(axis, side)
            after = order ** (len(self.checks) - axis - 1)
            face = (
                lobatto.h.reshape(len(h), -1, order + 1, after)[:, :, -side]
                .reshape(len(h), -1)[small]
                .T
            )
            off = finite_or_zero(f(face) - at_low[large] - slopes[large] * (face - low[large]))
            off = np.where(off > bends[large], off, 0).mean(axis=0)
            along = np.where(
                np.arange(len(self.checks)) == axis, 0, cells.width[large] / cells.width[small]
            )
            # It reaches in about as far as it runs along the face.
            np.add.at(
                errors,
                (large, along.argmax(axis=1)),
                off * volumes[large] * shares / along.max(axis=1),
            )
        return errors

    def _unseen(self, f: Integrand, wells: Minima) -> Float[np.ndarray, "c dim"]:
        """As if each well or hole that the nodes around it do not show filled their cells."""
        points, volumes, h = (np.concatenate(x, axis=1) for x in zip(*self._readings, strict=True))
        low, high, errors = points.min(axis=1), points.max(axis=1), np.zeros(len(points))
        low, high = low - _AROUND_A_CELL * (high - low), high + _AROUND_A_CELL * (high - low)
        shares = volumes.sum(axis=1) / volumes.sum()
        for point, value in zip(*wells, strict=True):
            around = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
            missed = _missed(f, float(value), nan_to_inf(h[around][volumes[around] > 0]))
            whole = self.mesh.cells.width[around].prod(axis=1) / self.mesh.atlas.charts
            errors[around] += missed * np.where(shares[around] > 0, shares[around], whole)
        width = self.mesh.cells.width
        return errors[:, None] * np.eye(width.shape[1])[width.argmax(axis=1)]

    def fresh_rule(self, errors: Float[np.ndarray, "c dim"]) -> tuple[Any, Any, Any]:
        """Points, volumes that sum to one, and h: Lobatto's rule along each cell's worst axis."""
        choice = errors.argmax(axis=1), np.arange(len(errors))
        fields = zip(*(lobatto for lobatto, _ in self.checks), strict=True)
        points, volumes, h = (np.stack(field)[choice] for field in fields)
        return points[volumes > 0], volumes[volumes > 0] / volumes.sum(), nan_to_inf(h[volumes > 0])

    def halved(
        self, h: Callable[[Any], Any], errors: Float[np.ndarray, "c dim"], most: int
    ) -> "Survey | None":
        """With up to `most` of the worst cells halved, or None if none can be."""
        cells = self.mesh.cells
        errors = np.minimum(errors, np.finfo(float).max ** 0.5) * cells.is_divisible
        order = np.argsort(-errors.sum(axis=1))
        shares = errors.sum(axis=1)[order].cumsum()
        count = min(int(np.searchsorted(shares, _MARKED * shares[-1])) + 1, most)
        if not (count and shares[-1] > 0):
            return None
        rows, kept = order[:count], order[count:]
        new = Survey.of(
            self.mesh._replace(cells=cells.halves(rows, errors[rows].argmax(axis=1))), h
        )
        joined: Any = jax.tree.map(
            lambda old, new: np.concatenate([old[kept], new]),
            (cells, *self[1:]),
            (new.mesh.cells, *new[1:]),
        )
        return Survey(self.mesh._replace(cells=Cells(*joined[0])), *joined[1:])


def _missed(f: Integrand, value: float, seen: Float[np.ndarray, " n"]) -> float:
    """How far f, at the h of a well or a peak, is from what the h seen around it suggests."""
    low, high = (seen.min(), seen.max()) if len(seen) else (np.inf, np.inf)
    there, most, middle, least = f(np.array([value, low, (low + high) / 2, high]))
    if not value > high:
        return there - most if there - most > most - least else 0.0
    off = there - least - (value - high) * (least - most) / (high - low)
    return off if _BEYOND_THE_BEND * abs((most + least) / 2 - middle) < off < np.inf else 0.0


def _read(rule: Rule, values: Any) -> Reading:
    h = np.full(rule.volumes.shape, np.inf)
    h[rule.volumes > 0] = values
    return Reading(*rule, h)
