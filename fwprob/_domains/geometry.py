"""Where atoms may lie: all that the search and the solvers know of a domain."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar, xp

_OUTWARD = 16
"""Points pushed this many times further from their centre have nearly all left the domain."""


class Geometry(eqx.Module):
    """Its methods take and return `xp` arrays, and need a domain that has been `frozen`."""

    # equinox wraps each bound method in a module, which takes longer than most of these to run.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @property
    def unit(self) -> Float[Array, " d"]:
        """A positive length for each axis. Descent works in coordinates divided by it."""
        raise NotImplementedError

    @property
    def reach(self) -> XpScalar:
        """How many times `unit` a point can move. It exceeds 1 only towards an infinite end."""
        return 1.0

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        raise NotImplementedError

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Projection in the metric of `unit`, the one in which descent has true fixed points."""
        return self.nearest(points)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        """The derivative of `retract` at `points`, along `directions`."""
        raise NotImplementedError

    def tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self.tangent(points, directions)

    def displacement(
        self, origins: Float[Array, "... d"], points: Float[Array, "... d"]
    ) -> Float[Array, "... d"]:
        """The shortest move from each origin to its point."""
        return points - origins

    def embedded(
        self, points: Float[Array, "... d"], origin: Float[Array, " d"]
    ) -> Float[Array, "... e"]:
        """Coordinates whose Euclidean distances are those of the domain, in the metric of `unit`.

        They are zero at `origin`, so that the points near it keep their digits.
        """
        return (points - origin) / self.unit

    def barycentre(
        self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]
    ) -> Float[Array, " d"]:
        """The mean of the atoms as seen from the heaviest. It need not lie in the domain."""
        heaviest = atoms[weights.argmax()]
        return heaviest + weights @ self.displacement(heaviest, atoms) / weights.sum()

    def seam(self, points: Float[Array, "n d"]) -> Float[Array, "2 n d"]:
        """The points with each periodic coordinate at its first value, and then at its last."""
        return xp.stack([points, points])

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        """Smooth functions that are at most zero on the domain, as many as are known."""
        return xp.zeros(0)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        raise NotImplementedError

    def spread(self, seed: Seed, n: int) -> Float[Array, "n d"]:
        """`n` points that cover the domain more evenly than random ones."""
        return self.draw(seed, n, evenly=True)

    def outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """A point of the boundary for nearly each of these."""
        return self.retract(pushed_out(points))

    @property
    def continuous(self) -> np.ndarray:
        """Which axes a point can slide along."""
        return np.ones(self.dim, bool)

    @property
    def separable(self) -> np.ndarray:
        """Which axes are intervals, projected on whatever the other coordinates are."""
        return np.zeros(self.dim, bool)

    @property
    def periodic(self) -> np.ndarray:
        """Which axes wrap around, with `unit` as their period. Along the others a displacement is
        a plain difference."""
        return np.zeros(self.dim, bool)

    def listed(self) -> Float[Array, "m d"] | None:
        """Every point, if there are few enough to list."""
        return None

    def isolated(self) -> Float[Array, "m d"] | None:
        """Points that no descent leads to, so that a thorough search must visit each."""
        return self.listed()

    def boxes(self) -> np.ndarray | None:
        """The lower and upper corners, of shape (m, 2, d), if the domain is a union of boxes."""
        points = self.listed()
        return None if points is None else np.stack([np.asarray(points)] * 2, axis=1)


def pushed_out(points: Float[Array, "n d"]) -> Float[Array, "n d"]:
    return points + _OUTWARD * (points - points.mean(axis=0))
