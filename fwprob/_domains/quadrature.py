"""Nodes and weights for the uniform law on a domain."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._numerics.precision import eps
from .._numerics.settings import solver_settings
from .._numerics.switch import native, xp
from .base import Domain, cover
from .polytope import Polytope, full_dimensional, reach, triangulation
from .product import Product
from .region import Region
from .shapes import Ball, Box, Simplex, Sphere
from .union import Union

_NODES, _MOST_NODES = 20_000, 2**19
"""A rule aims at the first, but takes up to the second to reach the least order."""
_LEAST_ORDER, _MOST_ORDER = 4, 200
"""Nodes on each axis. A rule of order k is exact for polynomials of degree 2k − 1."""
_MOST_AXES = 7
"""Beyond this no rule of the least order is small enough."""
_SAMPLED_NODES = 2**16
"""Of an even sample, for where there is no rule. It converges more slowly."""
_CORNERS, _FEWEST_KEPT = 1024, 256
"""Points that find the box around a union, and the fewest that make a fair sample."""
_CHAINS, _BURN_IN, _MOST_THINNING = 2048, 8, 100
"""Of hit-and-run. It forgets a point in about d² steps, and its start in the second times those."""


class Rule(NamedTuple):
    nodes: Float[Array, "n d"]
    weights: Float[np.ndarray, " n"]
    """They are positive, with any sum."""


def quadrature(domain: Domain) -> Rule:
    """A Gaussian product rule in few dimensions, and otherwise an even sample."""
    if (points := domain._frozen()._listed()) is not None:
        return Rule(points, np.ones(len(points)))
    if isinstance(domain, Region | Union):
        return _by_rejection(domain)
    if (rule := _fitting_rule(domain)) is not None:
        return rule
    if isinstance(domain, Product):
        return _paired([quadrature(factor) for factor in domain.factors])
    return Rule(_even_sample(domain), np.ones(_SAMPLED_NODES))


def _by_rejection(domain: Region | Union) -> Rule:
    """An even sample of a larger set, less the points that miss. A rule would lose its order."""
    frozen = domain._frozen()
    if isinstance(domain, Union):
        edges = np.vstack([cover(member, _CORNERS)[1] for member in domain.members])
        larger = Box(edges.min(axis=0), edges.max(axis=0))
    else:
        larger = domain.domain
    is_plain = isinstance(larger, Box | Simplex | Ball | Sphere | Polytope)
    nodes, weights = (
        (_even_sample(larger), np.ones(_SAMPLED_NODES)) if is_plain else quadrature(larger)
    )
    with solver_settings():
        kept = (abs(frozen._retract(nodes) - nodes) <= eps() ** 0.75 * frozen._unit).all(axis=1)
    if kept.sum() < _FEWEST_KEPT:
        raise ValueError(
            "This domain has too little volume for a uniform law on it to be found. Give the "
            "points or the Measure to average over."
        )
    return Rule(nodes[kept], weights[kept])


def _fitting_rule(domain: Domain) -> Rule | None:
    axes = int(domain._frozen()._continuous.sum())
    if axes > _MOST_AXES or (lowest := _rule(domain, 1)) is None:
        return None
    pieces, axes = len(lowest.weights), max(axes - isinstance(domain, Sphere | Simplex), 1)
    order = np.clip(int((_NODES / pieces) ** (1 / axes)), _LEAST_ORDER, _MOST_ORDER)
    return _rule(domain, int(order)) if pieces * order**axes <= _MOST_NODES else None


def _rule(domain: Domain, order: int) -> Rule | None:
    if isinstance(domain, Product):
        rules = [rule for f in domain.factors if (rule := _rule(f, order)) is not None]
        fits = math.prod(len(rule.weights) for rule in rules) <= _MOST_NODES
        return _product(*rules) if fits and len(rules) == len(domain.factors) else None
    if isinstance(domain, Box):
        (nodes, weights), (lower, upper) = (
            _cube(domain.dim, order),
            native((domain.lower, domain.upper)),
        )
        return Rule(lower + nodes * (upper - lower), weights)
    if isinstance(domain, Ball):
        nodes, weights = _product(_interval(order, domain.dim - 1), _sphere(domain.dim, order))
        center, radius = native((domain.center, domain.radius))
        return Rule(center + radius * nodes[:, :1] * nodes[:, 1:], weights)
    if isinstance(domain, Sphere):
        return _sphere(domain.dim, order)
    if isinstance(domain, Simplex):
        return _simplex(domain.dim, order)
    if isinstance(domain, Polytope):
        return _triangulated(domain, order)
    points = domain._frozen()._listed()
    return None if points is None else Rule(points, np.ones(len(points)))


def _product(*rules: Rule) -> Rule:
    rows = np.indices([len(rule.weights) for rule in rules]).reshape(len(rules), -1)
    nodes, weights = zip(
        *((r.nodes[i], r.weights[i]) for r, i in zip(rules, rows, strict=True)), strict=True
    )
    stack = np.hstack if all(isinstance(part, np.ndarray) for part in nodes) else xp.hstack
    return Rule(stack(nodes), math.prod(weights))  # pyright: ignore[reportArgumentType]


def _interval(order: int, power: float = 0, mirrored_power: float = 0) -> Any:
    """For the density t^power (1 − t)^mirrored_power on [0, 1]."""
    nodes, weights = scipy.special.roots_jacobi(order, mirrored_power, power)
    return Rule((nodes[:, None] + 1) / 2, weights)  # pyright: ignore[reportArgumentType]


def _cube(dim: int, order: int) -> Rule:
    return _product(*[_interval(order)] * dim)


def _sphere(dim: int, order: int) -> Any:
    """A height, and a smaller sphere at that height."""
    if dim == 1:
        return Rule(np.array([[-1.0], [1.0]]), np.ones(2))  # pyright: ignore[reportArgumentType]
    heights = _interval(order, (dim - 3) / 2, (dim - 3) / 2)
    nodes, weights = _product(heights, _sphere(dim - 1, order))
    height = 2 * nodes[:, :1] - 1
    return Rule(np.hstack([height, np.sqrt(1 - height**2) * nodes[:, 1:]]), weights)  # pyright: ignore


def _simplex(corners: int, order: int) -> Any:
    """The first share, and a smaller simplex for the rest."""
    if corners == 1:
        return Rule(np.ones((1, 1)), np.ones(1))  # pyright: ignore[reportArgumentType]
    nodes, weights = _product(_interval(order, 0, corners - 2), _simplex(corners - 1, order))
    return Rule(np.hstack([nodes[:, :1], (1 - nodes[:, :1]) * nodes[:, 1:]]), weights)  # pyright: ignore


def _triangulated(polytope: Polytope, order: int) -> Any:
    origin, basis, simplices = triangulation(polytope)
    volumes = abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    shares, weights = _simplex(len(basis) + 1, order)
    nodes = (shares @ simplices).reshape(len(simplices) * len(weights), len(basis))
    return Rule(origin + nodes @ basis, np.outer(volumes, weights).ravel())


def _hit_and_run(polytope: Polytope) -> np.ndarray:
    """Each chain moves along the line between two others, so a thin polytope is no slower."""
    origin, basis, normals, offsets = full_dimensional(polytope)
    dim, rng, kept = len(basis), np.random.default_rng(0), []
    ways = rng.normal(size=(2, _CHAINS // 2, dim))
    halves = ways * reach(ways, normals, offsets)[..., None] / 2
    for draw in range(_SAMPLED_NODES // _CHAINS):
        for _ in range(min(dim**2 // 2, _MOST_THINNING) + 1 if draw else _BURN_IN * dim**2):
            for moving, others in (halves, halves[::-1]):
                shuffled = rng.permutation(others)
                ways = shuffled - np.roll(shuffled, 1, axis=0)
                rates = normals @ ways.T / (offsets[:, None] - normals @ moving.T)
                moving += rng.uniform(1 / rates.min(axis=0), 1 / rates.max(axis=0))[:, None] * ways
        kept.extend(halves.copy())
    return origin + np.vstack(kept) @ basis


def _even_sample(domain: Domain) -> Any:
    if isinstance(domain, Polytope):
        return _hit_and_run(domain)
    if not isinstance(domain, Box | Simplex | Ball | Sphere):
        return cover(domain, _SAMPLED_NODES)[0]
    cube, last = np.split(_sobol(domain.dim + 1), [-1], axis=1)
    if isinstance(domain, Box):
        lower, upper = native((domain.lower, domain.upper))
        return lower + cube * (upper - lower)
    if isinstance(domain, Simplex):
        return np.log(cube) / np.log(cube).sum(axis=1, keepdims=True)
    ways = scipy.special.ndtri(cube)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    if isinstance(domain, Sphere):
        return ways
    center, radius = native((domain.center, domain.radius))
    return center + radius * last ** (1 / domain.dim) * ways


def _paired(rules: list[Rule]) -> Rule:
    """An even sample of the product of these rules."""
    levels = _sobol(len(rules)).T
    sums = [rule.weights.cumsum() / rule.weights.sum() for rule in rules]
    rows = [np.searchsorted(s[:-1], level) for s, level in zip(sums, levels, strict=True)]
    nodes = xp.hstack([rule.nodes[i] for rule, i in zip(rules, rows, strict=True)])
    return Rule(nodes, np.ones(len(nodes)))


def _sobol(dim: int) -> np.ndarray:
    from scipy.stats import qmc  # Here, because it is slow to import and seldom needed.

    return qmc.Sobol(dim, bits=52, rng=0).random(_SAMPLED_NODES)
