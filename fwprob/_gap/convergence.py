"""The one rule that says whether a measure has converged, and what counts as progress."""

import numpy as np

from .._numerics.precision import finite_or_zero
from .._numerics.switch import XpScalar, select, xp
from .._state import Evidence, LastGain, State
from .._status import Status

IDLE_STEPS = 6
"""A solve has stalled after this many idle steps with no gain among them."""

_LESS_VIOLATION = 0.95
"""Many rows are met a few at a time, so a slight fall in the violation is a gain."""
_OF_AN_ATOM = 0.5
"""A new atom's weight grows until h there is zero, so J falls by half its weight times the gap."""
_UNSOUND = 100
"""Rounding errors of h, beyond which an inconsistency is real."""
_RESOLUTION = 0.1
"""The part of the tolerance to which h is balanced on the support."""


def is_stalling(state: State) -> XpScalar:
    return xp.asarray(state.last_gain.steps_since >= IDLE_STEPS // 2)


def reachable(state: State) -> XpScalar:
    return xp.maximum(state.tol, 2 * state.rounding.h_noise)


def allowance(state: State, terms: XpScalar) -> XpScalar:
    """The most that a search may find beside these terms, if the state is to end the solve."""
    return reachable(state) - terms - state.yardstick.margin / 2


def resolution(state: State) -> XpScalar:
    """Differences in h below this are not worth acting on."""
    error = state.yardstick.error
    return _RESOLUTION * xp.where(
        state.tol > 0, xp.minimum(error, state.tol), finite_or_zero(error)
    )


def status(state: State, seen: Evidence, default_tol: XpScalar) -> XpScalar:
    """Nothing else in the library gives `CONVERGED`."""
    h_noise, bound = state.rounding.h_noise, state.depth + seen.term + seen.margin
    is_small = (bound <= reachable(state)) & (seen.residual <= reachable(state))
    within = state.admissible & seen.is_thorough & is_small
    is_sound = seen.inconsistency <= xp.maximum(state.tol, default_tol) + _UNSOUND * h_noise
    is_infeasible = seen.is_infeasible & seen.is_finite & ~seen.saw_nan
    is_optimal = within & (bound <= state.tol) & (state.tol >= h_noise)
    return first_that_holds(
        (seen.failure, seen.failure != int(Status.RUNNING)),
        (Status.INFEASIBLE, is_infeasible & seen.is_confirmed),
        (Status.NOT_FINITE, ~seen.is_finite | xp.isnan(state.gap) | (within & seen.saw_nan)),
        (Status.UNSOUND_DERIVATIVE, within & ~is_sound),
        (Status.CONVERGED, is_optimal & seen.is_confirmed),
        (Status.UNCONFIRMED, is_optimal | is_infeasible),
        (Status.PRECISION_LIMIT, within),
        (seen.limit, True),
    )


def first_that_holds(*outcomes: tuple[XpScalar, XpScalar]) -> XpScalar:
    """Of some pairs of a status and its condition."""
    codes, conditions = zip(*outcomes, strict=True)
    return xp.array([code + 0 for code in codes], np.int32)[xp.array(conditions).argmax()]


def closeness(state: State) -> XpScalar:
    return sum((part.closeness for part in state.approximations), np.float64(0))


def last_gain(state: State, gap: XpScalar, is_repeatable: bool) -> LastGain:
    """A gain halves the gap, lowers J by a fair share of the gap, or changes the stand-in for a
    closer one. An infeasible measure gains by its violation, or by the gap in that.

    Where values are not repeatable, nothing can show that a feasible step was idle.
    """
    last, closer = state.last_gain, closeness(state)
    gap, value = (xp.where(state.feasible, x, np.inf) for x in (gap, state.value))
    violation = xp.where(state.feasible, 0, state.feasibility.violation)
    conflict = xp.where(state.feasible, 0, state.depth)
    # A vast gap, as beside an observation that no atom explains, says nothing of how J can fall.
    reach = xp.minimum(gap, state.rounding.h_size)
    # One atom among many carries little mass, so even the best new one gains little of the gap.
    share = xp.minimum(last.fair_share, _OF_AN_ATOM / state.live.sum())
    fall = state.rounding.value_noise + share * reach
    gained = (gap < last.gap / 2) | (value + fall < last.value)
    gained |= (violation < _LESS_VIOLATION * last.violation) | (conflict < last.conflict / 2)
    gained |= (closer > last.closeness) | (state.feasible & (not is_repeatable))
    # The gap leaps when multipliers change. The way back down from that is not idle, and is finite.
    is_idle = ~(gap < last.latest_gap / 2)
    last = last._replace(closeness=closer, steps_since=last.steps_since + is_idle, latest_gap=gap)
    marks = last._replace(
        gap=xp.minimum(last.gap, gap),
        value=xp.minimum(last.value, value),
        violation=xp.minimum(last.violation, violation),
        conflict=xp.minimum(last.conflict, conflict),
        steps_since=0 * last.steps_since,
    )
    return select(gained, marks, last)


def has_lower_value(state: State, best: State) -> XpScalar:
    """The gap decides between equal values."""
    if not state.yardstick.is_repeatable:
        return state.gap < np.inf  # The values then say less than their order does.
    tied = state.value <= best.value + state.rounding.value_noise
    lower = state.value < best.value - state.rounding.value_noise
    return lower | (tied & (state.gap <= best.gap)) | xp.isnan(best.value)
