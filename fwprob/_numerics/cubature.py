"""A few of many points, weighted so that any smooth function has nearly the same sum.

The points are cut into cells. Each cell keeps as many of its own points as there are polynomials of
some degree, with positive weights under which those polynomials' sums are exact. That such weights
exist is Tchakaloff's theorem, and non-negative least squares finds them.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float, Int

from .matching import RowIndex
from .sorting import ascending

DEGREES = {1: 7, 2: 6, 3: 4}
"""By dimension. A higher degree gains more than smaller cells do, but its weights take longer."""
_PILOT_POINTS = 2**13
"""The cells' width is chosen from a sample of this many points."""
_WIDTH_BISECTIONS = 12
"""Steps of the search for that width, each of which halves the range of its logarithm."""
_CELL_NUMBER_BITS = 60
"""A cell's places along all the axes share this many bits of one int64."""
_WIDTH_RATIO = 1.5
"""Between one grid and the next, if points have widths of their own. With more, most points lie in
needlessly small cells; with less, more grids cover the same ground."""
_LARGEST_CELL = 2**16
"""A cell of more points than this is fitted in parts, to bound the memory."""
_CANDIDATES_PER_POLYNOMIAL = 5
"""A fit starts from this many points for each polynomial, and each round adds as many."""
_MOST_ROUNDS = 8
"""A cell whose moments are still unmatched after this many fits keeps all of its points."""
_MOST_MISFIT = 1e-11
"""The misfit allowed in the means of polynomials of size 1."""


class Cells(NamedTuple):
    order: Int[np.ndarray, " N"]
    """Of the points, cell by cell."""
    sizes: Int[np.ndarray, " cells"]

    @property
    def starts(self) -> Int[np.ndarray, " cells"]:
        return np.cumsum(self.sizes) - self.sizes

    def nodes(self, dim: int) -> int:
        """About how many points a cubature keeps."""
        return int(np.minimum(self.sizes, nodes_per_cell(dim)).sum())

    def apart(self, chosen: Bool[np.ndarray, " N"]) -> "Cells":
        """With a cell of its own for each chosen point."""
        moved = chosen[self.order]
        left = self.sizes - np.add.reduceat(moved, self.starts, dtype=int)
        order = np.append(self.order[~moved], self.order[moved])
        return Cells(order, np.append(left, np.ones(moved.sum(), int)))


@functools.cache
def _exponents(dim: int) -> Int[np.ndarray, "dim polynomials"]:
    every = itertools.product(range(DEGREES[dim] + 1), repeat=dim)
    return np.array([powers for powers in every if sum(powers) <= DEGREES[dim]]).T


def nodes_per_cell(dim: int) -> int:
    return _exponents(dim).shape[1]


def cells_of(points: Float[np.ndarray, "dim N"], nodes: int) -> Cells:
    """Those of the finest even grid that keeps about so many nodes. The points must be shuffled."""
    (dim, total), low = points.shape, points.min(axis=1, keepdims=True)
    extent, most = (points.max(axis=1) - low[:, 0]).max(), 2 ** (_CELL_NUMBER_BITS // dim)

    def numbers(points: np.ndarray, width: float) -> np.ndarray:
        digits = [((x - x0) / width).astype(np.int64) for x, x0 in zip(points, low, strict=True)]
        return functools.reduce(lambda number, digit: number * most + digit, digits)

    pilot, bounds = points[:, :_PILOT_POINTS], [2 * extent / most, 2 * extent]
    for _ in range(_WIDTH_BISECTIONS):
        width = (bounds[0] * bounds[1]) ** 0.5
        seen = np.unique_counts(numbers(pilot, width)).counts * total / pilot.shape[1]
        bounds[int(np.minimum(seen, nodes_per_cell(dim)).sum() <= nodes)] = width
    return _numbered(numbers(points, bounds[1]))


def cells_within(places: Float[np.ndarray, "N d"], widths: Float[np.ndarray, "N d"]) -> Cells:
    """Each point's cell is at most its own widths across. Those of like widths share a grid."""
    least = widths.min(axis=0)
    levels = np.floor(np.log(widths / least) / np.log(_WIDTH_RATIO))
    digits = np.floor(places / (least * _WIDTH_RATIO**levels))
    return _numbered(RowIndex(np.hstack([levels, digits])).firsts)


def _numbered(cell: Int[np.ndarray, " N"]) -> Cells:
    order = ascending(cell)
    edges = np.flatnonzero(np.diff(cell[order])) + 1
    return Cells(order, np.diff(edges, prepend=0, append=len(cell)))


def cubature(
    points: Float[np.ndarray, "dim N"], cells: Cells
) -> tuple[Int[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Which points to keep, and for how many each stands."""
    is_small = cells.sizes <= nodes_per_cell(len(points))
    kept = [cells.order[np.repeat(is_small, cells.sizes)]]
    counts = [np.ones(len(kept[0]))]
    for start, size in zip(cells.starts[~is_small], cells.sizes[~is_small], strict=True):
        for first in range(start, start + size, _LARGEST_CELL):
            members = cells.order[first : min(first + _LARGEST_CELL, start + size)]
            chosen, shares = _matching_moments(points.take(members, axis=1))
            kept.append(members[chosen])
            counts.append(shares * len(members))
    return np.concatenate(kept), np.concatenate(counts)


def _matching_moments(points: Float[np.ndarray, "dim n"]) -> tuple[np.ndarray, np.ndarray]:
    """Some of the points and their shares; or all, if no match is found."""
    table, n = _polynomials(points), points.shape[1]
    means, most = table.mean(axis=1), min(_CANDIDATES_PER_POLYNOMIAL * len(table), n)
    chosen = np.arange(most) * n // most
    for _ in range(_MOST_ROUNDS):
        try:
            shares, misfit = scipy.optimize.nnls(table[:, chosen], means, maxiter=8 * most)
        except RuntimeError:
            break
        chosen, shares = chosen[shares > 0], shares[shares > 0]
        if misfit <= _MOST_MISFIT:
            return chosen, shares
        gains = (means - table[:, chosen] @ shares) @ table
        chosen = np.union1d(chosen, np.argpartition(-gains, most - 1)[:most])
    return np.arange(n), np.full(n, 1 / n)


def _polynomials(points: Float[np.ndarray, "dim n"]) -> Float[np.ndarray, "polynomials n"]:
    """Products of Chebyshev's, on the box around the points."""
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    scaled = (2 * points - (low + high)) / (high - low + (high == low))
    by_axis = np.polynomial.chebyshev.chebvander(scaled, DEGREES[len(points)]).swapaxes(1, 2)
    return functools.reduce(np.multiply, map(lambda x, e: x[e], by_axis, _exponents(len(points))))
