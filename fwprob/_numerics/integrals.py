"""Adaptive quadrature on an interval, in a fixed number of steps so that it can be vmapped."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree, Scalar

_FIRST_PANELS, _SPLITS = 8, 48
"""Each split halves the error at one jump, so these serve for a threshold or two."""


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """On [0, 1]. Its nodes include the ends, so no jump can hide between two panels."""
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], np.sort(legendre.deriv().roots().real), [1]])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)


_NODES, _WEIGHTS = _lobatto(7)


def adaptive_mean(
    f: Callable[[Scalar], PyTree], density: Callable[[Scalar], Scalar], lower: Scalar, upper: Scalar
) -> PyTree:
    """The mean of f under a density that need not be normalised, on an interval or a point."""

    def as_reals(t: Scalar) -> PyTree:
        return jax.tree.map(lambda x: jnp.asarray(x, float), f(t))

    def integrand(share: Scalar) -> Array:
        t = lower + share * (upper - lower)
        return density(t) * jnp.append(1, ravel_pytree(as_reals(t))[0])

    def rule(start: Scalar, length: Scalar) -> Array:
        values = jax.vmap(integrand)(start + length * _NODES)
        return length * (values.T * _WEIGHTS).sum(axis=1)

    def panel(start: Scalar, length: Any) -> tuple[Array, ...]:
        halves = rule(start, length / 2) + rule(start + length / 2, length / 2)
        return start, length, halves, abs(halves - rule(start, length))

    def split(free: Array, panels: Any) -> Any:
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
