"""Sequential quadratic programming on the master's weights, and on its atoms with them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.precision import eps, finite_or_zero
from ..._numerics.switch import select, while_loop, xp
from ..._problem import Prices
from .master import Master, Point
from .model import Proposal, Sliding, proposal

_ITERATIONS = {False: 40, True: 20}
"""Without and with moving atoms. Sliding is only a short cut, so it gives up sooner."""
_TRIALS, _CUT = {False: 14, True: 4}, 0.4
"""In a line search, and the factor on the step at each."""
_PENALTY, _SUFFICIENT = 2, 1e-4
"""On a row's violation, in its multipliers; and the part of the promised fall that is asked for."""
_CURVED_ROWS = 4
"""A whole step may raise the merit by this many times its promised fall, since rows curve."""
_STEEPEST = 4
"""The final slope of a step, over its first. A steep one means that a barrier was all but hit."""
_EMPTIED = 0.05
"""An atom that keeps less than this part of its weight is too light to carry its dipole."""
_LEAST_DAMPING, _AFTER_FULL_STEP, _AFTER_SHORT_STEP = 0.3, 0.03, 10
"""Relative to the Hessian's diagonal, as in the Levenberg-Marquardt method."""
_NEWTON_RATE, _PATIENCE, _TO_MEND, _FROZEN = 2, 5, 4, 1e8
"""After the second many iterations that cut the error by less than the first, or with the third
left, the damping becomes the fourth. Atoms then move only as far as meeting the rows requires."""
_TO_ROUNDING = 8
"""In rounding errors."""


class Solved(NamedTuple):
    at: Point
    prices: Prices


class _Progress(NamedTuple):
    at: Point
    prices: Prices
    sliding: Sliding | None
    error: Any
    slow: Any
    """How many iterations have cut the error too little for Newton's method."""
    iteration: Any
    done: Any


def optimised(master: Master, start: Point, prices: Prices, sliding: Sliding | None) -> Solved:
    """Restore feasibility if `prices` say so, and then minimise the objective."""
    move = sliding is not None

    def iterate(now: _Progress) -> _Progress:
        at, sliding = now.at, now.sliding
        step = proposal(master, at, master.refreshed(at, now.prices), sliding)
        moved, t, whole = _line_search(master, at, step, move)
        prices, error = step.prices, xp.maximum(master.gap(moved, step.prices), step.motion)
        fall = _merit(master, at, prices) - _merit(master, moved, prices)
        stagnant = (fall <= master.noise(moved, prices)) & (2 * error > now.error)
        done = xp.where(
            prices.restoring,
            _is_nearest(master, moved, prices, error, stagnant | (t == 0)),
            (_is_met(master, at, moved) & ((error <= master.target) | stagnant))
            | ((t == 0) & (not move)),
        )
        slow = now.slow + (_NEWTON_RATE * error > now.error)
        if sliding is not None:
            enough = (slow >= _PATIENCE) | ((slow > now.slow) & (error <= master.target))
            enough |= now.iteration + _TO_MEND >= _ITERATIONS[True]
            sliding = _adapted(sliding, at, step, whole, t, enough)
            done |= (t == 0) & (now.sliding.damping >= _FROZEN)  # pyright: ignore
        return _Progress(moved, prices, sliding, error, slow, now.iteration + 1, done)

    first = _Progress(start, prices, sliding, np.inf, 0, 0, np.False_)
    last = while_loop(lambda now: ~now.done & (now.iteration < _ITERATIONS[move]), iterate, first)
    return Solved(last.at, last.prices)


def _is_met(master: Master, before: Point, at: Point) -> Any:
    """To rounding, or else within tolerance and as well as these atoms seem to allow."""
    broken, earlier = abs(master.excess(at)), abs(master.excess(before))
    level = (2 * broken > earlier) & (broken < 2 * earlier)
    return master.is_feasible(at) & ((broken <= _TO_ROUNDING * eps() * at.sizes) | level).all()


def _is_nearest(master: Master, at: Point, prices: Prices, error: Any, stagnant: Any) -> Any:
    """Whether these atoms cannot meet the constraints, and come no nearer."""
    violation = (abs(master.excess(at)) / prices.units).sum()
    steady = (2 * master.refreshed(at, prices).units > prices.units).all()
    return ~master.is_feasible(at) & steady & ((error <= eps() ** 0.5 * violation) | stagnant)


def _penalised(master: Master, value: Any, rows: Any, prices: Prices) -> Any:
    broken = abs(master.problem._constraints.excess(rows))
    factors = xp.where(prices.restoring, 1 / prices.units, _PENALTY * abs(prices.multipliers))
    return xp.where(prices.restoring, 0, value) + factors @ broken


def _merit(master: Master, at: Point, prices: Prices) -> Any:
    """J plus an exact penalty, or while restoring, the violation alone."""
    return _penalised(master, at.value, at.rows.values, prices)


def _line_search(master: Master, at: Point, step: Proposal, move: bool) -> tuple[Point, Any, Any]:
    """The first acceptable point from t = 1 down and its t, or the start and 0; and h at t = 1."""
    prices, change = step.prices, step.weights - at.weights
    merit, lagrangian = _merit(master, at, prices), at.priced(prices, "values")
    promised = xp.maximum(merit - _penalised(master, step.value, step.rows, prices), 0)
    noise = _PENALTY * master.noise(at, prices) + prices.restoring * _TO_ROUNDING * eps()
    first_slope = finite_or_zero(at.h(prices)) @ change

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        trials, t, _, _, whole = carry
        atoms, weights = at.atoms, (1 - t) * at.weights + t * step.weights
        if move:
            carried = xp.maximum(weights, _EMPTIED * at.weights)
            shifts = t * step.dipoles / (carried + (carried == 0))[:, None] * (weights > 0)[:, None]
            atoms = select(
                shifts.any(axis=1), master.problem.domain._retract(atoms + shifts), atoms
            )
        trial = master.at(atoms, weights)
        rise, h = _merit(master, trial, prices) - merit, trial.h(prices)
        falls = rise <= noise - _SUFFICIENT * t * promised
        # A model that is right about the Lagrangian leaves violations that the next one removes.
        as_modelled = trial.priced(prices, "values") <= lagrangian + noise + master.target * move
        as_modelled &= ~prices.restoring & (rise < (np.inf if move else _CURVED_ROWS * promised))
        steepest = _STEEPEST * (abs(first_slope) + promised) + noise + master.target
        gentle = move | prices.restoring | (finite_or_zero(h) @ change <= steepest)
        accepted = (falls | as_modelled) & gentle & (rise > -np.inf)
        whole = xp.where(trials == 0, h, whole)
        return trials + 1, xp.where(accepted, t, _CUT * t), trial, accepted, whole

    first = 0, 1.0, at, np.False_, 0 * at.weights
    _, t, trial, accepted, whole = while_loop(
        lambda carry: ~carry[3] & (carry[0] < _TRIALS[move]), attempt, first
    )
    return select(accepted, trial, at), t * accepted, whole


def _adapted(
    sliding: Sliding, at: Point, step: Proposal, whole: Any, t: Any, enough: Any
) -> Sliding:
    """Damp after a short step. After another, hold still the atom whose move cost the most, since
    it has probably met a kink or a jump."""
    moving = step.dipoles.any(axis=1)
    cost = xp.where(moving, at.weights * xp.fmin(whole - at.h(step.prices), np.inf), -np.inf)
    blamed = (t < 1) & (sliding.damping >= _LEAST_DAMPING) & (cost == cost.max()) & moving
    emptied = (t < 1) & moving & (step.weights < _EMPTIED * at.weights)
    damping = xp.maximum(_AFTER_SHORT_STEP * sliding.damping, _LEAST_DAMPING)
    damping = xp.where((t == 1) | blamed.any(), _AFTER_FULL_STEP * sliding.damping, damping)
    damping = xp.where(enough | (sliding.damping >= _FROZEN), _FROZEN, damping)
    return sliding._replace(movable=sliding.movable & ~(blamed | emptied)[:, None], damping=damping)
