"""Sliding all of a design's settings at once, on the continuous axes of its domain."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...._numerics.precision import eps, finite_or_zero
from ...._numerics.switch import XpArray
from ._exchange import Task, is_better
from ._score import Counts, Information
from ._table import Table

_ROUGH_STEPS = 40
"""A rough descent, which only has to rank designs, takes at most this many steps."""
_ROUGH_TOLERANCE = 1e-6
"""A step of a rough descent is idle if it changes the score by no more than this."""
_FINE_STEPS = 400
"""A fine descent, which gives the settings that are returned, takes at most this many steps."""
_FINE_TOLERANCE = 1e-13
"""A step of a fine descent is idle if it changes the score by no more than this."""
_MEMORY = 8
"""A step need only match the worst of this many values before it, which lets long steps through."""
_IDLE_STEPS = 4
"""A descent ends after this many idle steps in a row."""
_BACKTRACKS = 20
"""A descent ends if a step still fails after being shortened this many times."""
_FIRST_MOVE = 1e-2
"""A descent's first trial moves no coordinate by more than this share of the domain's size."""
_MORE_ROUNDS = 12
"""A fine slide repeats its last stage at most this many times, for the multipliers to settle."""
_MULTIPLIER_TOLERANCE = 1e-7
"""A budget's multipliers have settled once a stage changes them by no more than this."""
_REPAIR_STEPS = 30
"""At most this many Gauss-Newton steps bring a design back within its budget."""
_DAMPING = 1e-8
"""This ridge keeps slopes finite where the domain lets a setting move little or not at all."""

_Slopes = Callable[[], tuple[Information, Float[np.ndarray, " k"]]]
"""Gives a value's slopes in M and in the mean costs, which a rejected step does not need."""
_Merit = Callable[[Table], tuple[float, _Slopes]]
"""The function of a design that a descent lowers."""


class _Stage(NamedTuple):
    softness: float
    ridge: float
    """A singular optimum estimates its target only on a thin set, where a falling ridge leads."""
    stiffness: float
    """Of the augmented Lagrangian that holds a budget."""


_STAGES = (
    _Stage(3e-2, 1e-4, 10),
    _Stage(3e-3, 1e-6, 30),
    _Stage(3e-4, 1e-8, 30),
    _Stage(3e-5, 1e-10, 30),
)
"""Each stage starts from the last one's optimum, with a score that is nearer to the true one."""


def slid(task: Task, design: Table, counts: Counts, finely: bool) -> Table:
    """The design at a nearby optimum within its budget, or as it was if that is no better."""
    score, budget = task.score, task.budget
    is_staged = score.has_kinks or len(budget.units) or (finely and score.criterion not in "DA")
    stages = list(_STAGES if finely else _STAGES[:2]) if is_staged else [_STAGES[1]]
    steps, tolerance = (
        (_FINE_STEPS, _FINE_TOLERANCE) if finely else (_ROUGH_STEPS, _ROUGH_TOLERANCE)
    )
    multipliers, moved = 0 * budget.units, design
    for number, stage in enumerate(stages + stages[-1:] * _MORE_ROUNDS * finely):
        merit = functools.partial(_augmented_lagrangian, task, stage, multipliers, counts)
        moved = _descended(task, moved, counts, merit, steps, tolerance)
        last, multipliers = multipliers, _next_multipliers(task, stage, multipliers, counts, moved)
        if number + 1 >= len(stages) and np.allclose(multipliers, last, 0, _MULTIPLIER_TOLERANCE):
            break
    judge = task._replace(score=score._replace(ridge=stages[-1].ridge))
    # Pulling a setting off a face costs more than the budget's multiplier, but may be the only way.
    mended = (repaired(task, moved, counts, on_faces) for on_faces in (False, True)[: 1 + finely])
    after, moved = min(((judge.standing(x, counts), x) for x in mended), key=lambda pair: pair[0])
    before = judge.standing(design, counts)
    return design if is_better(before, after) or not np.isfinite(after).all() else moved


def _next_multipliers(
    task: Task, stage: _Stage, multipliers: Float[np.ndarray, " k"], counts: Counts, design: Table
) -> Float[np.ndarray, " k"]:
    """The augmented Lagrangian's next multipliers, for the budget in its units."""
    means = counts @ design.costs / counts.sum()
    return stage.stiffness * task.budget.excess(
        means + multipliers * task.budget.units / stage.stiffness
    )


def _augmented_lagrangian(
    task: Task, stage: _Stage, multipliers: Float[np.ndarray, " k"], counts: Counts, design: Table
) -> tuple[float, _Slopes]:
    score = task.score._replace(softness=stage.softness, ridge=stage.ridge)
    M = score.information(design.rows, counts)
    multipliers = _next_multipliers(task, stage, multipliers, counts, design)
    value = score(M) + multipliers @ multipliers / (2 * stage.stiffness)
    return float(value), lambda: (score.slope(M), multipliers / task.budget.units)


def _slopes(
    task: Task, design: Table, of: Callable[[Table], Float[np.ndarray, "... n k"]]
) -> Float[np.ndarray, "n d k"]:
    """Of some functions of each setting, in units of the domain: shape (n, d, k).

    They are fitted to differences between points of the domain, so they hold on its faces too.
    """
    domain, (n, d) = task.domain, design.settings.shape
    steps = eps() ** 0.4 * np.diag(domain.unit)[domain.continuous]
    probes = design.settings + np.stack([steps, -steps])[:, :, None]
    table = task.nearest(probes.reshape(-1, d))
    rises, moves = (
        np.subtract(*x.reshape(2, len(steps), n, -1)).swapaxes(0, 1)
        for x in (of(table), table.settings / domain.unit)
    )
    normal = moves.mT @ moves + _DAMPING * eps() ** 0.8 * np.eye(d)
    return np.linalg.solve(normal, moves.mT @ finite_or_zero(rises))


def _descended(
    task: Task, design: Table, counts: Counts, merit: _Merit, steps: int, tolerance: float
) -> Table:
    """Projected gradient descent, with Barzilai and Borwein's step."""
    unit = task.domain.unit

    def gradient(design: Table, slopes: _Slopes) -> Float[np.ndarray, "n d"]:
        """For one run at each setting."""
        in_M, in_costs = slopes()

        def tangent(table: Table) -> Float[np.ndarray, "m 1"]:
            felt = np.einsum("srmp,srmp->m", table.rows @ in_M[:, None], table.rows)
            return (felt + table.costs @ in_costs / counts.sum())[:, None]

        return _slopes(task, design, tangent)[..., 0]

    value, slopes = merit(design)
    best, recent, slope, idle_steps = (value, design), [value], gradient(design, slopes), 0
    length = _FIRST_MOVE / (abs(slope).max() or 1)
    for _ in range(steps):
        for _ in range(_BACKTRACKS):
            trial = task.nearest(design.settings - length * slope * unit)
            value, slopes = merit(trial)
            if value <= max(recent[-_MEMORY:]):
                break
            length /= 4
        else:
            break
        idle_steps = idle_steps + 1 if abs(value - recent[-1]) <= max(tolerance, eps()) else 0
        best = min(best, (value, trial), key=lambda x: x[0])
        move = (trial.settings - design.settings) / unit
        if idle_steps >= _IDLE_STEPS or not move.any():
            break
        design, (last, slope) = trial, (slope, gradient(trial, slopes))
        recent.append(value)
        curvature = counts @ (move * (slope - last)).sum(axis=1)
        length = counts @ (move**2).sum(axis=1) / curvature if curvature > 0 else 4 * length
        length = min(length, 1e3 / (abs(slope).max() or 1))
    return best[1]


def repaired(task: Task, design: Table, counts: Counts, on_faces: bool = False) -> Table:
    """Moved as little as meets the budget, by Gauss-Newton steps that the domain allows.

    With `on_faces`, no setting leaves a face of the domain that it lies on.
    """
    budget, domain, shares = task.budget, task.domain, counts / counts.sum()

    def allowed(moves: XpArray) -> XpArray:
        trials = (design.settings + moves * domain.unit).reshape(-1, domain.dim)
        return (domain.retract(trials).reshape(moves.shape) - design.settings) / domain.unit

    for _ in range(_REPAIR_STEPS):
        if not 0 < budget.violation(means := shares @ design.costs) < np.inf:
            break
        broken = budget.excess(means)
        slopes = _slopes(task, design, lambda table: table.costs / budget.units)
        is_active = (broken != 0) | (budget.lower == budget.upper)
        slopes, broken = slopes[..., is_active], broken[is_active]
        # One trial move for each bound, as the domain lets it happen, and then the best blend.
        ways = -np.moveaxis(slopes, 2, 0) * np.where(broken < 0, -1, 1)[:, None, None]
        small = eps() ** 0.4 / (abs(ways).max() or 1)
        ways = allowed(small * ways)
        ways = (-allowed(-ways) if on_faces else ways) / small
        effects = np.einsum("n,ndk,jnd->kj", shares, slopes, ways)
        move = np.tensordot(np.linalg.lstsq(effects, -broken)[0], ways, 1)
        design = task.nearest(design.settings + move * domain.unit)
    return design
