"""Points sorted into cells, on the host or, if they are bulky, on the device."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .bulk import Bulk, is_bulky, taken, where_true
from .matching import RowIndex
from .sorting import ascending
from .switch import XpArray, in_batches, native, xp

_PILOT_POINTS = 2**13
"""The cells' width is chosen from a sample of this many points."""
_WIDTH_BISECTIONS = 12
"""Steps of the search for that width, each of which halves the range of its logarithm."""
_CELL_NUMBER_BITS = 60
"""A cell's places along all the axes share this many bits of one int64."""
_WIDTH_RATIO = 1.5
"""Between one grid and the next, if points have widths of their own. With more, most points lie in
needlessly small cells; with less, more grids cover the same ground."""
_RUN = 2**10
"""A device reduces a cell in runs of this many points, since a scatter that must repeat exactly is
far slower. Each cell pads its last run."""
_RUNS_PER_CALL = 2**12
"""Enough to fill a device, and few enough that a table of polynomials at them fits its memory."""


class Cells(NamedTuple):
    order: Int[XpArray, " N"]
    """Of the points, cell by cell."""
    sizes: Int[np.ndarray, " cells"]
    of_points: Int[Array, " N"] | None = None
    """The number of each point's cell, if the order is on the device."""

    @property
    def starts(self) -> Int[np.ndarray, " cells"]:
        return np.cumsum(self.sizes) - self.sizes

    def firsts(self) -> Int[np.ndarray, " cells"]:
        """One point from each."""
        return taken(self.order, self.starts)

    def nodes(self, most: int) -> int:
        """How many points remain if each cell keeps at most so many."""
        return int(np.minimum(self.sizes, most).sum())

    def numbers(self, length: int) -> Int[XpArray, " length"]:
        """Of each point's cell, and zero for any padding."""
        if self.of_points is not None:
            return self.of_points
        numbers = np.zeros(length, np.int32)
        numbers[self.order] = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        return numbers

    def apart(self, chosen: Bool[XpArray, " N"]) -> "Cells":
        """With a cell of its own for each chosen point."""
        if self.of_points is not None:
            numbers, has_changed = _renumbered(self.of_points, chosen)
            return _numbered(numbers) if has_changed else self
        moved = np.asarray(chosen)[self.order]
        left = self.sizes - np.add.reduceat(moved, self.starts, dtype=int)
        order = np.append(self.order[~moved], self.order[moved])
        return Cells(order, np.append(left, np.ones(moved.sum(), int)))

    def corners(self, values: Float[XpArray, "N d"]) -> Float[np.ndarray, "cells 2 d"]:
        """The least and the greatest of each cell's values."""
        if self.of_points is None:
            least = greatest = np.asarray(values).take(self.order, axis=0)
            starts = self.starts
        else:
            ends = functools.partial(_ends_of_runs, values, self.order)
            found, starts = in_runs(ends, self.starts, self.sizes, np.zeros((len(self.sizes), 0)))
            least, greatest = found.swapaxes(0, 1)
        return np.stack(
            [np.minimum.reduceat(least, starts), np.maximum.reduceat(greatest, starts)], 1
        )


def ranges(starts: Int[np.ndarray, " k"], sizes: Int[np.ndarray, " k"]) -> Int[np.ndarray, " m"]:
    """So many numbers from each start in turn."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def in_runs(
    kernel: Callable[[Float[Array, "runs 2+e"]], Array],
    starts: Int[np.ndarray, " k"],
    sizes: Int[np.ndarray, " k"],
    details: Float[np.ndarray, "k e"],
) -> tuple[XpArray, Int[np.ndarray, " k"]]:
    """The kernel's result for each run of some cells, and where each cell's runs begin.

    It is given a run's first place in the order, its cell's last place, and its cell's details.
    """
    counts = -(-sizes // _RUN)
    runs = np.column_stack([starts, starts + sizes - 1, details]).repeat(counts, axis=0)
    runs[:, 0] += _RUN * ranges(0 * counts, counts)
    return in_batches(kernel, runs, _RUNS_PER_CALL, _RUNS_PER_CALL), np.cumsum(counts) - counts


def members(
    order: Int[Array, " N"], runs: Float[Array, "runs 2+e"]
) -> tuple[Int[Array, "runs m"], Bool[Array, "runs m"]]:
    """The points in each run, and which of them count. Its cell's last point is the padding."""
    first, last = runs[:, :2].astype(int).T[..., None]
    places = first + jnp.arange(_RUN)
    return order[jnp.minimum(places, last)], places <= last


@Bulk
def _ends_of_runs(values: Array, order: Array, runs: Array) -> Float[Array, "runs 2 d"]:
    table = values[members(order, runs)[0]]
    return jnp.stack([table.min(axis=1), table.max(axis=1)], axis=1)


@Bulk
def _renumbered(
    numbers: Int[Array, " N"], chosen: Bool[Array, " N"]
) -> tuple[Int[Array, " N"], Bool[Array, ""]]:
    return jnp.where(chosen, len(numbers) + jnp.arange(len(numbers)), numbers), chosen.any()


@Bulk
def _survey(points: Float[XpArray, "dim N"]) -> tuple[XpArray, XpArray, XpArray]:
    return points.min(axis=1), points.max(axis=1), points[:, :_PILOT_POINTS]


@Bulk
def _on_grid(points: Float[XpArray, "dim N"], low: XpArray, width: float) -> Int[XpArray, " N"]:
    most = 2 ** (_CELL_NUMBER_BITS // len(points))
    digits = [((x - x0) / width).astype(xp.int64) for x, x0 in zip(points, low, strict=True)]
    return functools.reduce(lambda number, digit: number * most + digit, digits)


def cells_of(points: Float[XpArray, "dim N"], nodes: int, most: int) -> Cells:
    """Those of the finest even grid that leaves about so many nodes, if each cell keeps at `most`
    so many. The points must be shuffled."""
    (dim, total), (low, high, pilot) = points.shape, native(_survey(points))
    extent = (high - low).max()
    bounds = [2 * extent / 2 ** (_CELL_NUMBER_BITS // dim), 2 * extent]
    for _ in range(_WIDTH_BISECTIONS):
        width = (bounds[0] * bounds[1]) ** 0.5
        seen = np.unique_counts(_on_grid(pilot, low, width)).counts * total / pilot.shape[1]
        bounds[int(np.minimum(seen, most).sum() <= nodes)] = width
    return _numbered(_on_grid(points, low, bounds[1]))


def cells_within(places: Float[np.ndarray, "N d"], widths: Float[np.ndarray, "N d"]) -> Cells:
    """Each point's cell is at most its own widths across. Those of like widths share a grid."""
    least = widths.min(axis=0)
    levels = np.floor(np.log(widths / least) / np.log(_WIDTH_RATIO))
    digits = np.floor(places / (least * _WIDTH_RATIO**levels))
    return _numbered(RowIndex(np.hstack([levels, digits])).firsts)


@Bulk
def _sorted(cell: Int[Array, " N"]) -> tuple[Int[Array, " N"], Bool[Array, " N"], Int[Array, " N"]]:
    """The order, where in it each cell starts, and the number of each point's cell."""
    # XLA has a radix sort for unsigned keys, and only a far slower one for others.
    cell, order = jax.lax.sort_key_val(
        cell.astype(jnp.uint64), jnp.arange(len(cell), dtype=jnp.uint32)
    )
    is_first = jnp.append(True, cell[1:] != cell[:-1])
    numbers = jnp.cumsum(is_first, dtype=jnp.int32) - 1
    return order, is_first, jnp.zeros_like(numbers).at[order].set(numbers, unique_indices=True)


def _numbered(cell: Int[XpArray, " N"]) -> Cells:
    if is_bulky(cell):
        order, is_first, numbers = _sorted(cell)
        return Cells(order, np.diff(where_true(is_first), append=len(cell)), numbers)
    order = ascending(cell)
    edges = np.flatnonzero(np.diff(cell[order])) + 1
    return Cells(order, np.diff(edges, prepend=0, append=len(cell)))
