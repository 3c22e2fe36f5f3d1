"""The one rule that says whether a measure has converged, and what counts as progress."""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.switch import select, xp
from .._problem import Problem
from .._status import Status
from .sampling import expected_margin, trusts_sample
from .state import LastGain, State

IDLE_STEPS = 6
"""A solve has stalled after this many idle steps with no gain among them."""

_LESS_VIOLATION = 0.95
"""Many rows are met a few at a time, so a slight fall in the violation is a gain."""
_OF_AN_ATOM = 0.5
"""A new atom's weight grows until h there is zero, so J falls by half its weight times the gap."""
_UNSOUND = 100
"""Rounding errors of h, beyond which an inconsistency is real."""


def is_stalling(state: State) -> Any:
    return xp.asarray(state.last_gain.steps_since >= IDLE_STEPS // 2)


def allowance(state: State, slackness: Any) -> Any:
    """The most that the search may find, if the state is to end the solve."""
    return _reachable(state) - state.smoothing_gap - slackness - expected_margin(state) / 2


def _reachable(state: State) -> Any:
    return xp.maximum(state.tol, 2 * state.rounding.h_noise)


class Evidence(NamedTuple):
    """What a search saw, besides the gap."""

    is_finite: Any
    saw_nan: Any
    nan_draw: Any
    inconsistency: Any
    slackness: Any
    """The part of the gap from the constraints, and from cases worse than the adversary's."""
    was_thorough: Any
    is_infeasible: Any
    """Whether a thorough search has upheld a certificate that no measure meets the constraints."""
    is_confirmed: Any = True
    """Whether that search can vouch for what it did not find."""


def status(problem: Problem, state: State, seen: Evidence, default_tol: Any) -> Any:
    """Nothing else in the library gives `CONVERGED`."""
    h_noise, sample = state.rounding.h_noise, state.surrogate.sample
    # A negative slackness is value bought by breaking the constraints, if only within tolerance.
    bound = state.surrogate_gap + state.smoothing_gap + abs(seen.slackness) + state.noise.margin
    within = (
        state.admissible & seen.was_thorough & (bound <= _reachable(state)) & trusts_sample(state)
    )
    if state.profile is not None:
        within &= state.profile.fall <= _reachable(state)
    sound = seen.inconsistency <= xp.maximum(state.tol, default_tol) + _UNSOUND * h_noise
    is_infeasible = seen.is_infeasible & seen.is_finite & ~seen.saw_nan
    is_optimal = within & (bound <= state.tol) & (state.tol >= h_noise)
    outcomes = {  # The first that holds.
        Status.NAN_DRAW: seen.nan_draw,
        Status.INFEASIBLE: is_infeasible & seen.is_confirmed,
        Status.NOT_FINITE: ~seen.is_finite | xp.isnan(state.gap) | (within & seen.saw_nan),
        Status.UNSOUND_DERIVATIVE: within & ~sound,
        Status.CONVERGED: is_optimal & seen.is_confirmed,
        Status.UNCONFIRMED: is_optimal | is_infeasible,
        Status.PRECISION_LIMIT: within,
        Status.MAX_SAMPLES: sample is not None and sample.stop >= problem._max_samples,
        Status.RUNNING: True,
    }
    return xp.array([*map(int, outcomes)], np.int32)[xp.array([*outcomes.values()]).argmax()]


def last_gain(problem: Problem, state: State) -> LastGain:
    """A gain halves the gap, lowers J by a fair share of the gap, or changes the surrogate for a
    closer one. An infeasible measure gains by its violation, or by the gap in that."""
    last, surrogate = state.last_gain, state.surrogate
    gap, value = (xp.where(state.feasible, x, np.inf) for x in (state.gap, state.value))
    violation = xp.where(state.feasible, 0, state.violation)
    conflict = xp.where(state.feasible, 0, state.surrogate_gap)
    closeness = -xp.log(surrogate.smoothing)
    # A vast gap, as beside an observation that no atom explains, says nothing of how J can fall.
    reach = xp.minimum(gap, state.rounding.h_size)
    # One atom among many carries little mass, so even the best new one gains little of the gap.
    share = xp.minimum(last.fair_share, _OF_AN_ATOM / state.live.sum())
    fall = state.rounding.value_noise + share * reach
    gained = (gap < last.gap / 2) | (value + fall < last.value)
    gained |= (violation < _LESS_VIOLATION * last.violation) | (conflict < last.conflict / 2)
    gained |= (closeness > last.closeness) | (state.feasible & (surrogate.sample is not None))
    # The gap leaps when prices change. The way back down from that is not idle, and is finite.
    is_idle = ~(gap < last.latest_gap / 2)
    last = last._replace(
        closeness=closeness, steps_since=last.steps_since + is_idle, latest_gap=gap
    )
    marks = last._replace(
        gap=xp.minimum(last.gap, gap),
        value=xp.minimum(last.value, value),
        violation=xp.minimum(last.violation, violation),
        conflict=xp.minimum(last.conflict, conflict),
        steps_since=0 * last.steps_since,
    )
    return select(gained, marks, last)
