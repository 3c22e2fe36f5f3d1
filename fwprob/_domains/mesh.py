"""Cells that can be halved along any axis, each with a Gaussian rule and rules to check that by."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.integrals import Line, gauss, lobatto, product_rule
from .._numerics.precision import eps
from .._numerics.sequences import FIXED_SEED, low_discrepancy
from .._numerics.switch import XpArray
from .atlas import Atlas

MOST_DIMENSIONS = 6
"""Beyond this, cells are so few that the nodes of one say little of its error."""
_ORDERS = (1, 8, 6, 4, 4, 3, 3)
"""Nodes on each axis of a cell, by dimension. High orders suit smooth densities, and low kinks."""
_INSIDE = 1e-10
"""Of a cell. A rule's end nodes lie so far within it, since h may jump or blow up on its faces."""
_NARROWEST = 256
"""In rounding errors."""
_BISECTIONS = 36
"""To find where a line leaves a region, to about the precision that `_INSIDE` allows."""


class Cells(NamedTuple):
    chart: Int[np.ndarray, " c"]
    lower: Float[np.ndarray, "c dim"]
    width: Float[np.ndarray, "c dim"]

    @property
    def is_divisible(self) -> np.ndarray:
        return self.width > _NARROWEST * eps() * np.maximum(self.lower, eps())

    def beside_larger(self, axis: int, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of cells that meet across the first's lower (0) or upper (1) face on an axis, where
        the second's face is the larger; and the share of that face which the first covers."""
        upper, others = self.lower + self.width, np.arange(self.width.shape[1]) != axis
        faces = [self.chart + x[:, axis] / 2 for x in (self.lower, upper)]
        order, slack = np.argsort(faces[1 - side]), self.width[:, axis] * _INSIDE**0.5
        first, last = (
            np.searchsorted(faces[1 - side][order], faces[side] + x) for x in (-slack, slack)
        )
        small = np.repeat(np.arange(len(first)), last - first)
        large = order[
            np.arange(len(small)) + np.repeat(last - (last - first).cumsum(), last - first)
        ]
        common = np.minimum(upper[small], upper[large]) - np.maximum(
            self.lower[small], self.lower[large]
        )
        shares = (np.maximum(common, 0) / self.width[large])[:, others].prod(axis=1)
        kept = (shares > _INSIDE) & (shares < 1 - _INSIDE)
        return small[kept], large[kept], shares[kept]

    def halves(self, rows: Int[np.ndarray, " m"], axes: Int[np.ndarray, " m"]) -> "Cells":
        step = self.width[rows] / 2 * np.eye(self.width.shape[1])[axes]
        lower = np.vstack([self.lower[rows], self.lower[rows] + step])
        return Cells(np.tile(self.chart[rows], 2), lower, np.tile(self.width[rows] - step, (2, 1)))


class Rule(NamedTuple):
    """For each cell. A node of zero volume may lie outside the domain."""

    points: Float[np.ndarray, "c k d"]
    volumes: Float[np.ndarray, "c k"]


class Mesh(NamedTuple):
    atlas: Atlas
    order: int
    cells: Cells

    @property
    def size(self) -> int:
        return len(self.cells.chart) * self.order**self.atlas.dim

    def rule(self) -> Rule:
        return self._rule([gauss(self.order)] * self.atlas.dim)

    def checks(self, axis: int) -> tuple[Rule, Rule]:
        """With other nodes along one axis: Lobatto's, which reach the faces; and on each half."""
        nodes, weights = line = gauss(self.order)
        halved = Line(np.append(nodes, 1 + nodes) / 2, np.tile(weights, 2) / 2)
        ends = lobatto(self.order)
        ends = ends._replace(nodes=np.clip(ends.nodes, _INSIDE, 1 - _INSIDE))
        before, after = [line] * axis, [line] * (self.atlas.dim - axis - 1)
        first, second = (self._rule([*before, x, *after]) for x in (ends, halved))
        return first, second

    def scattered(self, count: int) -> Rule:
        """About that many even points, which unlike the nodes lie on no lattice."""
        cells, dim = len(self.cells.chart), self.atlas.dim
        z = low_discrepancy(FIXED_SEED, cells * max(count // cells, 1), dim).reshape(cells, -1, dim)
        points, stretch = self._placed(np.arange(cells)[:, None], z)
        return Rule(points, stretch * self.cells.width.prod(axis=1, keepdims=True))

    def _rule(self, lines: list[Line]) -> Rule:
        (chart, _, width), (z, weights) = self.cells, product_rule(lines)
        z = np.broadcast_to(z, (len(chart), *z.shape))
        if self.atlas.is_cut and lines:
            z, kept = self._clipped(z)
            weights = weights * kept
        points, stretch = self._placed(np.arange(len(chart))[:, None], z)
        return Rule(points, weights * stretch * width.prod(axis=1, keepdims=True))

    def _placed(self, rows: Int[np.ndarray, "..."], z: XpArray) -> tuple[np.ndarray, np.ndarray]:
        """For points of the unit cube in those cells."""
        (chart, lower, width), shape = self.cells, z.shape[:-1]
        charts = np.broadcast_to(chart[rows], shape).ravel()
        cube = (lower[rows] + width[rows] * z).reshape(len(charts), z.shape[-1])
        points, stretch = self.atlas.place(charts, cube)
        return points.reshape(*shape, points.shape[-1]), stretch.reshape(shape)

    def _clipped(self, z: Float[np.ndarray, "c k dim"]) -> tuple[np.ndarray, np.ndarray]:
        """Where a region's edge crosses a cell, the nodes shrunk onto the part of each line that is
        inside, and that part's length. Only dropping those outside would converge far more slowly.
        """
        axes, index = np.eye(z.shape[-1], dtype=bool), np.arange(len(z))

        def inside(
            rows: Int[np.ndarray, "..."],
            z: Float[np.ndarray, "... dim"],
            along: Bool[np.ndarray, "... dim"],
            t: np.ndarray | float,
        ) -> Bool[np.ndarray, "..."]:
            return self._placed(rows, np.where(along, t, z))[1] > 0

        ends = np.array(
            [[inside(index[:, None], z, axis, t) for t in (_INSIDE, 1 - _INSIDE)] for axis in axes]
        )
        across = (ends[:, 0] != ends[:, 1]).sum(axis=2).argmax(axis=0)
        first, last = ends[across, 0, index], ends[across, 1, index]
        rows, nodes = np.nonzero(first != last)
        z, kept, along, starts_in = (
            z.copy(),
            np.ones(first.shape),
            axes[across[rows]],
            first[rows, nodes],
        )
        crossing = np.full(len(rows), 0.5)
        for halving in range(2, _BISECTIONS * bool(len(rows))):
            is_before = inside(rows, z[rows, nodes], along, crossing[:, None]) == starts_in
            crossing += np.where(is_before, 1, -1) / 2**halving
        kept[rows, nodes] = np.where(starts_in, crossing, 1 - crossing)
        moved = (crossing * ~starts_in)[:, None] + kept[rows, nodes, None] * z[rows, nodes]
        z[rows, nodes] = np.where(along, moved, z[rows, nodes])
        return z, kept


def even_mesh(atlas: Atlas, aim: int, most: int) -> Mesh:
    """Of about `aim` nodes, and of no more than `most` unless there are more charts than that."""
    dim = atlas.dim

    def per_axis(nodes: int) -> int:
        return max(int((nodes / atlas.charts) ** (1 / max(dim, 1)) + 1e-9), 1)

    order = min(_ORDERS[dim], per_axis(most))
    count = max(per_axis(min(aim, most)) // order, 1)
    corners = np.indices([count] * dim).reshape(dim, count**dim).T / count
    lower = np.tile(corners, (atlas.charts, 1))
    chart = np.repeat(np.arange(atlas.charts), len(corners))
    return Mesh(atlas, order, Cells(chart, lower, np.full(lower.shape, 1 / count)))
