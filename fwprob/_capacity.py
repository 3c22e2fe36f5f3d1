"""How many slots to give a measure. Each size costs a compilation, so there are few."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

Result = TypeVar("Result")

_SIZES = (16, 64, 256, 512, 1024, 1536, 2048, 3072)


def capacity_for(atoms: int) -> int:
    """The smallest standard size that holds this many atoms."""
    return next((size for size in _SIZES if size >= atoms), 1 << (atoms - 1).bit_length())


def smaller_capacities(capacity: int) -> list[int]:
    """The sizes that may hold all the mass of a large state that keeps its emptied atoms."""
    return [size for size in _SIZES if max(capacity // 3, 1024) < size <= 2048]


def halved(capacity: int) -> list[int]:
    """The smaller size, if any, that cubic work deserves. Larger states are seldom half empty."""
    return [capacity // 2] * (128 <= capacity <= 512)


def on_fewest_slots(
    function: Callable[[int], Result], used: Bool[Array, " n"], sizes: Iterable[int]
) -> Result:
    """`function(k)` for the least k, of `sizes` and n, such that the first k slots hold all `used`.

    Each k is compiled, so this is for work that takes longer to run than to compile.
    """
    smaller = sorted({size for size in sizes if 0 < size < len(used)})
    if not smaller:
        return function(len(used))
    index = sum(used[size:].any().astype(int) for size in smaller)
    return jax.lax.switch(index, [functools.partial(function, k) for k in (*smaller, len(used))])
