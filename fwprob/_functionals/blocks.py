"""Visiting the rows of a data set in blocks that fit the processor's cache, or the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.device import on_accelerator
from .._numerics.memory import device_bytes
from .._numerics.precision import finite_or_zero, is_double
from .._numerics.settings import tracing_settings
from .._numerics.sizes import power_of_two
from .._numerics.switch import XpScalar

IN_CACHE = 2**16
"""The entries in a block on a CPU, few enough to stay in its cache."""
_ENTRIES_FOR_PRODUCTS = 2**19
"""The entries in a block on a CPU if it goes into matrix products, where it need not fit the
cache."""
_DEVICE_BYTES_PER_ENTRY = 1024
"""An accelerator's memory for each entry of a block, since a Hessian holds a dozen such arrays."""
_MOST_ENTRIES_ON_DEVICE = 2**26
"""The cap on the entries in a block on an accelerator, which prefers few, large kernels."""
_FEWEST_ROWS_PER_BLOCK = 64
"""With fewer rows in a block, the loop costs more than the cache saves."""
_FEWEST_BLOCKS_IF_PADDED = 4
"""A CPU splits padded rows into at least this many blocks, to skip most of the padding."""


def entries_per_block(for_products: bool = False) -> int:
    if on_accelerator():
        return power_of_two(
            int(min(device_bytes() / _DEVICE_BYTES_PER_ENTRY, _MOST_ENTRIES_ON_DEVICE))
        )
    return _ENTRIES_FOR_PRODUCTS if for_products else IN_CACHE


def num_rows(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def over_rows(
    term: Callable[[PyTree, Float[Array, " b"]], tuple[PyTree, PyTree]],
    rows: PyTree,
    width: int,
    used: XpScalar | None = None,
    for_products: bool = False,
) -> tuple[PyTree, PyTree]:
    """Sum the first result of `term(block, share)` over blocks of rows, and join the second.

    `share` is each row's weight in the mean, and a row takes about `width` entries. Only the first
    `used` rows count, if that is given. It may be traced.
    """
    length = num_rows(rows)
    size = max(entries_per_block(for_products) // width, _FEWEST_ROWS_PER_BLOCK)
    with tracing_settings():
        if used is None and length <= 2 * size:
            return term(rows, jnp.full(length, 1 / length))
        count = length if used is None else used
        if on_accelerator() and length <= size:
            return term(rows, (jnp.arange(length) < count) / jnp.asarray(count, float))
        # On an accelerator, visiting the padding costs less than a loop does.
        least = 1 if used is None or on_accelerator() else _FEWEST_BLOCKS_IF_PADDED
        size = -(-length // max(-(-length // size), least))

        def at(index: Array) -> tuple[Array, tuple[PyTree, PyTree]]:
            # The last block overlaps the one before it, with a share of zero for the repeats.
            first = jnp.minimum(index * size, length - size)
            numbers = first + jnp.arange(size, dtype=first.dtype)
            block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), rows)
            share = ((numbers >= index * size) & (numbers < count)) / jnp.asarray(count, float)
            return first, term(block, share)

        return _accumulate(at, 0, -(-count // size), length)


def sum_terms(term: Callable[[Array], PyTree], first: int | Array, last: int | Array) -> PyTree:
    """Σ term(i) for first ≤ i < last."""
    return _accumulate(lambda index: (0, (term(index), None)), first, last, 0)[0]


def _accumulate(
    at: Callable[[Array], PyTree], first: int | Array, last: int | Array, length: int
) -> tuple[PyTree, PyTree]:
    """In float32 the sum is compensated."""
    jitted = jax.jit(at)  # So that it is traced only once.
    summed, joined = jitted.eval_shape(jnp.int32(0))[1]
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), summed)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), joined)

    def add(index: Array, carry: PyTree) -> PyTree:
        (total, lost, whole), (row, (addend, part)) = carry, jitted(jnp.int32(index))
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
