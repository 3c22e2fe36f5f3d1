"""A few weighted rows that stand in for many, in any `Composite` whose rows hold few numbers."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._inputs import on_device
from .._numerics.cubature import DEGREES, Cells, cells_of, cubature
from .._numerics.distances import nearest
from .._numerics.kernels import Kernel
from .._numerics.matching import RowIndex
from .._numerics.precision import finite_or_zero, tiny
from .._numerics.sizes import power_of_two
from .._numerics.switch import native, padded
from .base import Atoms
from .blocks import num_rows
from .row_layout import SMALLEST_SUBSAMPLE, RowLayout, selected
from .row_mean import RowMean

_FIRST_NODES = {1: 448, 2: 3600, 3: 7200}
"""By the numbers that vary in a row. With the rows kept whole, these nearly fill a padded size."""
_IN_A_PLANE = 2
"""Times more, since the atoms are then many, and a pass over all the rows is that much dearer."""
_TYPICAL_ROWS = 100_000
"""From here the nodes grow as the root of the rows, since the passes that they spare cost more."""
_WORTHWHILE = 4
"""A summary must have this many times fewer rows."""
_COARSEST = 1 / 4
"""Of the first nodes. With fewer, the cells are so wide that most rows would be kept whole."""
_GLANCE = 512
"""If the distinct rows are few, some of this many repeat."""
_STEEPEST = 1.0
"""How far a row's log-likelihood may fall across its cell. A sharper row is kept whole."""
_SHORT_STEP = 1 / 64
"""Of the way across a cell, for the curvature at a row's own hint."""
_STEEPEST_PARABOLA = 4.0
"""The fall that this curvature may imply. A heavy-tailed row bends most at its peak."""
_PILOT, _NEIGHBOURS = 1024, 4
"""The rows from which the coordinates are chosen, and how many others each is compared with."""
_LEAST_STRETCH = 1e-2
"""Of the greatest, so that a column which seems not to matter is still cut now and then."""


class Summary(NamedTuple):
    """With `layout.hints`, every row's term is known to be smooth across its cell."""

    layout: RowLayout
    factors: Float[Array, " rows"]

    def of(self, J: RowMean) -> RowMean:
        rows, used, _ = self.layout
        return dataclasses.replace(J, rows=rows, factors=self.factors, used=used)


def without_repeats(J: RowMean) -> RowMean | None:
    """The same objective on its distinct rows, if those are few, as they are for counts."""
    total = int(J.used)
    if total < _WORTHWHILE * _GLANCE or _firsts(J.rows, _GLANCE) is None:
        return None
    if (firsts := _firsts(J.rows, total)) is None:
        return None
    kept, counts = np.unique_counts(firsts)
    is_few = len(kept) <= min(total // _WORTHWHILE, SMALLEST_SUBSAMPLE)
    return _weighted(J, None, kept, counts).of(J) if is_few else None


def _firsts(rows: PyTree, size: int) -> Int[np.ndarray, " size"] | None:
    """For each of so many rows, the first that equals it; or None, if no row repeats."""
    if not (columns := _columns(rows, size)):
        return None
    firsts = RowIndex(np.column_stack(columns)).firsts
    is_exact = all((column == column[firsts]).all() for column in columns)  # Hashes may collide.
    return firsts if is_exact and (firsts != np.arange(size)).any() else None


def summarise(J: RowMean, hints: Any, probes: Atoms) -> Summary | None:
    """The rows must be shuffled, and `probes` are typical points. Any `hints` are one for each row,
    and need a feature in logarithms."""
    total, columns = int(J.used), _columns(J.rows, int(J.used))
    varying = (column for column in columns if column.min() != column.max())
    columns = list(itertools.islice(varying, max(DEGREES) + 1))
    if len(columns) not in DEGREES or not all(np.isfinite(column).all() for column in columns):
        return None
    nodes = int(_FIRST_NODES[len(columns)] * max(total / _TYPICAL_ROWS, 1) ** 0.5)
    nodes *= _IN_A_PLANE if probes.shape[1] > 1 else 1
    affordable = total // (_WORTHWHILE + 1)  # With some room for the rows that are kept whole.
    if affordable < _COARSEST * nodes:
        return None
    nodes = min(nodes, affordable)
    points = np.array(_coordinates(J, columns, probes) if columns[1:] else columns, float)
    while _WORTHWHILE * nodes <= total:
        cells = cells_of(points, nodes)
        if hints is not None:
            cells = cells.apart(_is_sharp(J, hints, cells))
        if cells.nodes(len(points)) <= 2 * nodes:
            kept, counts = cubature(points, cells)
            return _weighted(J, hints, kept, counts) if _WORTHWHILE * len(kept) <= total else None
        nodes *= 2
    return None


def _columns(rows: PyTree, size: int) -> list[np.ndarray]:
    """Each number of the first so many rows. There are none if the rows hold anything else."""
    leaves = jax.tree.leaves(rows)
    if not all(getattr(leaf.dtype, "kind", "O") in "biuf" for leaf in leaves):
        return []
    return [column for leaf in leaves for column in np.asarray(leaf)[:size].reshape(size, -1).T]


def _weighted(J: RowMean, hints: Any, kept: np.ndarray, counts: np.ndarray) -> Summary:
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


def _coordinates(J: RowMean, columns: list[np.ndarray], probes: Atoms) -> list[np.ndarray]:
    """Each column or its logarithm, stretched so that the rows' terms vary alike along all.

    They are fitted to how the terms of neighbouring rows differ. Only speed depends on them.
    """
    rows = jax.tree.map(lambda x: np.asarray(x)[:_PILOT], J.rows)
    terms = finite_or_zero(native(_terms(J.on_rows(None, None), rows, probes)))
    pilot = np.array([column[:_PILOT] for column in columns], float).T
    ranks: Any = 1.0 * np.column_stack([np.searchsorted(np.sort(x), x) for x in pilot.T])
    neighbours = nearest(ranks, ranks, 1 + _NEIGHBOURS)[:, 1:]
    changes = ((terms[neighbours] - terms[:, None]) ** 2).sum(axis=2).ravel()
    ends = np.array([(column.min(), column.max()) for column in columns], float).T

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
    _, stretch, logs = min(map(fitted, itertools.product(*choices)), key=lambda fit: fit[0])
    return [
        factor * (np.log(column) if log else column)
        for column, factor, log in zip(columns, stretch, logs, strict=True)
    ]


@Kernel
def falls_far(
    J: RowMean, hints: Array, cells: Int[Array, " rows"], corners: Float[Array, "cells k d"]
) -> Bool[Array, " rows"]:
    """Whether each row's log-likelihood falls far between its hint and a corner of its cell, or
    bends at its hint as if it did. A narrow peak on a broad one shows only in the second."""

    def of_row(row: PyTree, hint: Array, cell: Array) -> Array:
        offsets = corners[cell] - hint
        step = _SHORT_STEP * offsets[abs(offsets).sum(axis=1).argmax()]
        points = hint, hint + step, hint + 2 * step, *corners[cell]
        own, near, further, *far = (J.terms.feature(x, row) for x in points)
        parabola = abs(own - 2 * near + further) / (2 * _SHORT_STEP**2)
        fall = own - functools.reduce(jnp.minimum, far)
        return ~((fall <= _STEEPEST) & (parabola <= _STEEPEST_PARABOLA)).all()

    return jax.vmap(of_row)(J.rows, hints, cells)


def _is_sharp(J: RowMean, hints: Array, cells: Cells) -> Bool[np.ndarray, " rows"]:
    """Whether each row's likelihood falls far, from its own hint to those of its cell."""
    in_order = np.asarray(hints).take(cells.order, axis=0)
    corners = np.stack([f.reduceat(in_order, cells.starts) for f in (np.minimum, np.maximum)], 1)
    numbers: Any = np.zeros(len(hints), np.int32)
    numbers[cells.order] = np.repeat(np.arange(len(corners), dtype=np.int32), cells.sizes)
    corners = padded(corners, max(power_of_two(len(corners)), SMALLEST_SUBSAMPLE))
    return np.asarray(falls_far(J, hints, numbers, corners))
