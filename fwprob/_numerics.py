"""Small numerical pieces that know nothing of measures."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree


def eps_of(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def tiny_of(array: Array) -> float:
    """A positive number that can be squared and divided by."""
    return float(jnp.finfo(array.dtype).tiny) ** 0.5


def select(condition: Bool[Array, "..."], new: PyTree, old: PyTree) -> PyTree:
    """`jnp.where` over pytrees, with the condition on the leading axes."""

    def pick(a: Array, b: Array) -> Array:
        trailing = [1] * (jnp.ndim(a) - condition.ndim)
        return jnp.where(condition.reshape((*condition.shape, *trailing)), a, b)

    return jax.tree.map(pick, new, old)


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def squared_distances(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
    """By differences, since the matrix-product formula cannot tell close points apart."""
    if a.shape[1] > 16:
        return jnp.sum((a[:, None] - b) ** 2, axis=-1)
    # XLA vectorises a short unrolled sum much better than a reduction over a short axis.
    return functools.reduce(jnp.add, ((a[:, k, None] - b[:, k]) ** 2 for k in range(a.shape[1])))


@functools.cache
def _irrational_strides(dim: int) -> np.ndarray:
    primes = (p for p in itertools.count(2) if all(p % q for q in range(2, math.isqrt(p) + 1)))
    roots = [(1 + 5**0.5) / 2, *(p**0.5 for p in itertools.islice(primes, dim - 1))]
    return (np.array(roots) % 1 * 2**32).astype(np.uint32) | np.uint32(1)


def low_discrepancy(key: PRNGKeyArray, n: int, dim: int) -> Float[Array, "n dim"]:
    """A Kronecker sequence in the open unit cube, shifted by the key.

    The shift reads the key's bits directly: a call to the generator costs more to compile than
    all the rest. So pass a key from `split` or `fold_in`, whose bits are already random.
    """
    strides, bits = _irrational_strides(dim), jax.random.key_data(key)
    shift = bits[0] * strides + bits[-1] * strides[::-1] ** 2
    lattice = shift + jnp.arange(n, dtype=jnp.uint32)[:, None] * strides
    return ((lattice >> 9).astype(float) + 0.5) / 2**23
