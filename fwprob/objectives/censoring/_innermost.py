"""Turnbull's innermost intervals, outside which the optimum has no mass.

Everything here is in cells. The distinct times t₀ < t₁ < … cut the line into cell 2j, which is the
open stretch before tⱼ, and cell 2j + 1, which is tⱼ itself. Each row is a run of cells.
"""

import numpy as np
from jaxtyping import Int

Cells = Int[np.ndarray, " m"]


def innermost(first: Cells, last: Cells, entered: Cells, end: int) -> tuple[Cells, Cells]:
    """The first and last cells of each run that no row's start or end divides.

    Row i covers the cells from `first[i]` to `last[i]`, and was watched from `entered[i]`. `end` is
    the last cell of all. Mass before an entry costs that row nothing, so an entry is an end too.
    """
    starts, ends = np.unique(first), np.unique(np.append(last, entered[entered > 0] - 1))
    following = ends[np.searchsorted(ends, starts)]
    is_latest = np.append(following[1:] != following[:-1], True)
    starts, ends = starts[is_latest], following[is_latest]
    # Where no event may have happened, the hazard can only do harm.
    seen = last < end
    may_hold = _covering(first[seen], last[seen], ends) > 0
    return starts[may_hold | (ends == end)], ends[may_hold | (ends == end)]


def _covering(first: Cells, last: Cells, cells: Cells) -> Cells:
    """How many of the runs hold each cell."""
    return np.searchsorted(np.sort(first), cells, "right") - np.searchsorted(np.sort(last), cells)


def first_dead_end(first: Cells, entered: Cells, ends: Cells) -> int | None:
    """The first interval that no row is seen to outlive, although some enter after it.

    The likelihood rises for ever as the mass beyond it shrinks, so there is no optimum.
    """
    is_dead_end = (_covering(entered, first - 1, ends) == 0) & (ends < entered.max())
    return int(ends[is_dead_end][0]) if is_dead_end.any() else None


def piercing(first: Cells, last: Cells, ends: Cells) -> Cells:
    """The fewest of the innermost intervals of which every row holds one, by their places."""
    lowest, highest = np.searchsorted(ends, first), np.searchsorted(ends, last, "right") - 1
    order, chosen = np.argsort(highest), [-1]
    for low, high in zip(lowest[order].tolist(), highest[order].tolist(), strict=True):
        if chosen[-1] < low:
            chosen.append(high)
    return np.array(chosen[1:])
