"""A domain as the image of unit cubes, on which integrals against its uniform law are taken."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.precision import eps
from .._numerics.switch import native
from .base import Domain, outline
from .polytope import Polytope, triangulation
from .product import Product
from .region import Cut
from .shapes import Ball, Box, Simplex, Sphere
from .union import Union

Placed = tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]
"""Points, and the factor by which a chart stretches volume at each."""

_FAR = 1e6
"""In sizes of the domain. Projecting from so far along an axis finds its extent on that axis."""
_ROUNDING = 16
"""A point that projection moves by no more than so many rounding errors is in the domain."""


class Atlas(NamedTuple):
    """Charts that cover a domain and do not overlap. A finite domain has one for each point."""

    charts: int
    dim: int
    place: Callable[[Int[np.ndarray, " n"], Float[np.ndarray, "n dim"]], Placed]
    """From charts' numbers and points of the cube. The stretch is zero where that is cut away."""
    is_cut: bool = False


def atlas_of(domain: Domain) -> Atlas:
    """Of a frozen domain."""
    if (points := domain._listed()) is not None:
        listed = np.asarray(points)
        return Atlas(len(listed), 0, lambda chart, _: (listed[chart], np.ones(len(chart))))
    if isinstance(domain, Box):
        return _box(*native((domain.lower, domain.upper)))
    if isinstance(domain, Ball):
        return _ball(domain)
    if isinstance(domain, Sphere):
        return _sphere(domain.dim)
    if isinstance(domain, Simplex):
        return _simplices(np.eye(domain.dim)[None])
    if isinstance(domain, Polytope):
        origin, basis, simplices = triangulation(domain)
        return _simplices(origin + simplices @ basis)
    if isinstance(domain, Product):
        return _product([atlas_of(factor) for factor in domain.factors])
    if isinstance(domain, Union):
        return _union(domain)
    if isinstance(domain, Cut):
        return _cut(atlas_of(domain.base), domain.holds)
    ways = _FAR * np.vstack([np.diag(domain._unit), -np.diag(domain._unit)])
    edges = np.vstack([known := outline(domain), domain._retract(known.mean(axis=0) + ways)])
    return _cut(_box(edges.min(axis=0), edges.max(axis=0)), lambda x: contains(domain, x))


def contains(domain: Domain, points: Any) -> Bool[np.ndarray, " n"]:
    slack = _ROUNDING * eps() * (abs(points) + domain._unit)
    return np.all(abs(domain._retract(points) - points) <= slack, axis=1)


def _box(lower: Any, upper: Any) -> Atlas:
    edges = np.diag(upper - lower)[upper > lower]
    volume = edges.sum(axis=1).prod()
    return Atlas(1, len(edges), lambda _, z: (lower + z @ edges, np.full(len(z), volume)))


def _sphere(dim: int) -> Atlas:
    """A latitude, and a smaller sphere at that latitude."""
    if dim == 1:
        return Atlas(2, 0, lambda chart, _: (2.0 * chart[:, None] - 1, np.ones(len(chart))))

    def place(_: Any, z: Any) -> Placed:
        points = np.column_stack([np.cos(2 * np.pi * z[:, 0]), np.sin(2 * np.pi * z[:, 0])])
        stretch = np.full(len(z), 2 * np.pi)
        for power, latitude in enumerate(np.pi * z.T[1:], 1):
            points = np.column_stack([np.sin(latitude)[:, None] * points, np.cos(latitude)])
            stretch *= np.pi * np.sin(latitude) ** power
        return points, stretch

    return Atlas(1, dim - 1, place)


def _ball(ball: Ball) -> Atlas:
    (center, radius), sphere = native((ball.center, ball.radius)), _sphere(ball.dim)

    def place(chart: Any, z: Any) -> Placed:
        (ways, area), lengths = sphere.place(chart, z[:, 1:]), radius * z[:, 0]
        return center + lengths[:, None] * ways, radius * area * lengths ** (ball.dim - 1)

    return Atlas(sphere.charts, ball.dim, place)


def _simplices(corners: Float[np.ndarray, "charts dim+1 d"]) -> Atlas:
    """The first corner's share, and a smaller simplex for the rest."""
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[1] - 1
    volumes = np.sqrt(abs(np.linalg.det(edges @ edges.mT)))

    def place(chart: Any, z: Any) -> Placed:
        left = np.cumprod(np.column_stack([np.ones(len(z)), 1 - z]), axis=1)
        shares = left * np.column_stack([z, np.ones(len(z))])
        points = np.einsum("nk,nkd->nd", shares, corners[chart])
        return points, volumes[chart] * left[:, :-1].prod(axis=1)

    return Atlas(len(corners), dim, place)


def _product(factors: list[Atlas]) -> Atlas:
    counts, ends = [f.charts for f in factors], np.cumsum([f.dim for f in factors])

    def place(chart: Any, z: Any) -> Placed:
        parts = zip(factors, np.unravel_index(chart, counts), np.hsplit(z, ends[:-1]), strict=True)
        points, stretches = zip(*(factor.place(*at) for factor, *at in parts), strict=True)
        return np.hstack(points), np.prod(stretches, axis=0)

    return Atlas(math.prod(counts), int(ends[-1]), place, any(f.is_cut for f in factors))


def _cut(whole: Atlas, keeps: Callable[[Any], Any]) -> Atlas:
    def place(chart: Any, z: Any) -> Placed:
        points, stretch = whole.place(chart, z)
        return points, stretch * keeps(points) if len(points) else stretch

    return whole._replace(place=place, is_cut=True)


def _union(union: Union) -> Atlas:
    def only_its_own(number: int) -> Atlas:
        atlas, earlier = atlas_of(union.members[number]), union.members[:number]
        return _cut(atlas, lambda x: ~np.any([contains(m, x) for m in earlier], axis=0))

    members = [only_its_own(number) for number in range(len(union.members))]
    if len(dims := {member.dim for member in members}) > 1:
        raise ValueError(
            f"A Union of sets with {sorted(dims)} dimensions has no uniform law that gives mass to "
            "each, so it has no densities. Drop the thinner sets, or widen them."
        )
    firsts = np.cumsum([0, *(member.charts for member in members)])

    def place(chart: Any, z: Any) -> Placed:
        points, stretch = np.zeros((len(z), union.dim)), np.zeros(len(z))
        for member, first in zip(members, firsts, strict=False):
            if (own := (chart >= first) & (chart < first + member.charts)).any():
                points[own], stretch[own] = member.place(chart[own] - first, z[own])
        return points, stretch

    return Atlas(int(firsts[-1]), dims.pop(), place, is_cut=True)
