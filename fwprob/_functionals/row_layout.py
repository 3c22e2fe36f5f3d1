"""Arranging data so that their length compiles nothing, and their first rows are a fair sample."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._inputs import on_device
from .._numerics.sizes import power_of_two
from .blocks import num_rows

SMALLEST_SUBSAMPLE = 4096
"""Rows enough to show the shape of an optimum, and the sizes of h and of its rounding error."""
_SHUFFLED_FROM, SUBSAMPLED_FROM = 2048, 4 * SMALLEST_SUBSAMPLE
"""Between these, the rows count as many only if a summary vouches for every one of them."""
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
    if total < _FEWEST_PADDED:
        return None
    if any(len(column.devices()) > 1 for column in jax.tree.leaves(data)):
        return None
    stride = 1
    if is_shuffled(total):  # Such strides spread evenly through sorted or periodic data.
        strides = range(round(_GOLDEN_RATIO * total), 2 * total)
        stride = next(s for s in strides if math.gcd(s, total) == 1)
    by_row = is_shuffled(total) and hints is not None and len(hints) == total
    return selected(data, hints if by_row else None, np.arange(total) * stride % total)


def selected(data: PyTree, hints: Any, rows: Int[np.ndarray, " used"]) -> RowLayout:
    """These rows in this order, and then again, as padding."""
    used = len(rows)
    if used <= _MOST_PADDED:
        rows = np.resize(rows, max(power_of_two(used), _SMALLEST_CLASS))
    data, hints = jax.tree.map(lambda x: on_device(np.asarray(x).take(rows, axis=0)), (data, hints))
    return RowLayout(data, np.int32(used), hints)


def subsample_sizes(total: int) -> list[int]:
    levels = max(round(math.log(total / SMALLEST_SUBSAMPLE, _GROWTH)), 1)
    return np.geomspace(SMALLEST_SUBSAMPLE, total, levels + 1)[:-1].round().astype(int).tolist()
