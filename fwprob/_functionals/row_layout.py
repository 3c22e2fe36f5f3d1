"""Arranging data so that their length compiles nothing, and their first rows are a fair sample."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._inputs import on_device
from .._numerics.sizes import power_of_two
from .blocks import num_rows

SMALLEST_SUBSAMPLE = 4096
"""Rows enough to show the shape of an optimum, and the sizes of h and of its rounding error."""
_SHUFFLED_FROM = 4 * SMALLEST_SUBSAMPLE
_GROWTH = 8
"""From one subsample to the next."""
_FEWEST_PADDED, _SMALLEST_CLASS, _MOST_PADDED = 32, 512, 2**17
"""Fewer rows may each be costly, as an ODE is. For more, the copy would matter, not compiling."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class RowLayout(NamedTuple):
    rows: PyTree
    used: Any
    """How many of them count. The others are padding."""
    hints: Float[Array, "rows d"] | None
    """In the order of the rows, if they are shuffled and the objective gives one for each."""


def is_shuffled(total: Any) -> bool:
    return total >= _SHUFFLED_FROM


def arranged(data: PyTree, hints: Any) -> RowLayout | None:
    """The rows padded to a standard length, and shuffled if they are many."""
    total = num_rows(data)
    length = max(power_of_two(total), _SMALLEST_CLASS) if total <= _MOST_PADDED else total
    if total < _FEWEST_PADDED:
        return None
    if any(len(column.devices()) > 1 for column in jax.tree.leaves(data)):
        return None
    stride = 1
    if is_shuffled(total):  # Such strides spread evenly through sorted or periodic data.
        strides = range(round(_GOLDEN_RATIO * total), 2 * total)
        stride = next(s for s in strides if math.gcd(s, total) == 1)
    order = np.arange(length) * stride % total

    def reordered(column: Any) -> Array:
        return on_device(np.take(np.asarray(column), order, axis=0))

    by_row = is_shuffled(total) and hints is not None and len(hints) == total
    return RowLayout(
        jax.tree.map(reordered, data), np.int32(total), reordered(hints) if by_row else None
    )


def subsample_sizes(total: int) -> list[int]:
    levels = max(round(math.log(total / SMALLEST_SUBSAMPLE, _GROWTH)), 1)
    return np.geomspace(SMALLEST_SUBSAMPLE, total, levels + 1)[:-1].round().astype(int).tolist()
