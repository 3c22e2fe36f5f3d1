"""Quadrature on an interval: Gaussian rules, and an adaptive one that can be vmapped."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree, Scalar

_FIRST_PANELS = 8
"""The adaptive rule starts from this many equal panels."""
_SPLITS = 48
"""Each split halves the error at one jump, so these serve for a threshold or two."""
_PANEL_ORDER = 6
"""Of Lobatto's rule, whose nodes include the ends, so that no jump can hide between two panels."""


class Line(NamedTuple):
    """A rule for integrals over [0, 1]."""

    nodes: Float[np.ndarray, " k"]
    weights: Float[np.ndarray, " k"]


@functools.cache
def gauss(order: int, at_zero: float = 0, at_one: float = 0) -> Line:
    """Exact for t^at_zero (1 − t)^at_one times a polynomial of degree 2 order − 1."""
    x, weights = scipy.special.roots_jacobi(order, at_one, at_zero)
    return Line((x + 1) / 2, weights / (2 * (1 + x) ** at_zero * (1 - x) ** at_one))


@functools.cache
def lobatto(order: int) -> Line:
    """One node more than Gauss's rule, for the same degree and an error of the other sign."""
    inner = scipy.special.roots_jacobi(order - 1, 1, 1)[0] if order > 1 else []
    x = np.array([-1, *inner, 1])
    return Line((x + 1) / 2, 1 / (order * (order + 1) * scipy.special.eval_legendre(order, x) ** 2))


def equispaced(order: int) -> Line:
    """Exact for a trigonometric polynomial of period 1 and degree 2 order − 1."""
    count = 2 * order
    return Line((np.arange(count) + 0.5) / count, np.full(count, 1 / count))


def product_rule(
    lines: Sequence[Line],
) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
    """Nodes and weights on the unit cube, from a rule for each axis."""
    z, weights = np.zeros((1, 0)), np.ones(1)
    for nodes, shares in lines:
        z = np.column_stack([np.repeat(z, len(nodes), axis=0), np.tile(nodes, len(z))])
        weights = np.outer(weights, shares).ravel()
    return z, weights


def adaptive_mean(
    f: Callable[[Scalar], PyTree], density: Callable[[Scalar], Scalar], lower: Scalar, upper: Scalar
) -> PyTree:
    """The mean of f under a density that need not be normalised, on an interval or a point."""
    nodes, weights = lobatto(_PANEL_ORDER)

    def as_reals(t: Scalar) -> PyTree:
        return jax.tree.map(lambda x: jnp.asarray(x, float), f(t))

    def integrand(share: Scalar) -> Array:
        t = lower + share * (upper - lower)
        return density(t) * jnp.append(1, ravel_pytree(as_reals(t))[0])

    def rule(start: Scalar, length: Scalar | float) -> Array:
        values = jax.vmap(integrand)(start + length * nodes)
        return length * (values.T * weights).sum(axis=1)

    def panel(start: Scalar, length: Scalar | float) -> tuple[Array | float, ...]:
        halves = rule(start, length / 2) + rule(start + length / 2, length / 2)
        return start, length, halves, abs(halves - rule(start, length))

    def split(free: Array, panels: tuple[Array, ...]) -> tuple[Array, ...]:
        starts, lengths, sums, errors = panels
        sizes = abs(sums).sum(axis=0)
        worst = (errors / (sizes + (sizes == 0))).max(axis=1).argmax()
        half = lengths[worst] / 2
        new = jax.vmap(panel, (0, None))(starts[worst] + half * jnp.arange(2), half)
        return jax.tree.map(lambda old, x: old.at[jnp.stack([worst, free])].set(x), panels, new)

    first = jax.vmap(panel, (0, None))(jnp.arange(_FIRST_PANELS) / _FIRST_PANELS, 1 / _FIRST_PANELS)
    blank = jax.tree.map(lambda x: jnp.zeros((_SPLITS, *x.shape[1:]), x.dtype), first)
    panels = jax.tree.map(lambda *xs: jnp.concatenate(xs), first, blank)
    total = jax.lax.fori_loop(_FIRST_PANELS, _FIRST_PANELS + _SPLITS, split, panels)[2].sum(axis=0)
    return ravel_pytree(as_reals(lower))[1](total[1:] / total[0])
