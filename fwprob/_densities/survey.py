"""The quadrature's error in each cell, from h at fresh nodes; and halving the worst cells."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._domains.mesh import Mesh, Rule
from .._functionals import Influence
from .._numerics.precision import finite_or_zero, nan_to_inf
from .._numerics.switch import XpArray
from .._oracles import Minima
from .penalty import AtNodes, Values

CellErrors = Float[np.ndarray, "c dim"]
"""The error from each axis of each cell."""
Integrand = Callable[[Values], Values]
"""A function of h, which falls as h rises."""

_ON_HALVES = 2
"""At a kink, the rule on halves keeps a part of the error, which the difference does not show."""
_MARKED = 0.8
"""The cells that hold this share of the error are halved together."""
_BEYOND_CURVATURE = 16
"""Times a cell's own departure from a line. Any less is the same curvature, a little further on."""
_AROUND_A_CELL = 0.05
"""Of its extent. A curved cell bulges beyond the box around its nodes."""


class Samples(NamedTuple):
    """A rule, and h at its nodes. That is infinite outside the domain."""

    points: Float[np.ndarray, "c k d"]
    volumes: Float[np.ndarray, "c k"]
    h: Float[np.ndarray, "c k"]

    @classmethod
    def of(cls, rule: Rule, inside: AtNodes) -> "Samples":
        h = np.full(rule.volumes.shape, np.inf)
        h[rule.volumes > 0] = inside
        return cls(*rule, h)

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        """Each cell with the nodes of all these rules."""
        return cls(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))

    def inside(self) -> tuple[AtNodes, AtNodes]:
        """h at the nodes in the domain, and volumes that sum to one."""
        is_inside = self.volumes > 0
        return nan_to_inf(self.h[is_inside]), self.volumes[is_inside] / self.volumes.sum()


class Survey(NamedTuple):
    mesh: Mesh
    own: Samples
    checks: list[tuple[Samples, Samples]]
    """For each axis: Lobatto's rule, and the rule on each half."""

    @classmethod
    def of(cls, mesh: Mesh, h: Influence, at_nodes: AtNodes | None = None) -> "Survey":
        """If h is known `at_nodes`, it is not evaluated there again."""
        rules = [mesh.rule(), *(x for axis in range(mesh.atlas.dim) for x in mesh.checks(axis))]
        known, unknown = ([], rules) if at_nodes is None else (at_nodes, rules[1:])
        points: XpArray = np.vstack([rule.points[rule.volumes > 0] for rule in unknown])
        values = np.append(known, h(points) if len(points) else [])
        ends = np.cumsum([(rule.volumes > 0).sum() for rule in rules])
        own, *checks = map(Samples.of, rules, np.split(values, ends[:-1]))
        return cls(mesh, own, list(zip(checks[::2], checks[1::2], strict=True)))

    @property
    def _samples(self) -> list[Samples]:
        return [self.own, *(samples for pair in self.checks for samples in pair)]

    @property
    def saw_nan(self) -> bool:
        return any(np.isnan(samples.h).any() for samples in self._samples)

    def at_nodes(self) -> tuple[AtNodes, AtNodes]:
        return self.own.inside()

    def at_checks(self) -> tuple[AtNodes, AtNodes]:
        return Samples.joined(self._samples[1:]).inside()

    def errors(self, f: Integrand, wells: Minima | None = None) -> CellErrors:
        """In the mean of f(h). The domain's volume may be off too."""
        total = self.own.volumes.sum()
        mean = (f(nan_to_inf(self.own.h)) * self.own.volumes).sum() / total

        def integral(samples: Samples) -> Float[np.ndarray, " c"]:
            return ((f(nan_to_inf(samples.h)) - mean) * samples.volumes).sum(axis=1) / total

        own = integral(self.own)
        errors = np.column_stack(
            [
                np.maximum(abs(integral(lobatto) - own), _ON_HALVES * abs(integral(halves) - own))
                for lobatto, halves in self.checks
            ]
        )
        errors = errors + self._intruding(f)
        return nan_to_inf(errors if wells is None else errors + self._unseen(f, wells))

    def _intruding(self, f: Integrand) -> CellErrors:
        """A level set may cross a cell's face between all its nodes. A smaller neighbour then finds
        an h there at which f is far from the line that the cell's own values lie on."""
        (_, order, cells), errors = self.mesh, np.zeros(self.mesh.cells.width.shape)
        h = np.concatenate([samples.h for samples in self._samples], axis=1)
        low, high = np.fmin.reduce(h, axis=1), np.where(h < np.inf, h, -np.inf).max(axis=1)
        at_low, at_high = f(low), f(high)
        slopes = np.where(high > low, (at_high - at_low) / (high - low), 0)
        margins = _BEYOND_CURVATURE * abs((at_low + at_high) / 2 - f((low + high) / 2))
        volumes = self.own.volumes.sum(axis=1) / self.own.volumes.sum()
        for (axis, (lobatto, _)), side in itertools.product(enumerate(self.checks), (0, 1)):
            small, large, shares = cells.beside_larger(axis, side)
            after = order ** (len(self.checks) - axis - 1)
            faces = lobatto.h.reshape(len(h), -1, order + 1, after)[:, :, -side]
            face = faces.reshape(len(h), -1)[small].T
            off = finite_or_zero(f(face) - at_low[large] - slopes[large] * (face - low[large]))
            off = np.where(off > margins[large], off, 0).mean(axis=0)
            along = cells.width[large] / cells.width[small]
            along[:, axis] = 0
            # It reaches in about as far as it runs along the face.
            missed = off * volumes[large] * shares / along.max(axis=1)
            np.add.at(errors, (large, along.argmax(axis=1)), missed)
        return errors

    def _unseen(self, f: Integrand, wells: Minima) -> CellErrors:
        """As if each well or hole that the nodes around it do not show filled their cells."""
        points, volumes, h = Samples.joined(self._samples)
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

    def fresh_rule(self, errors: CellErrors) -> tuple[Float[np.ndarray, "n d"], AtNodes, AtNodes]:
        """Points, h, and volumes that sum to one: Lobatto's rule along each cell's worst axis."""
        choice = errors.argmax(axis=1), np.arange(len(errors))
        fields = zip(*(lobatto for lobatto, _ in self.checks), strict=True)
        chosen = Samples(*(np.stack(field)[choice] for field in fields))
        return chosen.points[chosen.volumes > 0], *chosen.inside()

    def halved(self, h: Influence, errors: CellErrors, most: int) -> "Survey | None":
        """With up to `most` of the worst cells halved, or None if none can be."""
        cells = self.mesh.cells
        errors = np.minimum(errors, np.finfo(float).max ** 0.5) * cells.is_divisible
        order = np.argsort(-errors.sum(axis=1))
        shares = errors.sum(axis=1)[order].cumsum()
        count = min(int(np.searchsorted(shares, _MARKED * shares[-1])) + 1, most)
        if not (count and shares[-1] > 0):
            return None
        rows, kept = order[:count], order[count:]
        halves = cells.halves(rows, errors[rows].argmax(axis=1))
        fresh = Survey.of(self.mesh._replace(cells=halves), h)
        cells, own, checks = jax.tree.map(
            lambda old, new: np.concatenate([old[kept], new]),
            (cells, self.own, self.checks),
            (halves, fresh.own, fresh.checks),
        )
        return Survey(self.mesh._replace(cells=cells), own, checks)


def _missed(f: Integrand, value: float, seen: AtNodes) -> float:
    """How far f, at the h of a well or a peak, is from what the h seen around it suggests."""
    low, high = (seen.min(), seen.max()) if len(seen) else (np.inf, np.inf)
    there, most, middle, least = f(np.array([value, low, (low + high) / 2, high]))
    if not value > high:
        return there - most if there - most > most - least else 0.0
    off = there - least - (value - high) * (least - most) / (high - low)
    return off if _BEYOND_CURVATURE * abs((most + least) / 2 - middle) < off < np.inf else 0.0
