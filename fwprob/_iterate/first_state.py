"""Better starts than `Solver.init` alone gives, for a solve that runs from Python."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._functionals.covering import covering
from .._functionals.row_layout import selected, subsample_sizes
from .._measure import Measure
from .._problem import Problem
from .._solvers import Solver, State
from .._solvers.summarised import is_faithful
from .._status import Status

_STEPS_PER_SUBSAMPLE, _WITHIN_SAMPLING_ERROR = 12, 0.1
"""A subsample's optimum is off by its sampling error, so finding it more exactly gains nothing."""
_STEPS_ON_A_SUMMARY, _IDLE_STEPS, _OF_THE_TOLERANCE = 100, 2, 0.5
"""A summary's optimum is often the answer, if it leaves room in the gap for the summary's error."""
_MOST_BINS = 256
"""With more, as in many dimensions, a histogram is no better than the default start."""
_FLAT, _VAST = 1e-6, 1e8
"""Beside h at the default start."""
_SHARES = (0.5, 1e-2, 1e-4)
"""Of the default start. The largest that lowers J is taken."""


def first_state(
    problem: Problem, solver: Solver, init: Measure | None, key: PRNGKeyArray, max_steps: int | None
) -> tuple[State, str]:
    """The state at `init`, mixed with the default start if nothing can be learnt from it.

    Also returns what the user must be told about that.
    """
    if init is not None:
        return _usable(problem, solver, init, key)
    if (
        problem._many_rows
        and solver._adds_many_atoms
        and (found := _from_fewer_rows(problem, solver, key))
    ):
        state = _usable(problem, solver, found, key)[0]
        # If that was the whole solve it counts as a step, so that the history has its result.
        is_step = state.status != Status.RUNNING and max_steps != 0
        return state._replace(steps=np.int32(is_step)), ""
    return solver.init(problem, None, key), ""


def _usable(
    problem: Problem, solver: Solver, init: Measure, key: PRNGKeyArray
) -> tuple[State, str]:
    state = solver.init(problem, init, key)
    broken = state.status == Status.NOT_FINITE or state.surrogate_gap == np.inf
    if broken:
        reason = "J or h is not finite there"
    elif problem._has_prices:  # h means little before the first step has found the prices.
        return state, ""
    elif state.surrogate_gap > _VAST * problem._typical > 0:
        reason = "h is vast there, as beside an observation that no atom explains"
    elif state.status == Status.CONVERGED and state.rounding.h_size < _FLAT * problem._typical:
        reason = "h is flat there although J can fall"
    else:
        return state, ""
    given, default = state.measure, problem._start
    room = (solver.max_atoms or np.inf) - len(given.weights)
    extra = default.atoms[: int(min(room, len(default.weights)))]
    for share in _SHARES if len(extra) else ():
        weights = (1 - share) * np.asarray(given.weights), np.full(len(extra), share / len(extra))
        trial = solver.init(
            problem, Measure(np.concatenate([given.atoms, extra]), np.concatenate(weights)), key
        )
        if broken or trial.value < state.value - state.rounding.value_noise:
            return (
                trial,
                f"A share {share:g} of the default start was mixed into init, because {reason}.",
            )
    return state, ""


def _from_fewer_rows(problem: Problem, solver: Solver, key: PRNGKeyArray) -> Measure | None:
    """The optimum on a summary of the rows, if that is faithful, or else on ever more of them."""
    problem, measure = problem._replaced(_confirms=False), None
    if problem._summary is not None:
        smaller = problem._on_summary()
        start = _like_a_histogram(smaller, solver)
        state = _roughly(smaller, solver, start, key, _STEPS_ON_A_SUMMARY, 0.0)
        measure = state.measure if state.gap < np.inf else None
        if measure is not None and is_faithful(problem, state):
            return measure
    for size in subsample_sizes(problem._many_rows):
        functional = dataclasses.replace(problem._functional, used=np.int32(size))  # pyright: ignore
        smaller = problem._replaced(_functional=functional, _many_rows=size, _summary=None)
        measure = measure or _like_a_histogram(smaller, solver)
        share = _WITHIN_SAMPLING_ERROR / size**0.5
        state = _roughly(smaller, solver, measure, key, _STEPS_PER_SUBSAMPLE, share)
        measure = state.measure if state.gap < np.inf else measure
    return measure


def _like_a_histogram(problem: Problem, solver: Solver) -> Measure | None:
    J, hints = problem._functional, problem._row_hints
    if hints is None or not problem._is_mixture:
        return None
    if J.factors is None:  # A subsample, beyond which the kernel must not look.
        rows, used, hints = selected(J.rows, hints, np.arange(J.used))
        J = dataclasses.replace(J, rows=rows, used=used)
    found = covering(J, hints, min(solver.max_atoms or _MOST_BINS, _MOST_BINS))
    return found and Measure(problem.domain._retract(found[0]), found[1])


def _roughly(
    problem: Problem, solver: Solver, init: Any, key: PRNGKeyArray, steps: int, share: float
) -> State:
    """Until a quick search finds the gap within the tolerance, or within a `share` of h's size."""
    state = solver.init(problem, init, key)
    for _ in range(steps):
        close = state.gap < max(share * state.rounding.h_size, _OF_THE_TOLERANCE * state.tol)
        if close or state.status != Status.RUNNING or state.last_gain.steps_since > _IDLE_STEPS:
            break
        state = solver.step(problem, solver.make_room(problem, state))
    return state
