"""Visiting the rows of a data set in blocks that fit the processor's cache, or the device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.device import on_accelerator
from .._numerics.memory import device_bytes
from .._numerics.precision import finite_or_zero, is_double
from .._numerics.settings import tracing_settings
from .._numerics.sizes import power_of_two

IN_CACHE, _FOR_PRODUCTS = 2**16, 2**19
"""On a CPU a block should stay in the cache, unless it goes into matrix products."""
_BYTES_PER_ENTRY, _MOST_ENTRIES = 1024, 2**26
"""An accelerator wants few, large kernels. A Hessian holds a dozen arrays the size of a block."""
_FEWEST_ROWS = 64
"""In a block. With fewer, the loop costs more than the cache saves."""
_BLOCKS_OF_PADDED_ROWS = 4
"""At least, so that most of the padding is never visited. On an accelerator it costs less than a
loop does."""


def entries_per_block(for_products: bool = False) -> int:
    if on_accelerator():
        return power_of_two(int(min(device_bytes() / _BYTES_PER_ENTRY, _MOST_ENTRIES)))
    return _FOR_PRODUCTS if for_products else IN_CACHE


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
        count = length if used is None else used
        if on_accelerator() and length <= size:
            return term(rows, (jnp.arange(length) < count) / jnp.asarray(count, float))
        least = 1 if used is None or on_accelerator() else _BLOCKS_OF_PADDED_ROWS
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
