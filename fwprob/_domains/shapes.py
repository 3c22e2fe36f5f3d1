"""Domains whose projection has a closed form."""

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from .._inputs import (
    Names,
    UserArray,
    by_name,
    column_names,
    count,
    entry_names,
    is_frame,
    on_device,
    reals,
    reals_with_gaps,
    require,
    require_same_index,
    rows_of_points,
)
from .._inputs.working_precision import built_in_float64
from .._numerics.bulk import extremes
from .._numerics.device import drives_accelerator, resident
from .._numerics.distances import nearest
from .._numerics.precision import eps, is_double
from .._numerics.sequences import Seed
from .._numerics.switch import XpArray, is_eager, is_traced, native, normal_quantile, xp
from .._numerics.threads import by_blocks, copied
from .atlas import Atlas, ball_atlas, box_atlas, simplices_atlas, sphere_atlas
from .base import Domain, inset_distance, unit_cube

_COMPACT = "The domain must be bounded: choose finite values that enclose the solution."
_NEEDS_A_SOLVE = (
    "This needs a bounded domain, but a Box has an infinite end. Only the domain of a solve, or a "
    "factor of that Product, may have one, since its lengths then come from the objective. Give "
    "the Box finite ends."
)
_MOST_OUTWARD = 2**16
"""Of a longer list, only so many points and its extremes stand for its boundary."""


def _vector(name: str, values: UserArray, infinity: float | None = None) -> XpArray:
    """Finite numbers, but for any that are the given `infinity`."""
    array = reals(name, values, _COMPACT) if infinity is None else reals_with_gaps(name, values)
    if infinity is not None and not is_traced(array):
        is_end, cure = np.isfinite(array) | (array == infinity), "For no bound, give ±np.inf."
        require(name, array, is_end, f"be finite or {infinity}", cure)
    if array.ndim > 1 and not (is_frame(values) and len(array) == 1):
        raise ValueError(f"{name} must be a number or a flat sequence, not of shape {array.shape}.")
    return array.reshape(-1)


def read_bounds(
    lower: UserArray, upper: UserArray, may_be_infinite: bool = False
) -> tuple[XpArray, XpArray, Names]:
    """One of each for every coordinate, and the coordinates' labels."""
    labels = entry_names(lower) or entry_names(upper)
    upper = by_name("upper", upper, labels, "lower")
    if not is_frame(lower):  # The label of a frame's one row says nothing of the coordinates.
        require_same_index(lower=lower, upper=upper)
    below, above = (-np.inf, np.inf) if may_be_infinite else (None, None)
    lower, upper = _vector("lower", lower, below), _vector("upper", upper, above)
    if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
        raise ValueError(
            f"lower has {len(lower)} entries and upper has {len(upper)}. "
            "Give both one for each coordinate."
        )
    zeros = np.zeros(max(len(lower), len(upper)))
    return lower + zeros, upper + zeros, labels


def inset_corners(lower: XpArray, upper: XpArray, width: XpArray) -> tuple[XpArray, XpArray]:
    below, above = (
        np.maximum(eps() * abs(x), inset_distance() * width) * (width > 0) for x in (lower, upper)
    )
    return lower + below, upper - above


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


@built_in_float64
class Box(Domain):
    """{x : lower ≤ x ≤ upper}. Two numbers make an interval. Any end may be infinite."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    coordinate_labels: Names = eqx.field(static=True, repr=False)
    infinite: tuple[tuple[bool, ...], ...] = eqx.field(static=True, repr=False)
    """Which lower ends are, and which upper ones. It is empty if none is."""

    def __init__(self, lower: UserArray, upper: UserArray):
        lower, upper, self.coordinate_labels = read_bounds(lower, upper, may_be_infinite=True)
        require("upper", upper, upper >= lower, "be at least lower", "Swap the bounds.")
        ends = np.array([np.isinf(np.zeros(len(x)) if is_traced(x) else x) for x in (lower, upper)])
        self.infinite = tuple(map(tuple, ends.tolist())) if ends.any() else ()
        self.lower, self.upper = on_device(lower), on_device(upper)

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        is_finite = np.isfinite(np.subtract(self.upper, self.lower)) | (not self.infinite)
        lower, upper = (np.where(is_finite, x, 0) for x in (self.lower, self.upper))
        return (lower + upper) / 2, upper - lower

    def _require_bounded(self) -> None:
        if self.infinite:
            raise ValueError(_NEEDS_A_SOLVE)

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        self._require_bounded()
        return self.upper - self.lower + (self.upper == self.lower)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        # Unlike clip, this has derivative 1 on a face, from which a point may move inward.
        capped = xp.where(points > self.upper, self.upper, points)
        return xp.where(points < self.lower, self.lower, capped)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return directions * ((points >= self.lower) & (points <= self.upper))

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return xp.append(self.lower - x, x - self.upper)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        self._require_bounded()
        offsets = unit_cube(seed, n, self.dim, evenly) * (self.upper - self.lower)
        return xp.minimum(self.lower + offsets, self.upper)

    @property
    def separable(self) -> np.ndarray:
        return np.ones(self.dim, bool)

    def boxes(self) -> np.ndarray:
        return np.array([[self.lower, self.upper]])

    def inset(self) -> Domain:
        return Box(*inset_corners(self.lower, self.upper, self.upper - self.lower)).frozen()

    def atlas(self) -> Atlas:
        self._require_bounded()
        return box_atlas(*native((self.lower, self.upper)))


@built_in_float64
class Ball(Domain):
    """{x : ‖x − center‖ ≤ radius}."""

    center: Float[Array, " d"]
    radius: Scalar
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(self, center: UserArray, radius: UserArray):
        self.coordinate_labels = entry_names(center)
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
    def unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, 2 * self.radius)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        offsets = (points - self.center) / self.radius
        outside = _lengths(offsets) > 1
        on_sphere = self.center + self.radius * offsets / _lengths(xp.where(outside, offsets, 1.0))
        return xp.where(outside, on_sphere, points)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        offsets = (points - self.center) / self.radius
        return xp.where(_lengths(offsets) > 1, _across(offsets, directions), directions)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return ((x - self.center) ** 2).sum(keepdims=True) - self.radius**2

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        cube = unit_cube(seed, n, self.dim + 1, evenly)
        return self.center + self.radius * cube[:, :1] ** (1 / self.dim) * _directions(cube[:, 1:])

    def atlas(self) -> Atlas:
        return ball_atlas(*native((self.center, self.radius)))


class Sphere(Domain):
    """{x : ‖x‖ = 1}, with `dim` coordinates: `Sphere(2)` is the circle."""

    size: int = eqx.field(static=True)

    def __init__(self, dim: int):
        self.size = count("dim", dim)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, 2.0)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        points = xp.where(_lengths(points) > 0, points, 1)
        return points / _lengths(points)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return _across(points, directions)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return xp.array([x @ x - 1, 1 - x @ x])

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        return _directions(unit_cube(seed, n, self.dim, evenly))

    def atlas(self) -> Atlas:
        return sphere_atlas(self.dim)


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
    def unit(self) -> Float[Array, " d"]:
        return xp.ones(self.dim)

    def _lowered(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Each point less the number that makes its positive coordinates sum to one."""
        # Shifting changes no projection, and keeps a distant point from costing precision.
        points = points - points.max(axis=1, keepdims=True)
        levels = (xp.sort(points)[:, ::-1].cumsum(axis=1) - 1) / xp.arange(1, self.dim + 1)
        return points - levels.max(axis=1, keepdims=True)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        lowered = self._lowered(points)
        return xp.where(lowered > self._floor, lowered, self._floor)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        free = self._lowered(points) > self._floor
        mean = (free * directions).sum(axis=-1, keepdims=True) / free.sum(axis=-1, keepdims=True)
        return free * (directions - mean)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return xp.append(-x, xp.array([x.sum() - 1, 1 - x.sum()]))

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        exponential = -xp.log(unit_cube(seed, n, self.dim, evenly))
        return exponential / exponential.sum(axis=1, keepdims=True)

    def inset(self) -> Domain:
        return _OpenSimplex(self.size)

    def atlas(self) -> Atlas:
        return simplices_atlas(np.eye(self.dim)[None])


class _OpenSimplex(Simplex):
    def __init__(self, dim: int):
        self.size, self._floor = dim, inset_distance()


@built_in_float64
class Points(Domain):
    """A finite set: the rows of `points`, or its entries for d = 1. The search visits them all."""

    points: Float[Array, "m d"]
    _extent: Scalar = eqx.field(repr=False)
    _extremes: Float[Array, "k d"] | None = eqx.field(repr=False)
    """Of a long list: the points that are least and greatest in each coordinate."""
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(self, points: UserArray):
        self.coordinate_labels, points = column_names(points), rows_of_points("points", points)
        is_long = len(points) > _MOST_OUTWARD
        if is_long and drives_accelerator() and not is_traced(points):
            # The host reads a list too, and fetching it would take as long as sending it.
            self.points = points = copied(points, float)
            points.flags.writeable = False
        else:
            self.points = on_device(points)
        points = extremes(points) if is_long else points
        self._extremes = on_device(points) if is_long else None
        extents = points.max(axis=0) - points.min(axis=0)
        self._extent = on_device(extents.max() + ~extents.any())

    def frozen(self) -> Domain:
        """A long list on the host stays the same array, so that kernels share one copy of it."""
        points = self.points
        if self._extremes is None or not (isinstance(points, np.ndarray) and is_eager()):
            return super().frozen()
        short = Domain.frozen(eqx.tree_at(lambda d: d.points, self, self._extremes))
        if not is_double():  # Rounded as a kernel will see them, in one pass.
            rounded = np.empty(points.shape)
            by_blocks(functools.partial(np.positive, dtype=np.float32), points, rounded)
            points = rounded
        return eqx.tree_at(lambda d: d.points, short, np.asarray(points, float))

    def abridged(self) -> Domain:
        if self._extremes is None:
            return self
        thinned = xp.asarray(self.points)[:: 1 + len(self.points) // _MOST_OUTWARD]
        some = xp.vstack([thinned, xp.asarray(self._extremes)])
        return eqx.tree_at(lambda d: (d.points, d._extremes), self, (some, None))

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        points = self.points if self._extremes is None else self._extremes
        return abs(points).max(axis=0), np.ptp(points, axis=0)

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, self._extent)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self.listed()[nearest(points, self.listed(), 1)[:, 0]]

    def outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        if self._extremes is None:
            return super().outward(points)
        return self.abridged().outward(points)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return xp.zeros_like(directions)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        rows = unit_cube(seed, n, 1, evenly)[:, 0] * len(self.points)
        return xp.asarray(self.points)[xp.minimum(rows.astype(int), len(self.points) - 1)]

    @property
    def continuous(self) -> np.ndarray:
        return np.zeros(self.dim, bool)

    def listed(self) -> Float[Array, "m d"]:
        return resident(xp.asarray(self.points))
