"""Shapes as images of unit cubes, on which integrals against a uniform law are taken."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from .._numerics.integrals import Line, equispaced, gauss
from .._numerics.switch import XpArray, XpScalar, is_traced, xp

_Charts: TypeAlias = Int[np.ndarray, " n"]
_Cube: TypeAlias = Float[np.ndarray, "n dim"]
_Placed: TypeAlias = tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]
"""Points, and the factor by which a chart stretches volume at each."""


class Atlas(NamedTuple):
    """Charts that cover a domain and do not overlap. A finite domain has one for each point."""

    charts: int
    dim: int
    place: Callable[[_Charts, _Cube], _Placed]
    """From charts' numbers and points of the cube. The stretch is zero where that is cut away."""
    is_cut: bool = False
    exact_rules: tuple[Callable[[int], Line], ...] = ()
    """For each axis of an uncut cube, the rule of a given order k. Their product is exact for
    polynomials of degree 2k − 1 on the domain. Legendre's nodes would not be: they spend degrees
    on the stretch, and an angle enters through its sine and cosine."""


def listed_atlas(points: XpArray) -> Atlas:
    return Atlas(len(points), 0, lambda chart, _: (points[chart], np.ones(len(chart))))


def box_atlas(lower: XpArray, upper: XpArray, rule: Callable[[int], Line] = gauss) -> Atlas:
    """An axis that is known to have no width is left out."""
    width = upper - lower
    edges = xp.diag(width) if is_traced(width) else np.diag(width)[np.asarray(width) > 0]
    volume, dim = (width + (width == 0)).prod(), len(edges)

    def place(_: _Charts, z: _Cube) -> _Placed:
        return lower + z @ edges, volume * np.ones(len(z))

    return Atlas(1, dim, place, exact_rules=(rule,) * dim)


def sphere_atlas(dim: int) -> Atlas:
    """A latitude, and a smaller sphere at that latitude."""
    if dim == 1:
        return listed_atlas(np.array([[-1.0], [1.0]]))

    def place(_: _Charts, z: _Cube) -> _Placed:
        points = np.column_stack([np.cos(2 * np.pi * z[:, 0]), np.sin(2 * np.pi * z[:, 0])])
        stretch = np.full(len(z), 2 * np.pi)
        for power, latitude in enumerate(np.pi * z.T[1:], 1):
            points = np.column_stack([np.sin(latitude)[:, None] * points, np.cos(latitude)])
            stretch *= np.pi * np.sin(latitude) ** power
        return points, stretch

    latitudes = (functools.partial(_latitudes, power) for power in range(1, dim - 1))
    return Atlas(1, dim - 1, place, exact_rules=(equispaced, *latitudes))


def _latitudes(power: int, order: int) -> Line:
    """Gauss's rule in the height, where the stretch is this power of the latitude's sine."""
    heights, weights = gauss(order, (power - 1) / 2, (power - 1) / 2)
    angles = np.arccos(1 - 2 * heights)
    return Line(angles / np.pi, 2 * weights / (np.pi * np.sin(angles)))


def ball_atlas(center: XpArray, radius: XpScalar) -> Atlas:
    dim, sphere = len(center), sphere_atlas(len(center))

    def place(chart: _Charts, z: _Cube) -> _Placed:
        (ways, area), lengths = sphere.place(chart, z[:, 1:]), radius * z[:, 0]
        return center + lengths[:, None] * ways, radius * area * lengths ** (dim - 1)

    radii = functools.partial(gauss, at_zero=dim - 1)
    return Atlas(sphere.charts, dim, place, exact_rules=(radii, *sphere.exact_rules))


def simplices_atlas(corners: Float[np.ndarray, "charts dim+1 d"]) -> Atlas:
    """The first corner's share, and a smaller simplex for the rest."""
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[1] - 1
    volumes = np.sqrt(abs(np.linalg.det(edges @ edges.mT)))

    def place(chart: _Charts, z: _Cube) -> _Placed:
        left = np.cumprod(np.column_stack([np.ones(len(z)), 1 - z]), axis=1)
        shares = left * np.column_stack([z, np.ones(len(z))])
        points = np.einsum("nk,nkd->nd", shares, corners[chart])
        return points, volumes[chart] * left[:, :-1].prod(axis=1)

    rules = tuple(functools.partial(gauss, at_one=power) for power in reversed(range(dim)))
    return Atlas(len(corners), dim, place, exact_rules=rules)


def trapezoids_atlas(corners: Float[XpArray, "charts 2 2 2"]) -> Atlas:
    """Each has a level bottom and top, with a left and a right end. Across, and then up."""

    def place(chart: _Charts, z: _Cube) -> _Placed:
        bottom, top = corners[chart, 0], corners[chart, 1]
        ends = bottom + z[:, 1, None, None] * (top - bottom)
        below, above = (side[:, 1, 0] - side[:, 0, 0] for side in (bottom, top))
        stretch = (below + z[:, 1] * (above - below)) * (top - bottom)[:, 0, 1]
        return ends[:, 0] + z[:, :1] * (ends[:, 1] - ends[:, 0]), stretch

    # The stretch is linear in the height, which takes one more node.
    return Atlas(len(corners), 2, place, exact_rules=(gauss, lambda order: gauss(order + 1)))


def product_atlas(factors: list[Atlas]) -> Atlas:
    counts, ends = [f.charts for f in factors], np.cumsum([f.dim for f in factors])

    def place(chart: _Charts, z: _Cube) -> _Placed:
        parts = zip(factors, np.unravel_index(chart, counts), np.hsplit(z, ends[:-1]), strict=True)
        points, stretches = zip(*(factor.place(*at) for factor, *at in parts), strict=True)
        arrays = xp if is_traced((points, stretches)) else np
        return arrays.hstack(points), arrays.stack(stretches).prod(axis=0)

    is_cut, rules = any(f.is_cut for f in factors), sum((f.exact_rules for f in factors), ())
    return Atlas(math.prod(counts), int(ends[-1]), place, is_cut, rules)


def cut_atlas(whole: Atlas, keeps: Callable[[XpArray], XpArray]) -> Atlas:
    def place(chart: _Charts, z: _Cube) -> _Placed:
        points, stretch = whole.place(chart, z)
        return points, stretch * keeps(points) if len(points) else stretch

    return whole._replace(place=place, is_cut=True)


def joined_atlas(members: list[Atlas], coordinates: int) -> Atlas:
    """Of sets of one dimension that have been cut so as not to overlap."""
    firsts = np.cumsum([0, *(member.charts for member in members)])

    def place(chart: _Charts, z: _Cube) -> _Placed:
        points, stretch = np.zeros((len(z), coordinates)), np.zeros(len(z))
        for member, first in zip(members, firsts, strict=False):
            if (own := (chart >= first) & (chart < first + member.charts)).any():
                points[own], stretch[own] = member.place(chart[own] - first, z[own])
        return points, stretch

    return Atlas(int(firsts[-1]), members[0].dim, place, is_cut=True)
