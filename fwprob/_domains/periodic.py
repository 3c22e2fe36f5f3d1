"""A circle or a torus, in coordinates that wrap around."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._inputs import Names, UserArray, on_device, require
from .._inputs.working_precision import built_in_float64
from .._numerics.integrals import equispaced
from .._numerics.precision import eps
from .._numerics.sequences import Seed
from .._numerics.switch import constant, native, xp
from .atlas import Atlas, box_atlas
from .base import Domain, unit_cube
from .geometry import pushed_out
from .shapes import read_bounds


@built_in_float64
class Periodic(Domain):
    """{x : lower ≤ x < upper}, where upper is the same point as lower on each axis.

    Two numbers make a circle, as `Periodic(0, 24)` is for the time of day, and vectors make a
    torus. The objective must be periodic too.
    """

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(self, lower: UserArray, upper: UserArray):
        lower, upper, self.coordinate_labels = read_bounds(lower, upper)
        require("upper", upper, upper > lower, "exceed lower", "Give lower plus one period.")
        self.lower, self.upper = on_device(lower), on_device(upper)

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return (self.lower + self.upper) / 2, self.unit

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        return self.upper - self.lower

    @property
    def periodic(self) -> np.ndarray:
        return np.ones(self.dim, bool)

    @property
    def _last(self) -> Float[Array, " d"]:
        """Just short of `upper`, even once it is rounded to the working precision."""
        return self.upper - eps() * xp.maximum(abs(self.lower), abs(self.upper))

    def nearest(self, points: Float[Array, "... d"]) -> Float[Array, "... d"]:
        wrapped = self.lower + (points - self.lower) % self.unit
        on_seam = self.lower + (points - constant(points))  # Adds zero, and gives the derivative.
        wrapped = xp.where(wrapped > self._last, on_seam, wrapped)
        return xp.where((points >= self.lower) & (points < self.upper), points, wrapped)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return directions

    def displacement(
        self, origins: Float[Array, "... d"], points: Float[Array, "... d"]
    ) -> Float[Array, "... d"]:
        # Wrapping first makes the move from a point to its own projection exactly zero.
        difference = self.nearest(points) - self.nearest(origins)
        return difference - self.unit * xp.round(difference / self.unit)

    def embedded(
        self, points: Float[Array, "... d"], origin: Float[Array, " d"]
    ) -> Float[Array, "... e"]:
        """Each axis as a circle of circumference 1. Unlike 1 − cos, 2 sin² keeps its digits."""
        half = np.pi * self.displacement(origin, points) / self.unit
        return xp.concatenate([xp.sin(2 * half), 2 * xp.sin(half) ** 2], axis=-1) / (2 * np.pi)

    def seam(self, points: Float[Array, "n d"]) -> Float[Array, "2 n d"]:
        return xp.stack([self.lower, self._last])[:, None] + 0 * points

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        return xp.minimum(self.lower + unit_cube(seed, n, self.dim, evenly) * self.unit, self._last)

    def outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """On either side of the seam, so that they also show how far the coordinates extend."""
        return xp.clip(pushed_out(points), self.lower, self._last)

    def boxes(self) -> np.ndarray:
        return np.array([[self.lower, self.upper]])

    def atlas(self) -> Atlas:
        return box_atlas(*native((self.lower, self.upper)), equispaced)
