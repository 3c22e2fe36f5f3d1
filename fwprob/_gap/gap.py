"""The gap: the depth that the linear step finds, plus a term from each approximation."""

import numpy as np

from .._numerics.switch import XpScalar, xp
from .._problem import Problem
from .._state import Evidence, Scrutiny, State
from .._status import Status
from .convergence import status
from .escape import with_far_look


def with_gap(problem: Problem, state: State, scrutiny: Scrutiny) -> State:
    """The state with its value, its gap and its status."""
    parts = range(len(state.approximations))
    state, reading, seen = state.weight_set.read(problem, state, scrutiny)
    for i in parts:
        state, more = state.approximations[i].before_search(problem, state, reading, seen)
        seen = seen.joined(more)
    state, more = state.weight_set.searched(problem, state, reading, seen)
    seen = seen.joined(more)
    for i in parts:
        state, more = state.approximations[i].after_search(problem, state, reading, seen)
        seen = seen.joined(more)

    gap, aim = whole_gap(state, seen), state.tol
    code = status(state._replace(gap=gap), seen, reading.default_tol)
    is_broken = (code == int(Status.NOT_FINITE)) | (seen.failure != int(Status.RUNNING))
    # Where only the aim keeps the solve going, the next step must work to that.
    is_short = (code == int(Status.RUNNING)) & (aim < gap) & (gap <= aim + reading.leeway)
    state = state._replace(
        status=code,
        gap=xp.where(is_broken, np.inf, gap)[()],
        gap_bound=np.float64(np.inf),
        residual=seen.residual,
        tol=xp.where(is_short, aim, aim + reading.leeway)[()],
    )
    return state if problem.horizon is None else with_far_look(problem, state, scrutiny)


def whole_gap(state: State, seen: Evidence) -> XpScalar:
    return xp.where(seen.has_bound, xp.maximum(state.depth + seen.term, 0), np.inf)
