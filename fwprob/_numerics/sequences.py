"""Seeds and evenly spread points, by integer arithmetic. JAX's generator is slow to compile."""

import functools
import itertools
import math

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .precision import is_double
from .switch import XpArray, XpScalar, native, xp

Seed = UInt32[Array, "2"]

_GOLDEN_WORDS = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)
"""The two halves of 2⁶⁴ over the golden ratio, whose multiples are spread evenly."""
_MULTIPLIERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)
"""Those of MurmurHash3's finaliser, under which each bit changes half of the others."""

FIXED_SEED: XpArray = _GOLDEN_WORDS
"""For points that need not vary with the key."""


def _scrambled(words: XpArray) -> XpArray:
    words = (words ^ (words >> 16)) * _MULTIPLIERS[0]
    words = (words ^ (words >> 13)) * _MULTIPLIERS[1]
    return words ^ (words >> 16)


def branch(seed: Seed, number: XpScalar) -> Seed:
    """A seed that is unrelated to `seed`, and to its other branches."""
    words = _scrambled(seed + _GOLDEN_WORDS * xp.asarray(number + 1).astype(np.uint32))
    return _scrambled(words + 2 * words[::-1])


def seed_of(key: PRNGKeyArray) -> Seed:
    words = native(jax.random.key_data(key))
    return branch(words[:2], words[2:].sum())


def key_of(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def _in_unit_interval(words: XpArray) -> XpArray:
    """Strictly inside it, in float32 too."""
    return ((words >> 9).astype(float) + 0.5) / 2**23


def uniform(seed: Seed, n: int, dim: int) -> Float[Array, "n dim"]:
    counts = xp.arange(n * dim, dtype=np.uint32).reshape(n, dim)
    words = _scrambled(_scrambled(counts + seed[0]) ^ seed[1])
    if not is_double():
        return _in_unit_interval(words)
    finer = _scrambled(_scrambled(counts + seed[1]) ^ words)
    return (words + ((finer >> 12) + 0.5) / 2**20) / 2**32


@functools.cache
def _irrational_strides(dim: int) -> np.ndarray:
    primes = (p for p in itertools.count(2) if all(p % q for q in range(2, math.isqrt(p) + 1)))
    roots = [(1 + 5**0.5) / 2, *(p**0.5 for p in itertools.islice(primes, dim - 1))]
    return (np.array(roots) % 1 * 2**32).astype(np.uint32) | np.uint32(1)


def low_discrepancy(seed: Seed, n: int, dim: int) -> Float[Array, "n dim"]:
    """A Kronecker sequence in the unit cube, shifted by the seed."""
    strides = _irrational_strides(dim)
    shift = seed[0] * strides + seed[1] * strides[::-1] ** 2
    return _in_unit_interval(shift + xp.arange(n, dtype=np.uint32)[:, None] * strides)
