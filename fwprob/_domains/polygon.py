"""A region of the plane that is bounded by straight edges."""

import math
from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._inputs import Names, UserArray, column_names, on_device
from .._inputs.working_precision import built_in_float64
from .._numerics.sequences import Seed
from .._numerics.switch import XpArray, constant, native, needed, put, xp
from .atlas import Atlas, trapezoids_atlas
from .base import Domain, unit_cube
from .edges import Edges, foot
from .rings import read_boundary, trapezoids

_ON_THE_BOUNDARY = 1024
"""So many even points of the boundary are screened. A thin part has length, if little area."""


@built_in_float64
class Polygon(Domain):
    """The region inside `vertices` and outside each of `holes`, with its boundary.

    It need not be convex. Rings may touch at a point, but must not cross.

    Args:
        vertices: shape (n, 2), in order along the boundary, either way round. The first may be
            repeated at the end.
        holes: a list of such rings.
    """

    boundary: Edges = eqx.field(repr=False)
    lower: Float[Array, " 2"]
    upper: Float[Array, " 2"]
    _pieces: Float[Array, "t 2 2 2"] = eqx.field(repr=False)
    _shares: Float[Array, " t+1"] = eqx.field(repr=False)
    """Of the area, in the pieces before each."""
    _landmarks: Float[Array, "l 2"] = eqx.field(repr=False)
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(self, vertices: UserArray, holes: Iterable[UserArray] = ()):
        self.coordinate_labels, boundary = column_names(vertices), read_boundary(vertices, holes)
        edges, pieces = boundary.edges, trapezoids(boundary)
        lower, upper = edges.min(axis=(0, 1)), edges.max(axis=(0, 1))
        self.lower, self.upper = on_device(lower), on_device(upper)
        self.boundary = Edges(*map(on_device, Edges.in_runs(edges, math.isqrt(len(edges)))))
        sizes = np.ptp(pieces[..., 0], axis=2).sum(axis=1) * np.ptp(pieces[:, :, 0, 1], axis=1)
        self._pieces = on_device(pieces)
        self._shares = on_device(np.append(0, sizes.cumsum() / sizes.cumsum()[-1]))
        self._landmarks = on_device(np.vstack([edges[:, 0], _evenly_along(edges, upper - lower)]))

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return (self.lower + self.upper) / 2, self.unit

    @property
    def dim(self) -> int:
        return 2

    @property
    def unit(self) -> Float[Array, " d"]:
        return self.upper - self.lower

    @property
    def _euclidean(self) -> Float[Array, " d"]:
        return xp.full(2, self.unit.max())

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._projected(points, self._euclidean)

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._projected(points, self.unit)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._along(points, directions, self.unit)

    def tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._along(points, directions, self._euclidean)

    def _facing(
        self, points: Float[Array, "n d"], unit: Float[Array, " d"]
    ) -> tuple[Bool[Array, "n 1"], Float[Array, "n 2 d"]]:
        """Which points are outside, and the nearest edge to each of those."""
        outside = ~self.boundary.encloses(points)
        rows, any_edge = needed(outside), xp.tile(self.boundary.runs[0, 0], (len(points), 1, 1))
        return outside[:, None], put(any_edge, rows, self.boundary.nearest(points[rows], unit))

    def _projected(
        self, points: Float[Array, "n d"], unit: Float[Array, " d"]
    ) -> Float[Array, "n d"]:
        outside, edges = self._facing(points, unit)
        feet = foot(points, edges, constant(unit))[0]
        return xp.where(outside & (feet != points).any(axis=1, keepdims=True), feet, points)

    def _along(
        self, points: Float[Array, "n d"], directions: Array, unit: Float[Array, " d"]
    ) -> XpArray:
        """As in a box, a point that is exactly on the boundary is free to move inward."""
        outside, edges = self._facing(points, unit)
        (feet, slope), way = foot(points, edges, unit), edges[:, 1] - edges[:, 0]
        sliding = (directions * slope).sum(axis=-1, keepdims=True) * way
        return xp.where(outside & (feet != points).any(axis=1, keepdims=True), sliding, directions)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        """The signed distance to the boundary, less its curvature around a corner."""
        (edge,), unit = self.boundary.nearest(x[None], self.unit), constant(self.unit)
        (point,), (slope,) = constant(foot(x[None], edge[None], unit))
        way, away = (edge[1] - edge[0]) / unit, (constant(x) - point) / unit
        away *= 1 - 2 * self.boundary.encloses(x[None])
        normal = xp.where(slope.any() | ~away.any(), xp.array([way[1], -way[0]]), away)
        return ((x - point) / unit @ normal / xp.sqrt(normal @ normal))[None]

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        (level, across), shares = unit_cube(seed, n, 2, evenly).T, xp.asarray(self._shares)
        rows = xp.searchsorted(shares, level) - 1
        pieces, below = xp.asarray(self._pieces)[rows], shares[rows]
        area = (level - below) / (shares[rows + 1] - below)
        # The height under which that share of a trapezoid's area lies.
        bottom, top = ((pieces[:, :, 1, 0] - pieces[:, :, 0, 0]) / self.unit[0]).T
        divisor = bottom + xp.sqrt((1 - area) * bottom**2 + area * top**2)
        height = area * (bottom + top) / (divisor + (divisor == 0))
        ends = pieces[:, 0] + height[:, None, None] * (pieces[:, 1] - pieces[:, 0])
        return ends[:, 0] + across[:, None] * (ends[:, 1] - ends[:, 0])

    def isolated(self) -> Float[Array, "m d"]:
        """Any corner may be a minimum that few descents lead to, and so may a thin part."""
        return self._landmarks

    def atlas(self) -> Atlas:
        return trapezoids_atlas(native(self._pieces))


def _evenly_along(
    edges: Float[np.ndarray, "m 2 2"], unit: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, "n 2"]:
    ways = edges[:, 1] - edges[:, 0]
    lengths = np.append(0, np.linalg.norm(ways / unit, axis=1).cumsum())
    wanted = (np.arange(_ON_THE_BOUNDARY) + 0.5) / _ON_THE_BOUNDARY * lengths[-1]
    shares, rows = np.modf(np.interp(wanted, lengths, np.arange(len(lengths))))
    return edges[rows.astype(int), 0] + shares[:, None] * ways[rows.astype(int)]
