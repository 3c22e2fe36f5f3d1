"""Passes over long arrays on the host. NumPy alone makes them on one core, and out of its cache."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .switch import XpArray

T = TypeVar("T")

_NUMBERS_PER_BLOCK = 2**18
"""The fewest. They fit a core's cache."""
_MOST_BLOCKS = 64
"""With more, the threads spend their time waiting for Python's lock."""
_FEWEST_BLOCKS = 8
"""A shorter pass takes less time than starting the threads."""
_MOST_THREADS = 8
"""So many use up the memory's bandwidth."""


def by_blocks(function: Callable[..., T], *arrays: np.ndarray) -> list[T]:
    """Its result for each block of the arrays' rows, in order, or else the first block's error."""
    numbers = max(array.size for array in arrays)
    if numbers < _FEWEST_BLOCKS * _NUMBERS_PER_BLOCK:
        return [function(*arrays)]
    rows, errors = len(arrays[0]), np.geterr()
    size = max(_NUMBERS_PER_BLOCK * rows // numbers, -(-rows // _MOST_BLOCKS))

    def of_block(first: int) -> T:
        with np.errstate(**errors):
            return function(*(array[first : first + size] for array in arrays))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(of_block, range(0, rows, size)))


def copied(array: np.ndarray, dtype: DTypeLike) -> XpArray:
    copy = np.empty(array.shape, dtype)
    by_blocks(functools.partial(np.copyto, casting="unsafe"), copy, array)
    return copy
