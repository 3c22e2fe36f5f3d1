"""The one loop. It runs from Python, or whole inside a JAX transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.sequences import Seed
from .._numerics.settings import solver_settings
from .._numerics.switch import (
    cond,
    empty_log,
    known_to_hold,
    log_columns,
    logged,
    select,
    while_loop,
)
from .._problem import Problem
from .._solvers import Solver, State
from .._solvers.adversary import with_twins_merged
from .._status import Status
from .stopping import is_better, is_final, outcome, wants_endless_atoms

_RUNNING = int(Status.RUNNING)


class Entry(NamedTuple):
    """Of the history."""

    value: Any = np.nan
    gap: Any = np.nan
    num_atoms: Any = 0
    seconds: Any = np.nan
    num_samples: Any = 0


class Run(NamedTuple):
    state: State
    best: State
    status: Any
    steps_held: Any
    """How many steps were denied more atoms, because the optimum seems to be spread out."""
    log: Any

    @property
    def history(self) -> Entry:
        return log_columns(self.log, Entry())


class Limits(NamedTuple):
    max_steps: int | None = None
    max_seconds: float | None = None


def iterate(
    problem: Problem,
    solver: Solver,
    state: State,
    limits: Limits,
    seed: Seed,
    watch: Callable[[Run], Run] = lambda run: run,
    seconds: Callable[[], float] = lambda: np.nan,
    vet: Callable[[State], State] = lambda state: state,
) -> Run:
    """Step until the solve ends.

    At the start and after each step, `vet` may overrule the state, and `watch` sees the run.
    """
    max_steps = solver._default_max_steps if limits.max_steps is None else limits.max_steps
    chosen = solver._chosen_step(seed, max_steps)
    may_hold = limits == Limits() and solver.max_atoms is None and solver._adds_many_atoms
    if limits.max_steps is not None:  # A user who sets it gets them, while they gain anything.
        state = state._replace(last_gain=state.last_gain._replace(fair_share=np.float64(0)))

    def entry(state: State) -> Entry:
        drawn = state.surrogate.sample.stop if state.surrogate.sample else 0
        return Entry(state.value, state.gap, (state.weights > 0).sum(), seconds(), drawn)

    def step(run: Run) -> Run:
        roomy = solver.make_room(problem, run.state)
        hold = may_hold and wants_endless_atoms(problem, run.state, len(roomy.weights))
        state, held = vet(solver.step(problem, run.state if hold else roomy)), run.steps_held + hold
        best = select(is_better(solver, state, run.best, chosen), state, run.best)
        status = outcome(problem, solver, state, max_steps, held)
        return watch(Run(state, best, status, held, logged(run.log, run.state.steps, entry(state))))

    state = vet(state)
    status = outcome(problem, solver, state, max_steps, 0)
    log = empty_log(Entry(), max(max_steps, 1))
    if known_to_hold(state.steps == 1):  # The work on a summary of the rows.
        log = logged(log, 0, entry(state))
    first = Run(state, state, status, 0, log)
    run = while_loop(lambda run: run.status == _RUNNING, step, watch(first))
    converged = is_final(run.status)
    rugged = may_hold and not problem._is_sampled and bool(run.steps_held)
    best = cond(converged, lambda: run.best, lambda: confirmed(problem, solver, run.best, rugged))
    if problem._over is not None and known_to_hold(run.status == int(Status.CONVERGED)):
        with solver_settings():
            tidy = vet(solver._searched(problem, with_twins_merged(problem, best)))
        best = select(tidy.status == int(Status.CONVERGED), tidy, best)
    return run._replace(best=best)


def confirmed(problem: Problem, solver: Solver, state: State, rugged: bool = False) -> State:
    """The state with its gap from a thorough search, since that gap will be reported."""
    with solver_settings():
        return solver._with_confirmed_gap(problem, state, rugged)
