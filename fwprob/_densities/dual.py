"""Minimising a penalty and a few linear forms over many weights, by Newton's method on the dual.

Given the dual variables, one for each row, each node's weight is known in closed form. So the work
is linear in the nodes. It is done in float64, whatever the precision of the solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._numerics.backtracking import Backtracked, backtrack
from .._numerics.clock import check_deadline
from .._numerics.switch import XpScalar
from .penalty import AtNodes, Penalty

ByRow = Float[np.ndarray, " m"]

_ITERATIONS = 100
"""Of Newton's method. A warm start takes about four."""
_MET = 2e-15
"""A row's residual as a part of its terms. A few rounding errors are the least to hope for."""
_NEARLY_MET = 1e-11
"""Below this residual, a step that gains nothing has met the rounding error."""
_RIDGE = 1e-13
"""It keeps the scaled Hessian invertible when rows repeat each other."""
_RIDGE_AT_THE_CAP = 1e-9
"""The curvature that a full node keeps, for when too few nodes are between zero and the cap."""
_PIVOTS_PER_INEQUALITY = 4
"""In the active-set method. One or two are usual, and a bound guards against cycling."""
_TRIALS = 80
"""Enough for a line search to bisect over all the exponents."""
_FLAT_ENOUGH = 0.2
"""A line search ends once the slope is this part of what it was, as in Wolfe's condition."""
_LONGER = 4
"""Steps grow by rising powers of this, since the dual may be linear over a vast range."""
_LONGEST = 1 / np.finfo(float).eps
"""If the dual still improves at this length, it is unbounded."""


class Programme(NamedTuple):
    """Minimise cost·w + ∫ψ + the greatest of the cases, with rows @ w = targets.

    The first row is the total mass. An inequality may fall short of its target. A case is its row
    less its target. A row with some `softness` may miss by r, at a cost of r² / (2 softness).
    """

    penalty: Penalty
    volumes: AtNodes
    cost: AtNodes
    rows: Float[np.ndarray, "m n"]
    targets: ByRow
    is_inequality: Bool[np.ndarray, " m"]
    is_case: Bool[np.ndarray, " m"]
    softness: ByRow

    def with_square(self, row: AtNodes, target: XpScalar) -> "Programme":
        """With ½ (row·w − target)² added."""
        return self._replace(
            rows=np.vstack([self.rows, row]),
            targets=np.append(self.targets, target),
            is_inequality=np.append(self.is_inequality, False),
            is_case=np.append(self.is_case, False),
            softness=np.append(self.softness, 1.0),
        )

    def ceiling(self) -> XpScalar:
        """No weights cost more, so a higher dual value shows that none meet the rows."""
        densest = np.asarray(min(self.penalty.cap, 1 / self.volumes.min()))
        cases = (self.rows[self.is_case].max(axis=1) - self.targets[self.is_case]).max(initial=0)
        return self.cost.max() + cases + self.penalty(densest) / densest + self.penalty.strength


class Optimum(NamedTuple):
    weights: AtNodes
    duals: ByRow
    is_met: bool
    """Whether the weights meet the rows."""


def solved(programme: Programme, duals: ByRow, is_warm: bool) -> Optimum:
    """From these dual variables. Unless they are warm, that of the total mass is found afresh."""
    penalty, volumes, cost, rows, targets, is_inequality, _, softness = programme
    duals = duals.copy()
    depth = -cost - duals[1:] @ rows[1:]
    if not is_warm:
        duals[0] = -penalty.level(-depth, volumes)
    # The depths are updated, never made again. A narrow penalty needs the digits near zero.
    depth -= duals[0]
    may_be_infeasible = len(targets) > 1 and not softness.any()
    ceiling = programme.ceiling() if may_be_infeasible else np.inf
    error = last_error = np.inf
    for iteration in range(_ITERATIONS):
        check_deadline()
        p = penalty.response(depth)
        support = slice(None) if penalty.entropy else np.flatnonzero(p > 0)
        columns = rows[:, support]
        slope, error = _slope(programme, duals, columns, p[support] * volumes[support])
        if error <= _MET or last_error / 2 < error <= _NEARLY_MET or not np.isfinite(error):
            break
        if iteration and may_be_infeasible:
            value = -volumes @ penalty.conjugate(depth) - targets @ duals
            if value > ceiling:
                break
        rates = penalty.response_slope(p[support]) * volumes[support]
        rates *= np.where(p[support] < penalty.cap, 1, _RIDGE_AT_THE_CAP)
        hessian = (columns * rates) @ columns.T + np.diag(softness)
        step = _newton_step(programme, hessian, slope, duals)
        falls = is_inequality & (step < 0)
        room = np.where(falls, duals / np.where(falls, -step, 1), np.inf)
        rise = -step @ rows
        length = _line_search(
            programme, depth, p, rise, step @ slope, step @ (softness * step), room.min()
        )
        if not length:
            break
        duals, last_error = np.where(room <= length, 0, duals + length * step), error
        depth += length * rise
    return Optimum(volumes * penalty.response(depth), duals, bool(error <= _NEARLY_MET))


def _slope(
    programme: Programme,
    duals: ByRow,
    columns: Float[np.ndarray, "m k"],
    weights: Float[np.ndarray, " k"],
) -> tuple[ByRow, float]:
    """Of minus the dual function. Also returns the greatest relative residual of a row."""
    slope = programme.targets + programme.softness * duals - columns @ weights
    sizes = abs(programme.targets) + abs(columns) @ weights + np.finfo(float).tiny
    if programme.is_case.any():
        has_share = programme.is_case & (duals > 0)
        slope -= programme.is_case * slope[has_share].mean()
        sizes[programme.is_case] = sizes[has_share].max()
    may_be_slack = programme.is_inequality & (duals <= 0)
    residuals = np.where(may_be_slack, np.maximum(-slope, 0), abs(slope))
    return slope, (residuals / sizes).max()


_Bracket = tuple[float, float]
"""A length that is too short, and one that is too long."""


def _line_search(
    programme: Programme,
    depth: AtNodes,
    p: AtNodes,
    rise: AtNodes,
    first_slope: XpScalar,
    curvature: XpScalar,
    most: float,
) -> float:
    """Expansion and bisection on the dual's slope, which keeps its digits where a value would not.

    Over a unit step the depths grow by `rise`, and the soft rows add `curvature` to the slope.
    """
    if not first_slope < 0:
        return 0.0
    response, moved = programme.penalty.response, rise * programme.volumes

    def attempt(so_far: Backtracked[_Bracket]) -> tuple[_Bracket, XpScalar, float]:
        (low, high), length = so_far.point, min(float(so_far.length), most)
        slope = first_slope + length * curvature + moved @ (response(depth + length * rise) - p)
        low, high = (length, high) if slope < 0 else (low, length)
        is_at_the_end = high == np.inf and (length == most or length > _LONGEST)
        is_accepted = np.bool_(is_at_the_end or abs(slope) <= -_FLAT_ENOUGH * first_slope)
        if high == np.inf:
            following = length * _LONGER ** (1 + so_far.trials // 2)
        else:
            following = (low * high) ** 0.5 if low else high / 2 ** (1 + so_far.trials)
        return (low, high), is_accepted, following / so_far.length

    (low, _), length, _, is_accepted = backtrack(attempt, (0.0, np.inf), _TRIALS)
    return min(float(length), most) if is_accepted else low


def _newton_step(
    programme: Programme, hessian: Float[np.ndarray, "m m"], slope: ByRow, duals: ByRow
) -> ByRow:
    """By an active-set method, which keeps the inequalities' multipliers from falling below zero.

    One further equation keeps the sum of the cases' shares.
    """
    is_inequality, is_case, m = programme.is_inequality, programme.is_case, len(slope)
    diagonal = hessian.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    if is_case.any():
        scale[is_case] = scale[is_case].min()
    system = np.zeros((m + 1, m + 1))
    system[:m, :m] = hessian * scale * scale[:, None] + _RIDGE * np.eye(m)
    system[m, :m] = system[:m, m] = is_case
    slope = np.append(slope * scale, 0)
    floor = np.append(np.where(is_inequality, -duals, -np.inf) / scale, -np.inf)
    step = np.zeros(m + 1)
    free = np.append(~is_inequality | (duals > 0), is_case.any())
    for _ in range(_PIVOTS_PER_INEQUALITY * is_inequality.sum() + 1):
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
    return np.where(step[:m] <= floor[:m], -duals, step[:m] * scale)
