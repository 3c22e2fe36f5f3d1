"""Visiting the rows of a data set in blocks that fit the processor's cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._inputs import real_dtype
from ._numerics import finite_or_zero

Carry = TypeVar("Carry")

FEWEST_ROWS = 4096
"""The size of the smallest subsample."""


def _entries_per_block() -> int:
    # An accelerator wants few, large kernels; a CPU wants its intermediates to stay in cache.
    return 2**16 if jax.default_backend() == "cpu" else 2**24


def _blocks(
    rows: PyTree, width: int, used: Any
) -> tuple[Any, Callable[[Any], tuple[PyTree, Array, Any]]]:
    """The number of blocks, and a function from an index to `(block, share, first_row)`.

    `share` is each row's weight in the mean. The last block overlaps the one before it, with a
    share of zero for the repeats, so the data are never padded or copied.
    """
    total, size = len(jax.tree.leaves(rows)[0]), max(_entries_per_block() // width, 64)
    if used is not None:
        total, size = (
            used,
            min(size, total, FEWEST_ROWS if jax.default_backend() == "cpu" else total),
        )
    elif total <= 2 * size:
        return 1, lambda _: (rows, jnp.full(total, 1 / total), 0)
    else:
        size = -(-total // -(-total // size))

    def block_at(index: Any) -> tuple[PyTree, Array, Any]:
        first = jnp.maximum(jnp.minimum(index * size, total - size), 0)
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), rows)
        numbers = first + jnp.arange(size)
        counted = (numbers >= index * size) & (numbers < total)
        return block, jnp.where(counted, 1 / jnp.asarray(total, float), 0), first

    return -(-total // size), block_at


def fold_rows(
    visit: Callable[[Carry, PyTree, Float[Array, " b"], Any], Carry],
    carry: Carry,
    rows: PyTree,
    width: int,
    used: Any = None,
) -> Carry:
    """Fold `visit(carry, block, share, first_row)` over blocks of rows, each `width` entries wide.

    Only the first `used` rows count, if that is given. It may be traced.
    """
    blocks, block_at = _blocks(rows, width, used)
    if used is None and blocks == 1:
        return visit(carry, *block_at(0))
    return jax.lax.fori_loop(0, blocks, lambda i, carry: visit(carry, *block_at(i)), carry)


def sum_rows(
    term: Callable[[PyTree, Float[Array, " b"]], PyTree],
    zero: PyTree,
    rows: PyTree,
    width: int,
    used: Any = None,
) -> PyTree:
    """Sum `term(block, share)` over blocks of rows."""
    blocks, block_at = _blocks(rows, width, used)
    with jax.default_matmul_precision("highest"):
        if used is None and blocks == 1:
            return term(*block_at(0)[:2])
        return sum_terms(lambda index: term(*block_at(index)[:2]), zero, 0, blocks)


def sum_terms(term: Callable[[Array], PyTree], zero: PyTree, first: Any, last: Any) -> PyTree:
    """Σ term(i) for first ≤ i < last. In float32 the sum is compensated, since it can be long."""
    if real_dtype() == np.float64:
        return jax.lax.fori_loop(first, last, lambda i, s: jax.tree.map(jnp.add, s, term(i)), zero)

    def add(index: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        total, lost = carry
        addend = jax.tree.map(jnp.add, term(index), lost)
        new = jax.tree.map(jnp.add, total, addend)
        return new, jax.tree.map(lambda a, n, t: finite_or_zero(a - (n - t)), addend, new, total)

    return jax.lax.fori_loop(first, last, add, (zero, zero))[0]
