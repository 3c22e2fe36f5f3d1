"""A few weighted rows that stand in for many, in any `Composite` whose rows hold few numbers."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._inputs import on_device
from .._numerics.bulk import Bulk, is_bulky, taken
from .._numerics.cells import Cells, cells_of, cells_within
from .._numerics.cubature import DEGREES, cubature, nodes_per_cell
from .._numerics.distances import nearest
from .._numerics.kernels import Kernel
from .._numerics.matching import RowIndex
from .._numerics.precision import eps, finite_or_zero, nan_to_inf, tiny
from .._numerics.sizes import power_of_two
from .._numerics.switch import XpArray, native, padded, xp
from .base import Atoms
from .blocks import num_rows
from .row_layout import SMALLEST_SUBSAMPLE, RowLayout, selected
from .row_mean import RowMean

_FIRST_NODES_BY_COLUMNS = {1: 448, 2: 3600, 3: 7200}
"""The nodes first tried, by the number of columns that vary, which with the rows kept whole nearly
fill a padded size."""
_MULTIVARIATE_NODE_FACTOR = 2
"""The factor on the nodes if the domain has several axes, since the atoms are then many, and a pass
over all the rows is that much costlier."""
_TYPICAL_ROWS = 100_000
"""From this many rows the nodes grow as their square root, since the passes spared cost more."""
_TYPICAL_ROWS_ON_A_DEVICE = 10_000_000
"""The same for bulky rows, since a pass is a hundred times quicker there, and a cubature is not."""
_LEAST_COMPRESSION = 4
"""A summary is worthwhile only if it has this many times fewer rows."""
_LEAST_SHARE_OF_NODES = 1 / 4
"""With a smaller share of the first nodes, cells are so wide that most rows would be kept whole."""
_ROWS_CHECKED_FOR_REPEATS = 512
"""The rows that are checked first: if the distinct rows are few, some of this many repeat."""
_GREATEST_FALL = 1.0
"""A row whose log-likelihood falls further than this across its cell is kept whole."""
_CURVATURE_STEP = 1 / 64
"""The difference step for the curvature at a row's hint, as a share of the way across its cell."""
_GREATEST_QUADRATIC_FALL = 4.0
"""The fall across a cell that the curvature at a row's hint may imply, which is generous since a
heavy-tailed row has its greatest curvature at its peak."""
_FALL_ACROSS_OWN_CELL = 1.2
"""From corner to corner of a cell cut to suit its rows. Few of them lie in a corner, so this may
exceed the greatest fall, which is still checked."""
_MANY_DECADES = 1e3
"""A lone column of positive numbers that spans this ratio may be better cut by its logarithm."""
_PILOT_ROWS = 1024
"""How many rows the coordinates of the cells are fitted to."""
_PILOT_NEIGHBOURS = 4
"""How many of its nearest neighbours each pilot row is compared with."""
_LEAST_STRETCH = 1e-2
"""The floor on a column's stretch, relative to the greatest, so that a column which seems not to
matter is still cut now and then."""


class Summary(NamedTuple):
    """With `layout.hints`, every row's term is known to be smooth across its cell."""

    layout: RowLayout
    factors: Float[Array, " rows"]
    landmarks: Float[np.ndarray, "m d"] | None = None
    """One hint from each cell. A row that is too sharp for that has a cell of its own."""

    def of(self, J: RowMean) -> RowMean:
        rows, used, _ = self.layout
        return dataclasses.replace(J, rows=rows, factors=self.factors, used=used)


def without_repeats(J: RowMean) -> RowMean | None:
    """The same objective on its distinct rows, if those are few, as they are for counts."""
    total, checked = int(J.used), _ROWS_CHECKED_FOR_REPEATS
    if total < _LEAST_COMPRESSION * checked:
        return None
    if _firsts(taken(J.rows, np.arange(checked)), checked) is None:
        return None
    if (firsts := _firsts(J.rows, total)) is None:
        return None
    kept, counts = np.unique_counts(firsts)
    is_few = len(kept) <= min(total // _LEAST_COMPRESSION, SMALLEST_SUBSAMPLE)
    return _weighted(J, None, kept, counts).of(J) if is_few else None


def _firsts(rows: PyTree, size: int) -> Int[np.ndarray, " size"] | None:
    """For each of so many rows, the first that equals it; or None, if no row repeats."""
    if not (columns := _columns(rows, size)):
        return None
    firsts = RowIndex(np.column_stack(columns)).firsts
    is_exact = all((column == column[firsts]).all() for column in columns)  # Hashes may collide.
    return firsts if is_exact and (firsts != np.arange(size)).any() else None


def summarise(J: RowMean, hints: Float[Array, "rows d"] | None, probes: Atoms) -> Summary | None:
    """The rows must be shuffled, and `probes` are typical points. Any `hints` are one for each row
    of a likelihood."""
    total, pilot = int(J.used), taken(J.rows, np.arange(_PILOT_ROWS))
    columns = np.array(_columns(pilot, _PILOT_ROWS), float)
    if not len(columns) or np.count_nonzero(np.ptp(columns, axis=1)) > max(DEGREES):
        return None
    ends = native(_ends(J.rows, size=total))
    dim = len(varying := np.flatnonzero(ends[0] != ends[1]))
    if dim not in DEGREES or not np.isfinite(ends := ends[:, varying]).all():
        return None
    typical = _TYPICAL_ROWS_ON_A_DEVICE if is_bulky(J.rows) else _TYPICAL_ROWS
    nodes = int(_FIRST_NODES_BY_COLUMNS[dim] * max(total / typical, 1) ** 0.5)
    nodes *= _MULTIVARIATE_NODE_FACTOR if probes.shape[1] > 1 else 1
    affordable = total // (
        _LEAST_COMPRESSION + 1
    )  # With some room for the rows that are kept whole.
    if affordable < _LEAST_SHARE_OF_NODES * nodes:
        return None
    nodes = min(nodes, affordable)
    stretch, logs = np.ones(1), (False,)
    if dim > 1 or 0 < _MANY_DECADES * ends[0, 0] < ends[1, 0]:
        stretch, logs = _fitted_coordinates(J, pilot, columns[varying].T, ends, probes)
    points = _coordinates(J.rows, stretch, size=total, chosen=tuple(varying.tolist()), logs=logs)
    cells = _even_cells(J, hints, points, nodes)
    # On a line the atoms are few, and a second attempt costs more than it spares.
    if cells is None and hints is not None and hints.shape[1] > 1:
        cells = _suited_cells(J, hints, len(points))
    if cells is None:
        return None
    kept, counts = cubature(points, cells)
    if _LEAST_COMPRESSION * len(kept) > total:
        return None
    landmarks = None if hints is None else native(taken(hints, cells.firsts()))
    return _weighted(J, hints, kept, counts)._replace(landmarks=landmarks)


def _even_cells(J: RowMean, hints: Array | None, points: XpArray, nodes: int) -> Cells | None:
    """Of one grid, refined until few rows are too sharp for it, if that is affordable."""
    most = nodes_per_cell(len(points))
    while _LEAST_COMPRESSION * nodes <= points.shape[1]:
        cells = cells_of(points, nodes, most)
        # Long tails take more nodes than a sample of the rows shows, and a finer grid only adds.
        if _LEAST_COMPRESSION * (needed := cells.nodes(most)) > points.shape[1]:
            return None
        if hints is not None:
            cells = cells.apart(_is_sharp(J, hints, cells))
        if cells.nodes(most) <= nodes + max(nodes, needed):
            return cells
        nodes *= 2
    return None


def _suited_cells(J: RowMean, hints: Array, columns: int) -> Cells | None:
    """Around the hints, and as wide as each row's likelihood allows, if that is affordable.

    Where those widths differ, one grid that is fine enough for the narrowest has far more cells.
    """
    places = np.asarray(hints, float)[: int(J.used)]
    spread = places.std(axis=0) + (np.ptp(places, axis=0) == 0)
    steps, fall = _CURVATURE_STEP * spread, _FALL_ACROSS_OWN_CELL / len(spread)
    differences = nan_to_inf(native(_second_differences(J, hints, xp.diag(steps))))[: len(places)]
    widths = steps * np.sqrt(2 * fall / (differences + tiny()))
    cells = cells_within(places, np.clip(widths, eps() * spread, spread))
    cells = cells.apart(_is_sharp(J, hints, cells))
    nodes = cells.nodes(nodes_per_cell(columns))
    return cells if _LEAST_COMPRESSION * nodes <= len(places) else None


@Kernel
def _second_differences(J: RowMean, hints: Array, steps: Atoms) -> Float[Array, "rows d"]:
    """The size of that of each row's log-likelihood, from its hint along each step."""

    def along(step: Array, row: PyTree, hint: Array) -> Array:
        own, near, further = (J.terms.log_feature(hint + k * step, row) for k in range(3))
        return abs(own - 2 * near + further).max()

    return jax.vmap(jax.vmap(along, (0, None, None)), (None, 0, 0))(steps, J.rows, hints)


def _columns(rows: PyTree, size: int) -> list[XpArray]:
    """Each number of the first so many rows. There are none if the rows hold anything else."""
    leaves = jax.tree.leaves(rows)
    if not all(getattr(leaf.dtype, "kind", "O") in "biuf" for leaf in leaves):
        return []
    return [column for leaf in leaves for column in xp.asarray(leaf)[:size].reshape(size, -1).T]


@Bulk
def _ends(rows: PyTree, *, size: int) -> Float[XpArray, "2 columns"]:
    return xp.array([(column.min(), column.max()) for column in _columns(rows, size)], float).T


@Bulk
def _coordinates(
    rows: PyTree, stretch: XpArray, *, size: int, chosen: tuple[int, ...], logs: tuple[bool, ...]
) -> Float[XpArray, "dim N"]:
    """The chosen columns or their logarithms, stretched."""
    every = _columns(rows, size)
    columns = [xp.asarray(every[k], float) for k in chosen]
    points = xp.array([xp.log(x) if log else x for x, log in zip(columns, logs, strict=True)])
    points *= stretch[:, None]
    return points


def _weighted(
    J: RowMean, hints: Float[Array, "rows d"] | None, kept: np.ndarray, counts: np.ndarray
) -> Summary:
    order = np.argsort(kept)  # As shuffled as the rows were.
    layout = selected(J.rows, hints, kept[order])
    factors = np.resize(counts[order] * len(kept) / int(J.used), num_rows(layout.rows))
    return Summary(layout, on_device(factors))


@Kernel
def _terms(J: RowMean, rows: PyTree, atoms: Atoms) -> Float[Array, "rows n"]:
    """Each row's own h, at the atoms of an even measure."""

    def of_row(row: PyTree) -> Array:
        alone = J.on_rows(jax.tree.map(lambda x: x[None], row), None)
        return alone.gradient(atoms, jnp.full(len(atoms), 1 / len(atoms)))[0].h

    return jax.vmap(of_row)(rows)


def _fitted_coordinates(
    J: RowMean, rows: PyTree, pilot: np.ndarray, ends: Float[np.ndarray, "2 dim"], probes: Atoms
) -> tuple[Float[np.ndarray, " dim"], tuple[bool, ...]]:
    """How far to stretch each column, or its logarithm, so that the terms vary alike along all.

    `pilot` has those columns of a few `rows`. Only speed depends on the result.
    """
    terms = finite_or_zero(native(_terms(J.on_rows(None, None), rows, probes)))
    ranks: XpArray = 1.0 * np.column_stack([np.searchsorted(np.sort(x), x) for x in pilot.T])
    neighbours = nearest(ranks, ranks, 1 + _PILOT_NEIGHBOURS)[:, 1:]
    changes = ((terms[neighbours] - terms[:, None]) ** 2).sum(axis=2).ravel()

    def fitted(logs: tuple[bool, ...]) -> tuple[float, np.ndarray, tuple[bool, ...]]:
        x, extremes = (np.where(logs, np.log(rows), rows) for rows in (pilot, ends))
        # A column may vary in rows too rare to be in the pilot.
        sizes = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.ptp(extremes, axis=0)) + tiny()
        squares = finite_or_zero(((x[neighbours] - x[:, None]) / sizes) ** 2).reshape(-1, len(logs))
        # Each pair counts alike, however far apart it is.
        scale = squares.sum(axis=1) + np.mean(squares) * _LEAST_STRETCH + tiny()
        rates, misfit = scipy.optimize.nnls(
            squares / scale[:, None], finite_or_zero(changes / scale)
        )
        stretch = np.maximum(rates**0.5, _LEAST_STRETCH * rates.max() ** 0.5) + (not rates.any())
        return misfit, stretch / sizes, logs

    choices = ((False, True)[: 1 + int(least > 0)] for least in ends[0])
    return min(map(fitted, itertools.product(*choices)), key=lambda fit: fit[0])[1:]


@Kernel
def falls_far(
    J: RowMean, hints: Array, cells: Int[Array, " rows"], corners: Float[Array, "cells k d"]
) -> Bool[Array, " rows"]:
    """Whether each row's log-likelihood falls far between its hint and a corner of its cell, or
    its curvature at the hint implies so. A narrow peak on a broad one shows only in the latter."""

    def of_row(row: PyTree, hint: Array, cell: Array) -> Array:
        offsets = corners[cell] - hint
        step = _CURVATURE_STEP * offsets[abs(offsets).sum(axis=1).argmax()]
        points = hint, hint + step, hint + 2 * step, *corners[cell]
        own, near, further, *far = (J.terms.log_feature(x, row) for x in points)
        parabola = abs(own - 2 * near + further) / (2 * _CURVATURE_STEP**2)
        fall = own - functools.reduce(jnp.minimum, far)
        return ~((fall <= _GREATEST_FALL) & (parabola <= _GREATEST_QUADRATIC_FALL)).all()

    return jax.vmap(of_row)(J.rows, hints, cells)


def _is_sharp(J: RowMean, hints: Array, cells: Cells) -> Bool[Array, " rows"]:
    """Whether each row's likelihood falls far, from its own hint to those of its cell."""
    slots = max(power_of_two(len(cells.sizes)), SMALLEST_SUBSAMPLE)
    return falls_far(J, hints, cells.numbers(len(hints)), padded(cells.corners(hints), slots))
