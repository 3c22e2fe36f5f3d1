"""A few of many points, weighted so that any smooth function has nearly the same sum.

The points are cut into cells. Each cell keeps as many of its own points as there are polynomials of
some degree, with positive weights under which those polynomials' sums are exact. That such weights
exist is Tchakaloff's theorem, and non-negative least squares finds them.
"""

import functools
import itertools

import numpy as np
import scipy.optimize
from jaxtyping import Array, Float, Int

from .bulk import ROWS_PER_FETCH, Bulk, is_bulky
from .cells import Cells, in_runs, members, ranges
from .switch import XpArray, in_batches, xp

DEGREES = {1: 7, 2: 6, 3: 4}
"""By dimension. A higher degree gains more than smaller cells do, but its weights take longer."""
_LARGEST_CELL = 2**16
"""A cell of more points than this is fitted in parts, to bound the memory."""
_CANDIDATES_PER_POLYNOMIAL = 5
"""A fit starts from this many points for each polynomial, and each round adds as many."""
_MOST_ROUNDS = 8
"""A cell whose moments are still unmatched after this many fits keeps all of its points."""
_MOST_MISFIT = 1e-11
"""The misfit allowed in the means of polynomials of size 1."""
_FETCHED_PER_POLYNOMIAL = 64
"""Of the points of a cell on the device. With fewer, the cell's moments are often beyond them."""

_Nodes = tuple[Int[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]


@functools.cache
def _exponents(dim: int) -> Int[np.ndarray, "dim polynomials"]:
    every = itertools.product(range(DEGREES[dim] + 1), repeat=dim)
    return np.array([powers for powers in every if sum(powers) <= DEGREES[dim]]).T


def nodes_per_cell(dim: int) -> int:
    return _exponents(dim).shape[1]


def cubature(points: Float[XpArray, "dim N"], cells: Cells) -> _Nodes:
    """Which points to keep, and for how many each stands."""
    if is_bulky(cells.order):
        return _from_the_device(points, cells)
    points, is_small = np.asarray(points), cells.sizes <= nodes_per_cell(len(points))
    kept = [cells.order[np.repeat(is_small, cells.sizes)]]
    counts = [np.ones(len(kept[0]))]
    for start, size in zip(cells.starts[~is_small], cells.sizes[~is_small], strict=True):
        for first in range(start, start + size, _LARGEST_CELL):
            rows = cells.order[first : min(first + _LARGEST_CELL, start + size)]
            some, n = points.take(rows, axis=1), len(rows)
            table = _polynomials(some, some.min(axis=1), some.max(axis=1))
            chosen, shares = _matching(table, table.mean(axis=1)) or (np.arange(n), np.ones(n) / n)
            kept.append(rows[chosen])
            counts.append(shares * n)
    return np.concatenate(kept), np.concatenate(counts)


def _from_the_device(points: Float[Array, "dim N"], cells: Cells) -> _Nodes:
    """The device sums a large cell's moments, and the host matches them with a few of its points.
    Only a small cell, or one that those cannot match, is fetched whole."""

    def fetched(starts: np.ndarray, sizes: np.ndarray) -> tuple[XpArray, XpArray]:
        fetch = functools.partial(_at_places, points, cells.order)
        return in_batches(fetch, ranges(starts, sizes), ROWS_PER_FETCH, ROWS_PER_FETCH)

    few, found = _FETCHED_PER_POLYNOMIAL * nodes_per_cell(len(points)), []
    is_left = cells.sizes <= few
    if len(large := np.flatnonzero(~is_left)):
        starts, sizes = cells.starts[large], cells.sizes[large]
        rows, some = fetched(starts, np.full(len(large), few))
        rows, some = rows.reshape(-1, few), some.reshape(len(large), few, -1).mT
        low, high = some.min(axis=2), some.max(axis=2)
        sums = functools.partial(_sums_of_runs, points, cells.order)
        means = np.add.reduceat(*in_runs(sums, starts, sizes, np.hstack([low, high])))
        for k, cell in enumerate(large):
            match = _matching(_polynomials(some[k], low[k], high[k]), means[k] / sizes[k])
            is_left[cell] = match is None
            found += [(rows[k, match[0]], match[1] * sizes[k])] if match else []
    if is_left.any():
        rows, some = fetched(cells.starts[is_left], sizes := cells.sizes[is_left])
        kept, counts = cubature(some.T.copy(), Cells(np.arange(len(rows)), sizes))
        found.append((rows[kept], counts))
    kept, counts = map(np.concatenate, zip(*found, strict=True))
    return kept.astype(int), counts


@Bulk
def _at_places(points: Array, order: Array, places: Array) -> tuple[Array, Float[Array, "m dim"]]:
    return order[places], points[:, order[places]].T


@Bulk
def _sums_of_runs(points: Array, order: Array, runs: Array) -> Float[Array, "runs polynomials"]:
    (rows, counts), (low, high) = members(order, runs), xp.split(runs[:, 2:].T, 2)
    return xp.where(counts, _polynomials(points[:, rows], low, high), 0).sum(axis=2).T


def _matching(table: Float[np.ndarray, "polynomials n"], means: np.ndarray) -> _Nodes | None:
    """Some of the columns, and shares under which they have those means."""
    if not np.isfinite(means).all():
        return None
    most = min(_CANDIDATES_PER_POLYNOMIAL * len(table), n := table.shape[1])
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
    return None


def _polynomials(
    points: Float[XpArray, "dim ... n"], low: XpArray, high: XpArray
) -> Float[XpArray, "polynomials ... n"]:
    """Products of Chebyshev's, on the box with those corners."""
    low, high = low[..., None], high[..., None]
    scaled = (2 * points - (low + high)) / (high - low + (high == low))
    by_degree, twice = [xp.ones_like(scaled), scaled], 2 * scaled
    while len(by_degree) <= DEGREES[len(points)]:
        by_degree.append(twice * by_degree[-1] - by_degree[-2])
    by_axis = xp.array(by_degree).swapaxes(0, 1)
    return functools.reduce(xp.multiply, map(lambda x, e: x[e], by_axis, _exponents(len(points))))
