"""Turning a design's weights into whole numbers of runs."""

from collections.abc import Callable

import numpy as np


def apportion(weights: np.ndarray, runs: int) -> np.ndarray:
    """Pukelsheim and Rieder's efficient rounding, which maximises the least countᵢ / weightᵢ."""
    counts = np.ceil((runs - len(weights) / 2) * weights).astype(int)
    while counts.sum() < runs:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > runs:
        counts[np.argmax((counts - 1) / weights)] -= 1
    return counts


def round_weights(
    weights: np.ndarray, runs: int, values: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, float]:
    """Counts that sum to `runs`, and their criterion. `values` scores each row of counts.

    Efficient rounding gives every point a run, which is impossible when there are more points than
    runs, and wasteful when a point has next to no weight. So points are dropped, the least missed
    first, while they must be or while that helps.
    """

    def rounded(kept: np.ndarray) -> np.ndarray:
        counts = np.zeros(len(weights), int)
        counts[kept] = apportion(weights[kept] / weights[kept].sum(), max(runs, kept.sum()))
        return counts

    index, kept = np.arange(len(weights)), weights > 0
    counts = rounded(kept)
    value = values(counts[None])[0]
    while kept.sum() > 1:
        # Every candidate has a row, so that the scoring function sees one shape.
        options = np.array([rounded(kept & (index != i)) if kept[i] else counts for i in index])
        scores = np.where(kept, values(options), np.inf)
        best = index[kept][np.argmin(scores[kept])]
        if kept.sum() <= runs and not scores[best] + 1e-12 * abs(scores[best]) < value:
            break
        kept[best], counts, value = False, options[best], scores[best]
    return counts, float(value)
