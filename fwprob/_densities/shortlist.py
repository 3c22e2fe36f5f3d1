"""Under a high cap, few points of a long list get mass. The steps see only a shortlist of them.

The gap is judged on all: each point that is left out adds what it would gain at the cap.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._functionals import Derivatives
from .._measure import Measure
from .._numerics.bulk import Bulk, is_finite, taken
from .._numerics.sorting import lowest
from .._numerics.switch import XpArray, XpScalar, overwritten, xp
from .._problem import Feature, Problem
from .nodes import TYPICAL_NODES, Nodes, influence_at, listed_nodes
from .penalty import AtNodes, Penalty

_Rows = Int[np.ndarray, " k"]
AtPoints = Float[XpArray, " N"]

_FEWEST_POINTS = 2**17
"""Steps on a shorter list take less time than compiling for a second size."""
_ROOM = 3
"""A shortlist holds so many times the points that the cap needs, for the level set to move in."""
_LEAST_SAVING = 8
"""It must be this many times shorter than the list, so that giving it up wastes little."""


class Shortlist(NamedTuple):
    points: Float[XpArray, "N d"]
    """The whole list."""
    cap: float
    """On the whole list."""
    rows: _Rows
    """First come those that are spread evenly over the list, which show the size of h."""
    exchanges: int = 0
    h: AtPoints | None = None
    """At the last search. None if some value was not finite."""
    omitted: float = np.inf
    """The part of the gap from the points that are left out."""

    @classmethod
    def first(cls, problem: Problem) -> "Shortlist | None":
        """Of evenly spread rows, if the problem is one that a shortlist serves."""
        points, density = problem.domain.listed(), problem.density
        if points is None or density is None or problem.features != {Feature.DENSITY}:
            return None
        if (penalty := Penalty.of(density)).strength or len(points) < _FEWEST_POINTS:
            return None
        size = TYPICAL_NODES + math.ceil(_ROOM * len(points) / penalty.cap)
        if _LEAST_SAVING * size > len(points):
            return None
        rows = np.arange(size) * len(points) // size
        typical = np.arange(TYPICAL_NODES) * size // TYPICAL_NODES
        return cls(points, penalty.cap, np.append(rows[typical], np.delete(rows, typical)))

    @property
    def penalty(self) -> Penalty:
        """For densities with respect to the uniform law on the rows."""
        return Penalty(self.cap * len(self.rows) / len(self.points))

    def nodes(self, problem: Problem) -> Nodes:
        nodes = listed_nodes(self.points.take(self.rows, axis=0), problem.domain)
        return dataclasses.replace(nodes, typical=slice(TYPICAL_NODES))

    def on_all(self, weights: AtNodes) -> AtPoints:
        return np.bincount(self.rows, weights, len(self.points))

    def influence(self, derivatives: Derivatives, mu: Measure) -> AtPoints | None:
        """h at every point, if that is finite."""
        values = influence_at(derivatives, mu)[1].on_list(self.points)
        return values if is_finite(values) else None

    def judged(self, h: AtPoints | None, level: float) -> "Shortlist":
        """Any level gives a bound. That of the rows gives the gap itself once none is omitted."""
        if h is None:
            return self._replace(h=None, omitted=np.inf)
        shortfall = float(_shortfall(h, np.float64(level), self.rows))
        return self._replace(h=h, omitted=self.cap * shortfall / len(h))

    def exchanged(self, h: AtPoints, weights: AtNodes) -> "Shortlist":
        """With the points of lowest h in place of those without mass. No other row moves."""
        is_spare = weights == 0
        is_spare[:TYPICAL_NODES] = False
        rows, best = self.rows.copy(), lowest(h, len(self.rows))
        best = best[np.isin(best, rows[~is_spare], invert=True, kind="table")]
        rows[is_spare] = np.sort(best[lowest(taken(h, best), int(is_spare.sum()))])
        return Shortlist(self.points, self.cap, rows, self.exchanges + 1)


@Bulk
def _shortfall(h: AtPoints, level: XpScalar, rows: _Rows) -> XpScalar:
    """How far h is below the level, summed over the points outside those rows."""
    return xp.sum(level - h, where=overwritten(h < level, rows, False))
