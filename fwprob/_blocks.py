"""Visiting the rows of a data set in blocks that fit the processor's cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

Carry = TypeVar("Carry")


def _entries_per_block() -> int:
    # An accelerator wants few, large kernels; a CPU wants its intermediates to stay in cache.
    return 2**16 if jax.default_backend() == "cpu" else 2**24


def fold_rows(
    visit: Callable[[Carry, PyTree, Float[Array, " b"], Any], Carry],
    carry: Carry,
    rows: PyTree,
    width: int,
) -> Carry:
    """Fold `visit(carry, block, share, first_row)` over blocks of rows, each `width` entries wide.

    `share` is each row's weight in the mean. The last block overlaps the one before it, with a
    share of zero for the repeats, so the data are never padded or copied.
    """
    total = len(jax.tree.leaves(rows)[0])
    blocks = -(-total // max(_entries_per_block() // width, 64))
    size = -(-total // blocks)
    if blocks == 1:
        return visit(carry, rows, jnp.full(total, 1 / total), 0)

    def visit_block(index: Array, carry: Carry) -> Carry:
        first = jnp.minimum(index * size, total - size)
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), rows)
        share = jnp.where(first + jnp.arange(size) >= index * size, 1 / total, 0)
        return visit(carry, block, share, first)

    return jax.lax.fori_loop(0, blocks, visit_block, carry)
