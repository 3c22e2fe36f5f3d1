"""Minimising a penalty and a few linear forms over many weights, by Newton's method on the prices.

Given its prices, each node's weight is known in closed form. So the work is linear in the nodes.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.clock import check_deadline
from .penalty import Penalty

_ITERATIONS, _TRIALS = 100, 80
"""A warm start takes about four of the first. The second can bisect over all exponents."""
_MET = 2e-15
"""Of the terms in a row. This is NumPy's work, so it is in float64 whatever the solve is in."""
_NEARLY_MET = 1e-11
"""From here, a step that gains nothing has met the rounding error."""
_RIDGE, _RIDGE_AT_BOUNDS = 1e-13, 1e-9
"""For rows that repeat each other, and for when too few nodes are between zero and the cap."""
_FLAT_ENOUGH, _LONGER = 0.2, 4
"""A line search ends once the slope is the first of what it was. Its trials grow by the second."""


class Programme(NamedTuple):
    """Minimise cost·w + ∫ψ + the greatest of the cases, with rows @ w = targets.

    The first row is the total mass. An `is_signed` row may fall short of its target. A case is its
    row less its target. A row with `give` may miss by r, at a cost of r² / 2 give.
    """

    penalty: Penalty
    volumes: Float[np.ndarray, " n"]
    cost: Float[np.ndarray, " n"]
    rows: Float[np.ndarray, "m n"]
    targets: Float[np.ndarray, " m"]
    is_signed: Bool[np.ndarray, " m"]
    is_case: Bool[np.ndarray, " m"]
    give: Float[np.ndarray, " m"]

    def on(self, nodes: Any) -> "Programme":
        return self._replace(
            volumes=self.volumes[nodes], cost=self.cost[nodes], rows=self.rows[:, nodes]
        )

    def with_square(self, row: Float[np.ndarray, " n"], target: float) -> "Programme":
        """With ½ (row·w − target)² added."""
        added = zip(self[4:], (target, False, False, 1.0), strict=True)
        return Programme(*self[:3], np.vstack([self.rows, row]), *(np.append(*x) for x in added))

    def ceiling(self) -> float:
        """No weights cost more, so a higher dual value shows that none meet the rows."""
        densest: Any = np.float64(min(self.penalty.cap, 1 / self.volumes.min()))
        cases = (self.rows[self.is_case].max(axis=1) - self.targets[self.is_case]).max(initial=0)
        return self.cost.max() + cases + self.penalty(densest) / densest + self.penalty.strength


class Optimum(NamedTuple):
    weights: Float[np.ndarray, " n"]
    prices: Float[np.ndarray, " m"]
    is_met: bool


def solved(programme: Programme, prices: Any, is_warm: bool) -> Optimum:
    """From these prices, of which the first is found afresh unless they are warm."""
    penalty, volumes, cost, rows, targets, is_signed, is_case, give = programme
    prices = prices.copy()
    depth: Any = -cost - prices[1:] @ rows[1:]
    if not is_warm:
        prices[0] = -penalty.level(-depth, volumes)
    # The depths are updated, never made again. A narrow penalty needs the digits near zero.
    depth -= prices[0]
    ceiling, last = None, np.inf
    for iteration in range(_ITERATIONS):
        check_deadline()
        p = penalty.response(depth)
        held = np.flatnonzero(p > 0) if not penalty.entropy else slice(None)
        columns, weights = rows[:, held], p[held] * volumes[held]
        slope = targets + give * prices - columns @ weights
        sizes = abs(targets) + abs(columns) @ weights + np.finfo(float).tiny
        if is_case.any():
            slope -= is_case * slope[is_case & (prices > 0)].mean()
            sizes[is_case] = sizes[is_case & (prices > 0)].max()
        error = (
            np.where(is_signed & (prices <= 0), np.maximum(-slope, 0), abs(slope)) / sizes
        ).max()
        if error <= _MET or last / 2 < error <= _NEARLY_MET or not np.isfinite(error):
            break
        if iteration and len(targets) > 1 and not give.any():
            ceiling = programme.ceiling() if ceiling is None else ceiling
            if -volumes @ penalty.conjugate(depth) - targets @ prices > ceiling:
                break
        rates = penalty.rate(p[held]) * volumes[held]
        rates *= np.where(p[held] < penalty.cap, 1, _RIDGE_AT_BOUNDS)
        step = _newton_step((columns * rates) @ columns.T + np.diag(give), slope, prices, programme)
        rise, falls = -step @ rows, is_signed & (step < 0)
        room = np.where(falls, prices / np.where(falls, -step, 1), np.inf)
        length = _line_search(
            programme, depth, p, rise, step @ slope, step @ (give * step), room.min()
        )
        if not length:
            break
        prices, last = np.where(room <= length, 0, prices + length * step), error
        depth += length * rise
    weights = volumes * penalty.response(depth)
    return Optimum(weights, prices, bool(error <= _NEARLY_MET))  # pyright: ignore


def _line_search(
    programme: Programme, depth: Any, p: Any, rise: Any, first: float, bend: float, most: float
) -> float:
    """On the dual's slope, which keeps its digits where the dual's value would not."""
    response, moved = programme.penalty.response, rise * programme.volumes
    if not first < 0:
        return 0.0
    low, high, length = 0.0, np.inf, min(1.0, most)
    for trial in range(_TRIALS):
        slope = first + length * bend + moved @ (response(depth + length * rise) - p)
        if abs(slope) <= -_FLAT_ENOUGH * first or (slope < 0 and length == most):
            return length
        low, high = (length, high) if slope < 0 else (low, length)
        if high == np.inf:
            if length > 1 / np.finfo(float).eps:
                break
            length = min(_LONGER ** (1 + trial // 2) * length, most)
        else:
            length = (low * high) ** 0.5 if low else high / 2 ** (1 + trial)
    return low


def _newton_step(hessian: Any, slope: Any, prices: Any, programme: Programme) -> Any:
    """It keeps the signed prices from falling below zero, and the sum of the cases' shares."""
    is_signed, is_case, m = programme.is_signed, programme.is_case, len(slope)
    diagonal = hessian.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    if is_case.any():
        scale[is_case] = scale[is_case].min()
    system = np.zeros((m + 1, m + 1))
    system[:m, :m] = hessian * scale * scale[:, None] + _RIDGE * np.eye(m)
    system[m, :m] = system[:m, m] = is_case
    slope, floor = (
        np.append(slope * scale, 0),
        np.append(np.where(is_signed, -prices, -np.inf) / scale, -np.inf),
    )
    step: Any = np.zeros(m + 1)
    free: Any = np.append(~is_signed | (prices > 0), is_case.any())
    for _ in range(4 * is_signed.sum() + 1):
        move = np.zeros(m + 1)
        move[free] = np.linalg.solve(system[free][:, free], -(slope + system @ step)[free])
        is_blocked = step + move < floor
        if is_blocked.any():
            room = np.where(is_blocked, (floor - step) / np.where(is_blocked, move, 1), np.inf)
            step, blocker = step + room.min() * move, room.argmin()
            step[blocker], free[blocker] = floor[blocker], False
            continue
        step += move
        pull = np.where(free, 0, slope + system @ step)[:m]
        if pull.min() >= 0:
            break
        free[pull.argmin()] = True
    return np.where(step <= floor, -np.append(prices, 0), step * np.append(scale, 0))[:m]
