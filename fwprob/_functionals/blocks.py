"""Visiting the rows of a data set in blocks that fit the processor's cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.device import entries_per_block
from .._numerics.precision import finite_or_zero, is_double
from .._numerics.settings import tracing_settings

_FEWEST_ROWS = 64
"""In a block. With fewer, the loop costs more than the cache saves."""
_BLOCKS_OF_PADDED_ROWS = 4
"""At least, so that most of the padding is never visited."""


def num_rows(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def over_rows(
    term: Callable[[PyTree, Float[Array, " b"]], tuple[PyTree, PyTree]],
    rows: PyTree,
    width: int,
    used: Any = None,
    for_products: bool = False,
) -> tuple[PyTree, PyTree]:
    """Sum the first result of `term(block, share)` over blocks of rows, and join the second.

    `share` is each row's weight in the mean, and a row takes about `width` entries. Only the first
    `used` rows count, if that is given. It may be traced.
    """
    length = num_rows(rows)
    size = max(entries_per_block(for_products) // width, _FEWEST_ROWS)
    with tracing_settings():
        if used is None and length <= 2 * size:
            return term(rows, jnp.full(length, 1 / length))
        count, least = (length, 1) if used is None else (used, _BLOCKS_OF_PADDED_ROWS)
        size = -(-length // max(-(-length // size), least))

        def at(index: Array) -> tuple[Any, tuple[PyTree, PyTree]]:
            # The last block overlaps the one before it, with a share of zero for the repeats.
            first = jnp.minimum(index * size, length - size)
            numbers = first + jnp.arange(size, dtype=first.dtype)
            block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), rows)
            share = ((numbers >= index * size) & (numbers < count)) / jnp.asarray(count, float)
            return first, term(block, share)

        return _accumulate(jax.jit(at), 0, -(-count // size), length)


def sum_terms(term: Callable[[Array], PyTree], first: Any, last: Any) -> PyTree:
    """Σ term(i) for first ≤ i < last."""
    return _accumulate(jax.jit(lambda index: (0, (term(index), None))), first, last, 0)[0]


def _accumulate(at: Any, first: Any, last: Any, length: int) -> tuple[PyTree, PyTree]:
    """`at` is jitted so that it is traced only once. In float32 the sum is compensated."""
    summed, joined = at.eval_shape(jnp.int32(0))[1]
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), summed)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), joined)

    def add(index: Array, carry: PyTree) -> PyTree:
        (total, lost, whole), (row, (addend, part)) = carry, at(jnp.int32(index))
        whole = jax.tree.map(
            lambda w, p: jax.lax.dynamic_update_slice_in_dim(w, p, row, 0), whole, part
        )
        if lost is None:
            return jax.tree.map(jnp.add, total, addend), None, whole
        addend = jax.tree.map(jnp.add, addend, lost)
        new = jax.tree.map(jnp.add, total, addend)
        return (
            new,
            jax.tree.map(lambda a, n, t: finite_or_zero(a - (n - t)), addend, new, total),
            whole,
        )

    total, _, whole = jax.lax.fori_loop(
        first, last, add, (zero, None if is_double() else zero, blank)
    )
    return total, whole
