"""Quantiles of weighted values, whose weights may come from a solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_TIE_EXPONENT = 0.4
"""The weights of a converged solve are good to about this power of the machine precision."""
_OF_A_WEIGHT = 1e-3
"""However light the atoms are, a tie is no wider than this share of the one that it goes to."""


def weighted_quantiles(
    values: Float[Array, " n"], weights: Float[Array, " n"], levels: Float[Array, "*levels"]
) -> Float[Array, "*levels"]:
    """The least value with that share of the weight at or below it.

    Five fitted tenths must reach one half, whichever side of it their errors fall on. The allowance
    shrinks with the tail, so that extreme levels keep their meaning.
    """
    order, limits = jnp.argsort(values), jnp.finfo(weights.dtype)
    masses = jnp.cumsum(weights[order])
    masses, shares = masses / masses[-1], weights[order] / masses[-1]
    tie = limits.eps**_TIE_EXPONENT * jnp.minimum(masses, 1 - masses)
    reached = masses * (1 + 4 * limits.eps) + jnp.minimum(tie, _OF_A_WEIGHT * shares)
    # The level 0 must reach an atom, and so pass any empty slots.
    places = jnp.searchsorted(jax.lax.cummax(reached), jnp.maximum(levels, limits.tiny))
    return values[order][places]
