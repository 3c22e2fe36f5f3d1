"""Which points some closed rings enclose, and which of their edges is nearest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.switch import XpArray, constant, in_batches, is_eager, padded, xp

_MOST_PAIRS = 2**21
"""Of a point and an edge, in one pass, as a bound on memory."""
_WORTH_PRUNING = 2**12
"""Fewer pairs are all tried in less time than it takes to rule some out."""
_SLACK = 1 + 1e-9
"""On a bound of a squared distance, so that rounding does not rule out the run that gave it."""


class Edges(NamedTuple):
    """Eagerly, a point is compared only with the runs whose boxes allow it to matter. A trace
    compares it with every edge, in a program whose length does not depend on their number."""

    runs: Float[Array, "r k 2 2"]
    """Of consecutive edges. The last is filled up with edges of no length."""
    lower: Float[Array, "r 2"]
    upper: Float[Array, "r 2"]

    @classmethod
    def in_runs(cls, edges: Float[np.ndarray, "m 2 2"], size: int) -> "Edges":
        runs = padded(edges, -(-len(edges) // size) * size, edges[-1, 1]).reshape(-1, size, 2, 2)
        return cls(runs, runs.min(axis=(1, 2)), runs.max(axis=(1, 2)))

    @property
    def listed(self) -> Float[Array, "m 2 2"]:
        return xp.asarray(self.runs).reshape(-1, 2, 2)

    def encloses(self, points: Float[Array, "n 2"]) -> Bool[Array, " n"]:
        """A point on an edge may count as either."""
        still, points = constant((self, points))

        def of_some(points: Float[Array, "b 2"]) -> Bool[Array, " b"]:
            if not self._prunes(points):
                return _crosses(points[:, None], still.listed).sum(axis=1) % 2 == 1
            (x, y), (_, bottom), (right, top) = points.T[..., None], self.lower.T, self.upper.T
            rows, runs = np.nonzero((y >= bottom) & (y <= top) & (x <= right))
            crossings = _crosses(points[rows, None], self.runs[runs]).sum(axis=1)
            return np.bincount(rows, crossings, len(points)) % 2 == 1  # pyright: ignore

        return in_batches(of_some, points, *self._batches(points))

    def nearest(self, points: Float[Array, "n 2"], unit: Float[Array, " 2"]) -> XpArray:
        """The ends of the nearest edge to each point, in the metric of `unit`."""
        still, points, unit = constant((self, points, unit))

        def of_some(points: Float[Array, "b 2"]) -> Int[XpArray, " b"]:
            if not self._prunes(points):
                return _squares(points[:, None], still.listed, unit).argmin(axis=1)
            least = most = 0
            for k, x in enumerate(points.T[..., None]):
                gaps = np.maximum(np.maximum(self.lower[:, k] - x, x - self.upper[:, k]), 0)
                least = least + (gaps / unit[k]) ** 2
                most = most + ((self.runs[:, 0, 0, k] - x) / unit[k]) ** 2
            rows, runs = np.nonzero(~(least > _SLACK * np.min(most, axis=1, keepdims=True)))
            squares = _squares(points[rows, None], self.runs[runs], unit)
            order = np.lexsort((squares.min(axis=1), rows))
            best = order[np.searchsorted(rows, np.arange(len(points)))]
            return runs[best] * self.runs.shape[1] + squares[best].argmin(axis=1)

        return self.listed[in_batches(of_some, points, *self._batches(points))]

    def _prunes(self, points: Float[Array, "n 2"]) -> bool:
        return is_eager() and len(points) * len(self.listed) >= _WORTH_PRUNING

    def _batches(self, points: Float[Array, "n 2"]) -> tuple[int, int]:
        """Of nearly equal size, so that little padding is needed."""
        most, total = max(_MOST_PAIRS // len(self.listed), 1), max(len(points), 1)
        return -(-total // -(-total // most)), most


def _offsets(points: Float[Array, "... 2"], edges: Float[Array, "... 2 2"]) -> list[XpArray]:
    """Each point and each edge's end, from the edge's start. No array has a short last axis."""
    return [x[..., k] - edges[..., 0, k] for x in (points, edges[..., 1, :]) for k in (0, 1)]


def _crosses(points: Float[Array, "... 2"], edges: Float[Array, "... 2 2"]) -> Bool[Array, "..."]:
    """Whether the ray from each point to the right meets each edge."""
    x, y, run, rise = _offsets(points, edges)
    spans = (edges[..., 0, 1] > points[..., 1]) != (edges[..., 1, 1] > points[..., 1])
    return spans & (x < y * (run / (rise + (rise == 0))))


def _squares(
    points: Float[Array, "... 2"], edges: Float[Array, "... 2 2"], unit: Float[Array, " 2"]
) -> Float[Array, "..."]:
    x, y, run, rise = (v / unit[k % 2] for k, v in enumerate(_offsets(points, edges)))
    length = run**2 + rise**2
    share = xp.clip((x * run + y * rise) / (length + (length == 0)), 0, 1)
    return xp.where(length == 0, np.inf, (x - share * run) ** 2 + (y - share * rise) ** 2)


def foot(
    points: Float[Array, "n 2"], edges: Float[Array, "n 2 2"], unit: Float[Array, " 2"]
) -> tuple[Float[Array, "n 2"], Float[Array, "n 2"]]:
    """The nearest point of each edge, and the gradient of its share of the way along the edge."""
    start, end = edges[:, 0], edges[:, 1]
    way = (end - start) / unit
    length = (way**2).sum(axis=1, keepdims=True)
    slope = way / unit / (length + (length == 0))
    share = ((points - start) * slope).sum(axis=1, keepdims=True)
    between = start + share * (end - start)
    feet = xp.where(share < 0, start, xp.where(share >= 1, end, between))
    return feet, slope * ((share >= 0) & (share < 1))
