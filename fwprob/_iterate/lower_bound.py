"""A lower confidence bound on the optimal value."""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.switch import quiet_numpy, xp
from .._problem import Problem
from .._solvers import FullyCorrective, Solver, State
from .._solvers.state import with_sample
from .._status import Status

_MOST_DRAWS, _MOST_STEPS = 10_000_000, 3
"""The bound is valid without this refinement, which is not worth as much time as the solve."""
_AIM, _ENOUGH = 0.1, 0.5
"""Gaps, in standard errors of the value."""


class LowerBound(NamedTuple):
    """An estimate of a number that the optimal value is not below."""

    value: Any
    stderr: Any


def lower_bound_at(state: State) -> LowerBound:
    return LowerBound(
        xp.where(state.gap < np.inf, state.value, 0) - state.gap, state.noise.value_stderr
    )


@quiet_numpy()
def sharpest_lower_bound(problem: Problem, solver: Solver, state: State) -> LowerBound:
    """The minimum of the mean over the last, fresh sample, less what is left of its gap.

    That minimum is at most the sample mean at the true optimum, which is normal about J*. The
    state's own bound is valid too, but its gap is noise of the same order as the standard error.
    """
    sample, own = state.surrogate.sample, lower_bound_at(state)
    assert sample is not None
    if sample.size > _MOST_DRAWS or not _AIM * own.stderr < state.gap < np.inf:
        return own
    if not solver._is_corrective or solver._adds_one_atom:
        solver = FullyCorrective(samples=1)
        state = solver._searched(problem, solver._unsearched(problem, None, state.seed))._replace(
            noise=state.noise
        )
    for _ in range(_MOST_STEPS):
        state = with_sample(solver.make_room(problem, state), sample)._replace(
            tol=_AIM * own.stderr
        )
        state = with_sample(solver._moved(problem, state, may_pool=False), sample)
        state = solver._searched(problem, state, thorough=True)
        if state.gap <= _ENOUGH * state.noise.value_stderr:
            break
    found = lower_bound_at(state)
    usable = state.feasible and state.status != Status.UNSOUND_DERIVATIVE
    return found if usable and found.value - 2 * found.stderr > own.value - 2 * own.stderr else own
