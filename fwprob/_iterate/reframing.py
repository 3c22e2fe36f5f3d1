"""Solving again on a domain with an infinite end, when the answer lies far outside the window.

The window is a guess, made before any solve. Data that span many decades have no one length, so an
atom may need to go beyond the horizon, or to where the search has few starts.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from .._domains.window import are_far_out
from .._gap.escape import HEAVY
from .._inputs import ObjectiveError
from .._measure import Measure
from .._problem import Problem
from .._status import Status
from .loop import Entry
from .review import Result
from .stopping import has_stalled
from .supervisor import CallbackFailed

_MOST_WINDOWS = 2
"""After the first. Each may reach a million times as far, and mass that escapes would use all."""
_ENDED = Status.CONVERGED, Status.UNCONFIRMED, Status.ESCAPED, Status.STALLED
_BROKEN = Status.NOT_FINITE, Status.UNSOUND_DERIVATIVE, Status.FAILED


def in_wider_windows(
    problem: Problem, init: Measure | None, solve: Callable[[Problem, Measure | None, int], Result]
) -> tuple[Problem, Result]:
    """`solve` goes on from a measure, given the steps that have been used."""
    problem = problem if init is None or problem.horizon is None else _around(problem, init)
    result = solve(problem, init, 0)
    for _ in range(_MOST_WINDOWS):
        if not len(places := far_places(problem, result)):
            break
        try:
            wider = problem.taking_in(places)
            found = solve(wider, result.state.measure, int(result.steps))
        except CallbackFailed:
            raise
        except Exception:  # J may overflow or fail out there, and there is an answer to keep.
            break
        except KeyboardInterrupt:
            return problem, result._replace(status=Status.INTERRUPTED)
        if not _replaces(found, result):
            break
        history = Entry(*map(np.append, result.history, found.history))
        problem, result = wider, found._replace(steps=result.steps + found.steps, history=history)
    return problem, result


def _replaces(found: Result, result: Result) -> bool:
    """A stall that gains nothing only bears out an answer that had converged."""
    old, new = result.state, found.state
    is_no_news = result.status == Status.CONVERGED and has_stalled(found.status)
    most = old.value + (-old.tol if is_no_news else old.tol) if old.feasible else np.inf
    return found.status not in _BROKEN and bool(new.feasible and new.value <= most)


def _around(problem: Problem, init: Measure) -> Problem:
    """A start beyond the horizon would be moved onto it."""
    given = problem.admit("init", init)
    places = np.asarray(given.atoms)[given.weights > HEAVY * given.weights.sum()]
    if (is_far := are_far_out(problem.domain, places)).any():
        with contextlib.suppress(ObjectiveError):
            return problem.taking_in(places[is_far])
    return problem


def far_places(problem: Problem, result: Result) -> Float[Array, "m d"]:
    """A trace of mass that escapes, to keep a moment, would only go further in a wider window."""
    state = result.state
    if problem.horizon is None or result.status not in _ENDED or not state.yardstick.is_repeatable:
        return state.atoms[:0]
    if result.status == Status.ESCAPED and state.gap <= state.tol:  # Nothing is left to gain.
        return state.atoms[:0]
    places = np.asarray(state.atoms)[state.weights > HEAVY * state.weights.sum()]
    if result.status == Status.UNCONFIRMED:
        places = np.vstack([state.atoms[state.weights > 0], state.minima.points[:1]])
    return places[are_far_out(problem.domain, places) & (state.measure.mass > 0)]
