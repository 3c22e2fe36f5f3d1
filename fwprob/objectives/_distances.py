"""Distances from demand points to atoms, and their order."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._inputs import require_dim


def distances(demand: Float[Array, "N d"], atoms: Float[Array, "n d"]) -> Float[Array, "N n"]:
    """Euclidean, with slope zero rather than NaN where an atom sits on a demand point."""
    require_dim(atoms, demand.shape[1], "demand")
    # Coordinate by coordinate, so that no array has a short last axis for XLA to loop over.
    squares = jnp.asarray(
        sum((demand[:, k, None] - atoms[:, k]) ** 2 for k in range(atoms.shape[1]))
    )
    apart = squares > jnp.finfo(squares.dtype).tiny ** 0.5
    return jnp.where(apart, jnp.sqrt(jnp.where(apart, squares, 1)), 0)


def ascending(lengths: Float[Array, "... n"]) -> Int[Array, "... n"]:
    """`argsort` for numbers ≥ 0.

    A CPU sorts one array of integers six times faster than it sorts pairs. So in float64 the index
    takes the place of the last bits, which can swap two lengths within a factor of 1 + n·2⁻⁵¹.
    """
    n, lengths = lengths.shape[-1], jax.lax.stop_gradient(lengths)
    if lengths.dtype != jnp.float64:
        return jnp.argsort(lengths)
    bits = (n - 1).bit_length()
    packed = jax.lax.bitcast_convert_type(lengths, jnp.int64) >> bits << bits | jnp.arange(n)
    return (jax.lax.sort(packed) & (2**bits - 1)).astype(jnp.int32)
