"""Nodes and weights for the uniform law on a domain."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from .._numerics.integrals import product_rule
from .._numerics.precision import eps
from .._numerics.settings import solver_settings
from .._numerics.switch import XpArray, native, xp
from .atlas import Atlas, listed_atlas, product_atlas
from .base import Domain, cover, listed
from .covariances import NO_UNIFORM_LAW, Covariances
from .polytope import Polytope, full_dimensional, reach
from .product import Product
from .region import Region
from .shapes import Ball, Box, Simplex, Sphere
from .union import Union

_USUAL_NODES = 20_000
"""A rule's order is chosen to give it about this many nodes."""
_MOST_NODES = 2**19
"""A rule may take up to this many nodes to reach the least order."""
_LEAST_ORDER = 4
"""A rule of order k is exact to degree 2k − 1, so this one covers the square of a cubic."""
_MOST_ORDER = 200
"""A bound on the order, which would otherwise be vast on a line."""
_MOST_AXES = 7
"""Beyond this no rule of the least order is small enough."""
_SAMPLED_NODES = 2**16
"""Of an even sample, for where there is no rule. It converges more slowly."""
_BOUNDARY_POINTS = 1024
"""So many on each member of a union find the box around it."""
_FEWEST_KEPT = 256
"""Fewer points than this, after rejection, are no fair sample."""
_CHAINS = 2048
"""Of hit-and-run, which advance together."""
_BURN_IN = 8
"""Times d², the steps in which a chain is taken to forget its start."""
_MOST_THINNING = 100
"""A bound on the steps between two draws of a chain, which otherwise grow as d²."""


class Rule(NamedTuple):
    nodes: XpArray
    weights: Float[np.ndarray, " n"]
    """They are positive, with any sum."""


def quadrature(domain: Domain) -> Rule:
    """A Gaussian product rule in few dimensions, and otherwise an even sample."""
    if (points := listed(domain)) is not None:
        return Rule(points, np.ones(len(points)))
    if isinstance(domain, Region | Union):
        return _by_rejection(domain)
    if (rule := _exact_rule(domain)) is not None:
        return rule
    if isinstance(domain, Product):
        return _paired([quadrature(factor) for factor in domain.factors])
    return Rule(_even_sample(domain), np.ones(_SAMPLED_NODES))


def _by_rejection(domain: Region | Union) -> Rule:
    """An even sample of a larger set, less the points that miss. A rule would lose its order."""
    frozen = domain.frozen()
    if isinstance(domain, Union):
        edges = np.vstack([cover(member, _BOUNDARY_POINTS)[1] for member in domain.members])
        larger = Box(edges.min(axis=0), edges.max(axis=0))
    else:
        larger = domain.domain
    if isinstance(larger, Product | Region | Union):
        nodes, weights = quadrature(larger)
    else:
        nodes, weights = _even_sample(larger), np.ones(_SAMPLED_NODES)
    with solver_settings():
        kept = (abs(frozen.retract(nodes) - nodes) <= eps() ** 0.75 * frozen.unit).all(axis=1)
    if kept.sum() < _FEWEST_KEPT:
        raise ValueError(
            "This domain has too little volume for a uniform law on it to be found. Give the "
            "points or the Measure to average over."
        )
    return Rule(nodes[kept], weights[kept])


def _exact_rule(domain: Domain) -> Rule | None:
    """The product of its atlas's rules on each chart, unless that would be too large."""
    if domain.frozen().continuous.sum() > _MOST_AXES or (atlas := _uncut_atlas(domain)) is None:
        return None
    pieces = atlas.charts * math.prod(len(rule(1).nodes) for rule in atlas.exact_rules)
    order = int((_USUAL_NODES / pieces) ** (1 / max(atlas.dim, 1)))
    order = min(max(order, _LEAST_ORDER), _MOST_ORDER)
    if pieces * order**atlas.dim > _MOST_NODES:
        return None
    z, weights = product_rule([rule(order) for rule in atlas.exact_rules])
    charts, rows = np.indices((atlas.charts, len(z))).reshape(2, -1)
    nodes, stretch = atlas.place(charts, z[rows])
    return Rule(nodes, weights[rows] * (stretch / stretch.max()))


def _uncut_atlas(domain: Domain) -> Atlas | None:
    """The domain is not frozen, since under a trace that would hide a polytope's faces."""
    if (points := listed(domain)) is not None:
        return listed_atlas(points)
    if isinstance(domain, Product):
        factors = [atlas for f in domain.factors if (atlas := _uncut_atlas(f)) is not None]
        return product_atlas(factors) if len(factors) == len(domain.factors) else None
    return None if isinstance(domain, Union) else domain.atlas()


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


def _even_sample(domain: Domain) -> XpArray:
    if isinstance(domain, Polytope):
        return _hit_and_run(domain)
    if isinstance(domain, Covariances):
        raise ValueError(NO_UNIFORM_LAW)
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
