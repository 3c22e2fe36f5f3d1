"""Sliding all of a design's settings at once, on the continuous axes of its domain."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...._numerics.precision import eps, finite_or_zero
from ._exchange import Task, is_better
from ._table import Table

_ROUGH, _FINE = (40, 1e-6), (400, 1e-13)
"""The most steps, and the fall in the score below which a step is idle."""
_MEMORY, _IDLE_STEPS, _HALVINGS = 8, 4, 20
"""A step must beat the worst of the first number before it, which lets long steps through."""
_FIRST_MOVE = 1e-2
"""Of the domain's size."""
_MORE_ROUNDS, _SETTLED = 12, 1e-7
"""The last stage is repeated until a budget's prices change by less than the second."""
_REPAIRS = 30
_DAMPING = 1e-8
"""For the directions in which the domain lets a setting move little or not at all."""

_Pull = Callable[[Table], tuple[float, Callable[[], tuple[Any, Any]]]]
"""A function of a design, and a way to its slopes in M and in the mean costs."""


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


def slid(task: Task, design: Table, counts: Any, finely: bool) -> Table:
    """The design at a nearby optimum within its budget, or as it was if that is no better."""
    score, budget = task.score, task.budget
    is_staged = score.has_kinks or len(budget.units) or (finely and score.criterion not in "DA")
    stages = list(_STAGES if finely else _STAGES[:2]) if is_staged else [_STAGES[1]]
    prices, moved = 0 * budget.units, design
    for number, stage in enumerate(stages + stages[-1:] * _MORE_ROUNDS * finely):
        pull = functools.partial(_pull, task, stage, prices, counts)
        moved = _descended(task, moved, counts, pull, *(_FINE if finely else _ROUGH))
        last, prices = prices, _prices(task, stage, prices, counts, moved)
        if number + 1 >= len(stages) and np.allclose(prices, last, 0, _SETTLED):
            break
    judge = task._replace(score=score._replace(ridge=stages[-1].ridge))
    # Pulling a setting off a face costs more than the budget's price, but may be the only way.
    mended = (repaired(task, moved, counts, on_faces) for on_faces in (False, True)[: 1 + finely])
    after, moved = min(((judge.standing(x, counts), x) for x in mended), key=lambda pair: pair[0])
    before = judge.standing(design, counts)
    return design if is_better(before, after) or not np.isfinite(after).all() else moved


def _prices(task: Task, stage: _Stage, prices: Any, counts: Any, design: Table) -> Any:
    """The augmented Lagrangian's next multipliers, for the budget in its units."""
    means = counts @ design.costs / counts.sum()
    return stage.stiffness * task.budget.excess(
        means + prices * task.budget.units / stage.stiffness
    )


def _pull(task: Task, stage: _Stage, prices: Any, counts: Any, design: Table) -> Any:
    score = task.score._replace(softness=stage.softness, ridge=stage.ridge)
    M, prices = score.information(design.rows, counts), _prices(task, stage, prices, counts, design)
    value = score(M) + prices @ prices / (2 * stage.stiffness)
    return value, lambda: (score.slope(M), prices / task.budget.units)


def _slopes(task: Task, design: Table, of: Callable[[Table], Float[np.ndarray, "... n k"]]) -> Any:
    """Of some functions of each setting, in units of the domain: shape (n, d, k).

    They are fitted to differences between points of the domain, so they hold on its faces too.
    """
    domain, (n, d) = task.domain, design.settings.shape
    steps = eps() ** 0.4 * np.diag(domain._unit)[domain._continuous]
    probes = design.settings + np.stack([steps, -steps])[:, :, None]
    table = task.nearest(probes.reshape(-1, d))
    rises, moves = (
        np.subtract(*x.reshape(2, len(steps), n, -1)).swapaxes(0, 1)
        for x in (of(table), table.settings / domain._unit)
    )
    normal = moves.mT @ moves + _DAMPING * eps() ** 0.8 * np.eye(d)
    return np.linalg.solve(normal, moves.mT @ finite_or_zero(rises))


def _descended(
    task: Task, design: Table, counts: Any, pull: _Pull, steps: int, idle: float
) -> Table:
    """Projected gradient descent, with Barzilai and Borwein's step."""
    unit = task.domain._unit

    def gradient(design: Table, slopes: Any) -> Any:
        """For one run at each setting."""
        in_M, in_costs = slopes()

        def tangent(table: Table) -> Any:
            felt = np.einsum("srmp,srmp->m", table.rows @ in_M[:, None], table.rows)
            return (felt + table.costs @ in_costs / counts.sum())[:, None]

        return _slopes(task, design, tangent)[..., 0]

    value, slopes = pull(design)
    best, recent, slope, idle_steps = (value, design), [value], gradient(design, slopes), 0
    length = _FIRST_MOVE / (abs(slope).max() or 1)
    for _ in range(steps):
        for _ in range(_HALVINGS):
            trial = task.nearest(design.settings - length * slope * unit)
            value, slopes = pull(trial)
            if value <= max(recent[-_MEMORY:]):
                break
            length /= 4
        else:
            break
        idle_steps = idle_steps + 1 if abs(value - recent[-1]) <= max(idle, eps()) else 0
        best, move = (
            min(best, (value, trial), key=lambda x: x[0]),
            (trial.settings - design.settings) / unit,
        )
        if idle_steps >= _IDLE_STEPS or not move.any():
            break
        design, (last, slope) = trial, (slope, gradient(trial, slopes))
        recent.append(value)
        bend = counts @ (move * (slope - last)).sum(axis=1)
        length = counts @ (move**2).sum(axis=1) / bend if bend > 0 else 4 * length
        length = min(length, 1e3 / (abs(slope).max() or 1))
    return best[1]


def repaired(task: Task, design: Table, counts: Any, on_faces: bool = False) -> Table:
    """Moved as little as meets the budget, by Gauss-Newton steps that the domain allows.

    With `on_faces`, no setting leaves a face of the domain that it lies on.
    """
    budget, domain, shares = task.budget, task.domain, counts / counts.sum()

    def allowed(moves: Any) -> Any:
        trials = (design.settings + moves * domain._unit).reshape(-1, domain.dim)
        return (domain._retract(trials).reshape(moves.shape) - design.settings) / domain._unit

    for _ in range(_REPAIRS):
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
        design = task.nearest(design.settings + move * domain._unit)
    return design
