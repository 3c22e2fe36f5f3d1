"""Sequential quadratic programming on the master's weights, and on its atoms with them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.backtracking import Backtracked, backtrack
from ..._numerics.precision import eps, finite_or_zero, nan_to_inf
from ..._numerics.switch import XpScalar, select, while_loop, xp
from ..._state import Duals
from .master import Master, Point, are_slack
from .model import Proposal, Sliding, proposal

_WEIGHT_ITERATIONS = 40
"""On the weights alone. They must cover the feasibility phase as well as the minimisation."""
_SLIDING_ITERATIONS = 20
"""With moving atoms. Sliding is only a short cut, so it gives up sooner."""
_WEIGHT_TRIALS = 14
"""In a line search on the weights alone, whose failure ends the run."""
_SLIDING_TRIALS = 4
"""In a line search that moves atoms too. It gives up sooner, since damping then takes over."""
_CUT = 0.4
"""The factor on a rejected step. It is fixed, since the merit has kinks that defeat a secant."""
_PENALTY = 2
"""On a row's violation, as a multiple of its multiplier. Above one, the penalty is exact."""
_SUFFICIENT_FALL = 1e-4
"""The part of the promised fall that a step must achieve. It is the usual Armijo constant."""
_CURVED_ROWS = 4
"""A whole step may raise the merit by this many times its promised fall, since rows curve."""
_STEEPEST = 4
"""The final slope of a step, over its first. A steep one means that a barrier was all but hit."""
_EMPTIED = 0.05
"""An atom that keeps less than this part of its weight is too light to carry its dipole."""
_LEAST_DAMPING = 0.3
"""After a short step, relative to the Hessian's diagonal. Much less would not shorten the next."""
_AFTER_FULL_STEP = 0.03
"""The factor on the damping when the model was right, as in the Levenberg-Marquardt method."""
_AFTER_SHORT_STEP = 10
"""The factor when the line search had to cut the step, so that the next is shorter at once."""
_FREEZING_DAMPING = 1e8
"""With this, atoms move only as far as meeting the constraints requires."""
_NEWTON_RATE = 2
"""An iteration that divides the error by less is slow. Newton's method should do far better."""
_PATIENCE = 5
"""After this many slow iterations, sliding is not worth pursuing and the atoms are frozen."""
_FINAL_ITERATIONS = 4
"""The atoms are frozen for the last so many iterations, which mend what sliding has broken."""
_TO_ROUNDING = 8
"""In rounding errors. A row that is broken by less cannot be met any better."""


class _Trial(NamedTuple):
    at: Point
    h_at_full_step: Float[Array, " n"]


class Solved(NamedTuple):
    at: Point
    duals: Duals


class _Progress(NamedTuple):
    at: Point
    duals: Duals
    sliding: Sliding | None
    error: XpScalar
    slow: XpScalar
    """How many iterations have cut the error too little for Newton's method."""
    iteration: XpScalar
    done: XpScalar


def optimised(master: Master, start: Point, duals: Duals, sliding: Sliding | None) -> Solved:
    """Meet the constraints first, if `duals.seeks_feasibility`, and then minimise J."""
    move = sliding is not None
    limit = _SLIDING_ITERATIONS if move else _WEIGHT_ITERATIONS

    def iterate(now: _Progress) -> _Progress:
        at, sliding = now.at, now.sliding
        step = proposal(master, at, master.refreshed(at, now.duals), sliding)
        moved, t, h_at_full_step = _line_search(master, at, step, move)
        duals, error = step.duals, xp.maximum(master.gap(moved, step.duals), step.motion)
        fall = _merit(master, at, duals) - _merit(master, moved, duals)
        stagnant = (fall <= master.noise(moved, duals)) & (2 * error > now.error)
        is_solved = (error <= master.target) & ~_falls_short(master, moved, step)
        done = xp.where(
            duals.seeks_feasibility,
            _is_least_violation(master, moved, step, error, stagnant | (t == 0)),
            (_is_met(master, at, moved) & (is_solved | stagnant)) | ((t == 0) & (not move)),
        )
        slow = now.slow + (_NEWTON_RATE * error > now.error)
        if sliding is not None:
            freezes = (slow >= _PATIENCE) | ((slow > now.slow) & (error <= master.target))
            freezes |= now.iteration + _FINAL_ITERATIONS >= limit
            done |= (t == 0) & (sliding.damping >= _FREEZING_DAMPING)
            sliding = _adapted(sliding, at, step, h_at_full_step, t, freezes)
        return _Progress(moved, duals, sliding, error, slow, now.iteration + 1, done)

    first = _Progress(start, duals, sliding, np.inf, 0, 0, np.False_)
    last = while_loop(lambda now: ~now.done & (now.iteration < limit), iterate, first)
    return Solved(last.at, last.duals)


def _is_met(master: Master, before: Point, at: Point) -> XpScalar:
    """To rounding, or else within tolerance and as well as these atoms seem to allow."""
    broken, earlier = abs(master.excess(at)), abs(master.excess(before))
    level = (2 * broken > earlier) & (broken < 2 * earlier)
    return master.is_feasible(at) & ((broken <= _TO_ROUNDING * eps() * at.sizes) | level).all()


def _falls_short(master: Master, at: Point, step: Proposal) -> XpScalar:
    """Of a bound that binds in the model. A solution there would report no multiplier for it."""
    binds = ~are_slack(master.posed.constraints, step.rows, at.sizes, step.duals)
    return (binds & are_slack(master.posed.constraints, at.rows.values, at.sizes, step.duals)).any()


def _is_least_violation(
    master: Master, at: Point, step: Proposal, error: XpScalar, stagnant: XpScalar
) -> XpScalar:
    """Whether these atoms cannot meet the constraints, and come no nearer."""
    duals = step.duals
    violation, modelled = (_penalised(master, 0, x, duals) for x in (at.rows.values, step.rows))
    # A model that meets a curved row has no multiplier for it, and so its error shows nothing.
    is_solved = (error <= eps() ** 0.5 * violation) & (2 * modelled > violation)
    steady = (2 * master.refreshed(at, duals).units > duals.units).all()
    return ~master.is_feasible(at) & steady & (is_solved | stagnant)


def _penalised(master: Master, value: XpScalar, rows: Float[Array, " m"], duals: Duals) -> XpScalar:
    broken = abs(master.problem.constraints.excess(rows))
    of_violation = master.problem.constraints.priorities / duals.units
    factors = xp.where(duals.seeks_feasibility, of_violation, _PENALTY * abs(duals.multipliers))
    return xp.where(duals.seeks_feasibility, 0, value) + factors @ broken


def _merit(master: Master, at: Point, duals: Duals) -> XpScalar:
    """J plus an exact penalty, or in the feasibility phase, the violation alone."""
    return _penalised(master, at.value, at.rows.values, duals)


def _stepped(master: Master, at: Point, step: Proposal, t: XpScalar, move: bool) -> Point:
    """The measure a part t of the way along the step."""
    atoms, weights = at.atoms, (1 - t) * at.weights + t * step.weights
    if move:
        carried = xp.maximum(weights, _EMPTIED * at.weights)
        shifts = t * step.dipoles / (carried + (carried == 0))[:, None] * (weights > 0)[:, None]
        atoms = select(shifts.any(axis=1), master.problem.domain.retract(atoms + shifts), atoms)
    return master.at(atoms, weights)


def _line_search(
    master: Master, at: Point, step: Proposal, move: bool
) -> tuple[Point, XpScalar, Float[Array, " n"]]:
    """The first acceptable point from t = 1 down and its t, or the start and 0; and h at t = 1."""
    duals, change = step.duals, step.weights - at.weights
    merit, lagrangian = _merit(master, at, duals), at.weighted(duals, "values")
    promised = xp.maximum(merit - _penalised(master, step.value, step.rows, duals), 0)
    noise = _PENALTY * master.noise(at, duals) + duals.seeks_feasibility * _TO_ROUNDING * eps()
    first_slope = finite_or_zero(at.h(duals)) @ change

    def attempt(now: Backtracked[_Trial]) -> tuple[_Trial, XpScalar, XpScalar]:
        t = now.length
        trial = _stepped(master, at, step, t, move)
        rise, h = _merit(master, trial, duals) - merit, trial.h(duals)
        falls = rise <= noise - _SUFFICIENT_FALL * t * promised
        # A model that is right about the Lagrangian leaves violations that the next one removes.
        as_modelled = trial.weighted(duals, "values") <= lagrangian + noise + master.target * move
        most_rise = np.inf if move else _CURVED_ROWS * promised
        as_modelled &= ~duals.seeks_feasibility & (rise < most_rise)
        steepest = _STEEPEST * (abs(first_slope) + promised) + noise + master.target
        gentle = move | duals.seeks_feasibility | (finite_or_zero(h) @ change <= steepest)
        accepted = (falls | as_modelled) & gentle & (rise > -np.inf)
        h_at_full_step = xp.where(now.trials == 0, h, now.point.h_at_full_step)
        return _Trial(trial, h_at_full_step), accepted, _CUT

    trials = _SLIDING_TRIALS if move else _WEIGHT_TRIALS
    last, t, _, accepted = backtrack(attempt, _Trial(at, 0 * at.weights), trials)
    return select(accepted, last.at, at), t * accepted, last.h_at_full_step


def _adapted(
    sliding: Sliding,
    at: Point,
    step: Proposal,
    h_at_full_step: Float[Array, " n"],
    t: XpScalar,
    freezes: XpScalar,
) -> Sliding:
    """Damp after a short step. After another, hold still the atom whose move cost the most, since
    it has probably met a kink or a jump."""
    moving = step.dipoles.any(axis=1)
    rise = nan_to_inf(h_at_full_step - at.h(step.duals))
    cost = xp.where(moving, at.weights * rise, -np.inf)
    blamed = (t < 1) & (sliding.damping >= _LEAST_DAMPING) & (cost == cost.max()) & moving
    emptied = (t < 1) & moving & (step.weights < _EMPTIED * at.weights)
    damping = xp.maximum(_AFTER_SHORT_STEP * sliding.damping, _LEAST_DAMPING)
    damping = xp.where((t == 1) | blamed.any(), _AFTER_FULL_STEP * sliding.damping, damping)
    damping = xp.where(freezes | (sliding.damping >= _FREEZING_DAMPING), _FREEZING_DAMPING, damping)
    return sliding._replace(movable=sliding.movable & ~(blamed | emptied)[:, None], damping=damping)
