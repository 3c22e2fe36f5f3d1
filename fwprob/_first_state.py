"""The state that a solve on the host begins from."""

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ._inputs import on_device
from ._measure import Measure
from ._problem import Problem
from ._solvers import Solver, State
from ._solvers.state import on_host
from ._status import Status
from ._subsampling import subsample_sizes

_STEPS_PER_SUBSAMPLE = 12


def first_state(problem: Problem, solver: Solver, init: Measure | None, key: PRNGKeyArray) -> State:
    """The state at `init`, mixed with the default start if nothing can be learnt from it."""
    if init is None and problem.subsampling and not solver.adds_one_atom:
        init = _from_subsamples(problem, solver, key)
    state, typical = on_host(solver.init(problem, init, key)), float(problem.typical)
    flat = state.status == Status.CONVERGED and state.h_size < 1e-6 * typical
    broken = state.status == Status.NOT_FINITE or state.depth == np.inf
    if init is None or not (flat or broken or state.depth > 1e8 * typical):
        return state
    given, default = state.measure, problem.start
    room = (solver.max_atoms or np.inf) - len(given.weights)
    extra = np.asarray(default.atoms)[: int(min(room, len(default.weights)))]
    for share in (0.5, 1e-2, 1e-4) if len(extra) else ():
        weights = (1 - share) * np.asarray(given.weights), np.full(len(extra), share / len(extra))
        mixed = Measure(np.concatenate([given.atoms, extra]), np.concatenate(weights))
        trial = on_host(solver.init(problem, mixed, key))
        if broken or trial.value < state.value - state.value_noise:
            return trial
    return state


def _from_subsamples(problem: Problem, solver: Solver, key: PRNGKeyArray) -> Measure | None:
    """Solve on ever more of the rows, each time only to well within their sampling error."""
    assert problem.subsampling is not None
    measure = None
    for size in subsample_sizes(int(problem.subsampling.used)):
        # A tolerance of zero spares the search its confirming rounds.
        settings = on_device(np.int32(size)), on_device(np.float64(0))
        smaller = eqx.tree_at(lambda p: (p.subsampling.used, p.tol), problem, settings)
        state = on_host(solver.init(smaller, measure, key))
        for _ in range(_STEPS_PER_SUBSAMPLE):
            if state.status != Status.RUNNING or state.gap < 0.1 * state.h_size / size**0.5:
                break
            state = on_host(solver.step(smaller, solver.make_room(smaller, state)))
        measure = state.measure if state.gap < np.inf else measure
    return measure
