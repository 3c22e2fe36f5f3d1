"""Domains whose projection has a closed form."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from .._inputs import (
    Names,
    by_name,
    column_names,
    count,
    entry_names,
    is_frame,
    on_device,
    reals,
    require,
    require_same_index,
    rows_of_points,
)
from .._inputs.working_precision import methods_in_float64
from .._numerics.device import resident
from .._numerics.distances import nearest
from .._numerics.precision import eps
from .._numerics.sequences import Seed
from .._numerics.switch import normal_quantile, xp
from .base import Domain, hair, pushed_out, unit_cube

_COMPACT = "The domain must be bounded: choose finite values that enclose the solution."
_MOST_OUTWARD = 2**16
"""Of a longer list, only so many points and its extremes stand for its boundary."""


def _vector(name: str, values: Any) -> Any:
    array = reals(name, values, _COMPACT)
    if array.ndim > 1 and not (is_frame(values) and len(array) == 1):
        raise ValueError(f"{name} must be a number or a flat sequence, not of shape {array.shape}.")
    return array.reshape(-1)


def _directions(cube: Float[Array, "n d"]) -> Float[Array, "n d"]:
    normal = normal_quantile(cube)  # Never zero, since the cube's points avoid its centre.
    return normal / _lengths(normal)


def _lengths(points: Float[Array, "n d"]) -> Float[Array, "n 1"]:
    return xp.sqrt((points**2).sum(axis=-1, keepdims=True))


def _across(offsets: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
    """The derivative of offsets / ‖offsets‖."""
    lengths = _lengths(offsets)
    radial = (directions * offsets).sum(axis=-1, keepdims=True) * offsets / lengths**2
    return (directions - radial) / lengths


@methods_in_float64
class Box(Domain):
    """{x : lower ≤ x ≤ upper}. Two numbers make an interval."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    _names: Names = eqx.field(static=True, repr=False)

    def __init__(self, lower: Any, upper: Any):
        self._names = entry_names(lower) or entry_names(upper)
        upper = by_name("upper", upper, self._names, "lower")
        if not is_frame(lower):  # The label of a frame's one row says nothing of the coordinates.
            require_same_index(lower=lower, upper=upper)
        lower, upper = _vector("lower", lower), _vector("upper", upper)
        if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
            raise ValueError(
                f"lower has {len(lower)} entries and upper has {len(upper)}. "
                "Give both one for each coordinate."
            )
        lower, upper = lower + 0 * upper, upper + 0 * lower
        require("upper", upper, upper >= lower, "be at least lower", "Swap the bounds.")
        self.lower, self.upper = on_device(lower), on_device(upper)

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return (self.lower + self.upper) / 2, self.upper - self.lower

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def _unit(self) -> Float[Array, " d"]:
        return self.upper - self.lower + (self.upper == self.lower)

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        # Unlike clip, this has derivative 1 on a face, from which a point may move inward.
        capped = xp.where(points > self.upper, self.upper, points)
        return xp.where(points < self.lower, self.lower, capped)

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return directions * ((points >= self.lower) & (points <= self.upper))

    def _inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return xp.append(self.lower - x, x - self.upper)

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        offsets = unit_cube(seed, n, self.dim, evenly) * (self.upper - self.lower)
        return xp.minimum(self.lower + offsets, self.upper)

    @property
    def _separable(self) -> np.ndarray:
        return np.ones(self.dim, bool)

    def _boxes(self) -> np.ndarray:
        return np.array([[self.lower, self.upper]])

    def _inset(self) -> Domain:
        width = self.upper - self.lower
        below, above = (
            np.maximum(eps() * abs(x), hair() * width) * (width > 0)
            for x in (self.lower, self.upper)
        )
        return Box(self.lower + below, self.upper - above)._frozen()


@methods_in_float64
class Ball(Domain):
    """{x : ‖x − center‖ ≤ radius}."""

    center: Float[Array, " d"]
    radius: Scalar
    _names: Names = eqx.field(static=True, repr=False)

    def __init__(self, center: Any, radius: Any):
        self._names = entry_names(center)
        center, radius = _vector("center", center), reals("radius", radius, _COMPACT)
        if radius.ndim:
            raise ValueError(f"radius must be one number, not of shape {radius.shape}.")
        require("radius", radius, radius > 0, "be positive", "For a single point, use Points.")
        self.center, self.radius = on_device(center), on_device(radius)

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return self.center, self.radius

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    @property
    def _unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, 2 * self.radius)

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        offsets = (points - self.center) / self.radius
        outside = _lengths(offsets) > 1
        on_sphere = self.center + self.radius * offsets / _lengths(xp.where(outside, offsets, 1.0))
        return xp.where(outside, on_sphere, points)

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        offsets = (points - self.center) / self.radius
        return xp.where(_lengths(offsets) > 1, _across(offsets, directions), directions)

    def _inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return ((x - self.center) ** 2).sum(keepdims=True) - self.radius**2

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        cube = unit_cube(seed, n, self.dim + 1, evenly)
        return self.center + self.radius * cube[:, :1] ** (1 / self.dim) * _directions(cube[:, 1:])


class Sphere(Domain):
    """{x : ‖x‖ = 1}, with `dim` coordinates: `Sphere(2)` is the circle."""

    size: int = eqx.field(static=True)

    def __init__(self, dim: int):
        self.size = count("dim", dim)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def _unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, 2.0)

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        points = xp.where(_lengths(points) > 0, points, 1)
        return points / _lengths(points)

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return _across(points, directions)

    def _inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return xp.array([x @ x - 1, 1 - x @ x])

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        return _directions(unit_cube(seed, n, self.dim, evenly))


class Simplex(Domain):
    """{x : x ≥ 0, Σx = 1}, with `dim` coordinates."""

    size: int = eqx.field(static=True)
    _floor: float = eqx.field(static=True, default=0.0, repr=False)

    def __init__(self, dim: int):
        self.size = count("dim", dim)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def _unit(self) -> Float[Array, " d"]:
        return xp.ones(self.dim)

    def _lowered(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Each point less the number that makes its positive coordinates sum to one."""
        # Shifting changes no projection, and keeps a distant point from costing precision.
        points = points - points.max(axis=1, keepdims=True)
        levels = (xp.sort(points)[:, ::-1].cumsum(axis=1) - 1) / xp.arange(1, self.dim + 1)
        return points - levels.max(axis=1, keepdims=True)

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        lowered = self._lowered(points)
        return xp.where(lowered > self._floor, lowered, self._floor)

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        free = self._lowered(points) > self._floor
        mean = (free * directions).sum(axis=-1, keepdims=True) / free.sum(axis=-1, keepdims=True)
        return free * (directions - mean)

    def _inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return xp.append(-x, xp.array([x.sum() - 1, 1 - x.sum()]))

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        exponential = -xp.log(unit_cube(seed, n, self.dim, evenly))
        return exponential / exponential.sum(axis=1, keepdims=True)

    def _inset(self) -> Domain:
        return _OpenSimplex(self.size)


class _OpenSimplex(Simplex):
    def __init__(self, dim: int):
        self.size, self._floor = dim, hair()


@methods_in_float64
class Points(Domain):
    """A finite set: the rows of `points`, or its entries for d = 1. The search visits them all."""

    points: Float[Array, "m d"]
    _extent: Scalar = eqx.field(repr=False)
    _names: Names = eqx.field(static=True, repr=False)

    def __init__(self, points: Any):
        self._names, points = column_names(points), rows_of_points("points", points)
        extents = points.max(axis=0) - points.min(axis=0)
        self.points, self._extent = on_device(points), on_device(extents.max() + ~extents.any())

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return abs(self.points).max(axis=0), np.ptp(self.points, axis=0)

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    @property
    def _unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, self._extent)

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._listed()[nearest(points, self._listed(), 1)[:, 0]]

    def _outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        listed = self._listed()
        if len(listed) <= _MOST_OUTWARD:
            return super()._outward(points)
        extremes = xp.append(listed.argmin(axis=0), listed.argmax(axis=0))
        some = xp.vstack([listed[extremes], listed[:: 1 + len(listed) // _MOST_OUTWARD]])
        return some[nearest(pushed_out(points), some, 1)[:, 0]]

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return xp.zeros_like(directions)

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        rows = unit_cube(seed, n, 1, evenly)[:, 0] * len(self.points)
        return self._listed()[xp.minimum(rows.astype(int), len(self.points) - 1)]

    @property
    def _continuous(self) -> np.ndarray:
        return np.zeros(self.dim, bool)

    def _listed(self) -> Float[Array, "m d"]:
        return resident(xp.asarray(self.points))
