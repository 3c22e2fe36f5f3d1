"""A lower confidence bound on the optimal value of an `Expectation`."""

import numpy as np

from ._problem import Problem
from ._solution import LowerBound, lower_bound_at
from ._solvers import FullyCorrective, Solver, State
from ._solvers.assess import assess
from ._solvers.base import advance
from ._solvers.state import on_host, with_sample
from ._status import Status

_MOST_DRAWS = 10_000_000
_MOST_STEPS = 3


def sharpest_lower_bound(problem: Problem, solver: Solver, state: State) -> LowerBound:
    """The minimum of the mean over the last, fresh sample, less what is left of its gap.

    That minimum is at most the sample mean at the true optimum, which is normal about J*. The
    state's own bound is valid too, but its gap is noise of the same order as the standard error.
    """
    sample, own = state.surrogate.sample, lower_bound_at(state)
    assert sample is not None
    if sample.size > _MOST_DRAWS or not 0.1 * own.stderr < state.gap < np.inf:
        return own
    if not solver.is_corrective or solver.adds_one_atom:
        solver = FullyCorrective(samples=1)
        state = solver.init(problem)._replace(noise=state.noise)
    for _ in range(_MOST_STEPS):
        state = solver.make_room(problem, state)._replace(tol=np.asarray(0.1 * own.stderr))  # pyright: ignore
        state = with_sample(advance(solver, problem, with_sample(state, sample), np.False_), sample)
        state = on_host(assess(problem, solver.oracle, state, np.True_))
        if state.gap <= 0.5 * state.noise.value_stderr:
            break
    found = lower_bound_at(state)
    usable = state.feasible and state.status != Status.UNSOUND_DERIVATIVE
    return found if usable and found.value - 2 * found.stderr > own.value - 2 * own.stderr else own
