"""Arranging data so that their length compiles nothing, and their first rows are a fair sample."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._inputs import on_device
from .._numerics.bulk import Bulk, is_bulky, taken
from .._numerics.sizes import power_of_two
from .._numerics.switch import XpArray, XpScalar, xp
from .blocks import num_rows

SMALLEST_SUBSAMPLE = 4096
"""Rows enough to show the shape of an optimum, and the sizes of h and of its rounding error."""
_SHUFFLED_FROM = 2048
"""From this many, rows are shuffled, so that the first of them are a fair sample."""
SUBSAMPLED_FROM = 4 * SMALLEST_SUBSAMPLE
"""Fewer rows than this count as many only if a summary vouches for every one of them."""
_SUBSAMPLE_GROWTH = 8
"""About how many times larger each subsample is than the one before."""
_FEWEST_ROWS_PADDED = 32
"""Fewer rows are not padded, since each may be costly, as an ODE is."""
_SHORTEST_PADDED_LENGTH = 512
"""Rows are padded to at least this length, so that small data sets share their kernels."""
_MOST_ROWS_PADDED = 2**17
"""More rows are not padded, since the copy would matter more than the compilation."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""The shuffle's stride as a fraction of the rows, which spreads evenly through sorted or periodic
data."""


class RowLayout(NamedTuple):
    rows: PyTree
    used: np.int32
    """How many of them count. The others are padding."""
    hints: Float[Array, "rows d"] | None
    """In the order of the rows, if they are shuffled and the objective gives one for each."""


def is_shuffled(total: XpScalar) -> bool:
    return total >= _SHUFFLED_FROM


def arranged(data: PyTree, hints: Float[Array, "rows d"] | None) -> RowLayout | None:
    """The rows padded to a standard length, and shuffled if they are many."""
    total = num_rows(data)
    if total < _FEWEST_ROWS_PADDED:
        return None
    if any(len(column.devices()) > 1 for column in jax.tree.leaves(data)):
        return None
    stride = 1
    if is_shuffled(total):
        strides = range(round(_GOLDEN_RATIO * total), 2 * total)
        stride = next(s for s in strides if math.gcd(s, total) == 1)
    by_row = is_shuffled(total) and hints is not None and len(hints) == total
    hints = hints if by_row else None
    if not is_bulky(data):
        return selected(data, hints, _by_stride(total, stride))
    data, hints = _shuffled((data, None if hints is None else on_device(hints)), stride=stride)
    return RowLayout(data, np.int32(total), hints)


def _by_stride(total: int, stride: int) -> Int[XpArray, " total"]:
    return xp.arange(total) * stride % total


@Bulk
def _shuffled(rows: PyTree, *, stride: int) -> PyTree:
    return jax.tree.map(lambda x: x[_by_stride(len(x), stride)], rows)


def selected(
    data: PyTree, hints: Float[Array, "rows d"] | None, rows: Int[np.ndarray, " used"]
) -> RowLayout:
    """These rows in this order, and then again, as padding."""
    used = len(rows)
    if used <= _MOST_ROWS_PADDED:
        rows = np.resize(rows, max(power_of_two(used), _SHORTEST_PADDED_LENGTH))
    data, hints = jax.tree.map(on_device, taken((data, hints), rows))
    return RowLayout(data, np.int32(used), hints)


def subsample_sizes(total: int) -> list[int]:
    levels = max(round(math.log(total / SMALLEST_SUBSAMPLE, _SUBSAMPLE_GROWTH)), 1)
    return np.geomspace(SMALLEST_SUBSAMPLE, total, levels + 1)[:-1].round().astype(int).tolist()
