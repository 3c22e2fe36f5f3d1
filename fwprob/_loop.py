"""Running a solver step by step from Python."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ._first_state import first_state
from ._inputs import on_device
from ._measure import Measure
from ._problem import Problem
from ._progress import progress_bar
from ._solution import History, LowerBound, Solution, solution_at
from ._solvers import Solver, State
from ._solvers.assess import assess, relative_tolerance
from ._solvers.state import on_host
from ._status import Status
from ._stopping import Pace, fair_share, gives_up, is_better, stall_status, wants_endless_atoms

_RUNNING = int(Status.RUNNING)
_SPREAD_OUT = 256
"""How many atoms a default run spends on an optimum that wants ever more."""


class Limits(NamedTuple):
    max_steps: int | None
    max_seconds: float | None = None
    began: float = 0.0


class HostLoop:
    """Steps a solver, growing its state, and remembers the best measure whatever goes wrong."""

    def __init__(self, problem: Problem, solver: Solver, limits: Limits):
        self.problem, self.solver, self.limits = problem, solver, limits
        self.best: State | None = None
        self.in_callback = False
        self.rows: list[tuple[float, ...]] = []
        self.chosen: Any = None

    @property
    def _max_steps(self) -> int:
        given = self.limits.max_steps
        return self.solver.default_max_steps if given is None else given

    def begin(self, measure: Measure | None, key: Array) -> State:
        self.chosen = jax.device_get(self.solver.chosen_step(key, self._max_steps))
        return self._consider(first_state(self.problem, self.solver, measure, key))

    def _consider(self, state: State) -> State:
        state = on_host(state)
        if self.best is None or is_better(state, self.best, self.chosen):
            self.best = state
        return state

    def _elapsed(self) -> float:
        return time.perf_counter() - self.limits.began

    def run(
        self, state: State, callback: Callable[[Solution], Any] | None, progress: bool | None
    ) -> Status:
        solver, limits, pace, held = self.solver, self.limits, Pace.at(state), 0
        with progress_bar(progress, limits.max_steps) as show:
            while state.status == _RUNNING:
                if len(self.rows) >= self._max_steps:
                    return Status.MAX_STEPS
                if limits.max_seconds is not None and self._elapsed() >= limits.max_seconds:
                    return Status.MAX_SECONDS
                if gives_up(solver, state, pace):
                    return self._stalled(state)
                roomy = solver.make_room(self.problem, state)
                if len(roomy.live) > max(len(state.live), _SPREAD_OUT) and self._is_spread(state):
                    roomy, held = state, held + 1
                    if held > 3 and not self.problem.is_sampled:
                        return Status.SPREAD_OUT
                state = self._consider(solver.step(self.problem, roomy))
                atoms = int(np.sum(state.weights > 0))
                drawn = state.surrogate.sample.stop if state.surrogate.sample else 0
                self.rows.append(
                    tuple(map(float, (state.value, state.gap, atoms, self._elapsed(), drawn)))
                )
                pace = pace.after(state, fair_share(limits.max_steps))
                show(f"value {state.value:.8g}, gap {state.gap:.1e}, {atoms} atoms")
                if callback is not None:
                    self.in_callback = True
                    stop = callback(self.solution(state, Status(int(state.status))))
                    self.in_callback = False
                    if stop is not None and stop and state.status == _RUNNING:
                        return Status.STOPPED_BY_CALLBACK
        return Status(int(state.status))

    def _is_spread(self, state: State) -> bool:
        free_to_stop = self.limits.max_steps is None and self.limits.max_seconds is None
        if not free_to_stop or self.solver.adds_one_atom:
            return False
        return self.problem.is_sampled or wants_endless_atoms(self.problem, state)

    def _stalled(self, state: State) -> Status:
        """After an exact fit h vanishes everywhere, and gives the default tolerance no scale."""
        assert self.best is not None
        floor = 0.1 * relative_tolerance(state.weights) * np.asarray(self.problem.typical)
        if np.isnan(self.problem.tol) and self.best.gap <= floor and state.h_size <= 100 * floor:
            lenient = eqx.tree_at(lambda problem: problem.tol, self.problem, on_device(floor))
            again = self._consider(assess(lenient, self.solver.oracle, self.best, np.True_))
            if again.status == Status.CONVERGED:
                return Status.CONVERGED
        return Status(int(stall_status(state, self.best, self.solver.max_atoms is not None)))

    def confirm_best(self) -> None:
        """Search the best measure as hard as a converged one, since its gap will be reported."""
        assert self.best is not None
        again = on_host(assess(self.problem, self.solver.oracle, self.best, np.True_))
        self.best = self.best._replace(gap=np.maximum(again.gap, self.best.gap))

    def solution(
        self, state: State, status: Status, lower: LowerBound | None = None, error: str = ""
    ) -> Solution:
        columns: Any = np.array(self.rows).reshape(-1, 5).T
        value, gap, atoms, seconds, drawn = columns
        history = History(value, gap, atoms.astype(int), seconds, drawn.astype(int))
        if not state.feasible:
            error = f"It breaks the constraints by {state.violation:.3g}. {error}"
        return solution_at(state, np.int32(status), np.int32(len(self.rows)), history, lower, error)
