"""Running a solver: step by step from Python, or whole inside a JAX transformation."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._inputs import on_device
from ._measure import Measure, trimmed
from ._numerics import select
from ._problem import Problem
from ._progress import progress_bar
from ._solution import History, Solution
from ._solvers import Solver, State
from ._solvers.assess import assess, relative_tolerance
from ._status import Status
from ._stopping import Pace, is_better, stall_status, wants_endless_atoms

_RUNNING = int(Status.RUNNING)
_SPREAD_OUT = 256
"""How many atoms a default run spends on an optimum that wants ever more."""


class Limits(NamedTuple):
    max_steps: int | None
    max_seconds: float | None = None
    began: float = 0.0


def _fair_share(limits: Limits) -> float:
    """A user who sets `max_steps` gets them, for as long as they gain anything at all."""
    return 0.1 if limits.max_steps is None else 0.0


def _on_host(state: State) -> State:
    return jax.device_get(state._replace(key=None))._replace(key=state.key)  # pyright: ignore


class HostLoop:
    """Steps a solver, growing its state, and remembers the best measure whatever goes wrong."""

    def __init__(self, problem: Problem, solver: Solver, limits: Limits):
        self.problem, self.solver, self.limits = problem, solver, limits
        self.best: State | None = None
        self.in_callback = False
        self.rows: list[tuple[float, float, int, float]] = []

    def begin(self, measure: Measure | None, key: Array) -> State:
        return self._consider(self.solver.init(self.problem, measure, key))

    def _consider(self, state: State) -> State:
        state = _on_host(state)
        if self.best is None or is_better(state, self.best):
            self.best = state
        return state

    def _elapsed(self) -> float:
        return time.perf_counter() - self.limits.began

    def run(
        self, state: State, callback: Callable[[Solution], Any] | None, progress: bool | None
    ) -> Status:
        solver, limits, pace, held = self.solver, self.limits, Pace.at(state), 0
        max_steps = solver.default_max_steps if limits.max_steps is None else limits.max_steps
        with progress_bar(progress, limits.max_steps) as show:
            while state.status == _RUNNING:
                if len(self.rows) >= max_steps:
                    return Status.MAX_STEPS
                if limits.max_seconds is not None and self._elapsed() >= limits.max_seconds:
                    return Status.MAX_SECONDS
                if pace.stalled and (not solver.adds_one_atom or _is_stuck_full(solver, state)):
                    return self._stalled(state)
                roomy = solver.make_room(state)
                if len(roomy.live) > max(len(state.live), _SPREAD_OUT) and self._is_spread(state):
                    roomy, held = state, held + 1
                    if held > 3:
                        return Status.SPREAD_OUT
                state = self._consider(solver.step(self.problem, roomy))
                atoms = int(np.sum(state.weights > 0))
                self.rows.append((float(state.value), float(state.gap), atoms, self._elapsed()))
                pace = pace.after(state, _fair_share(limits))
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
        return (
            free_to_stop
            and not self.solver.adds_one_atom
            and wants_endless_atoms(self.problem, state)
        )

    def _stalled(self, state: State) -> Status:
        """After an exact fit h vanishes everywhere, and gives the default tolerance no scale."""
        assert self.best is not None
        floor = 0.1 * relative_tolerance(state.weights) * np.asarray(self.problem.typical)
        if np.isnan(self.problem.tol) and self.best.gap <= floor and state.h_size <= 100 * floor:
            lenient = eqx.tree_at(lambda problem: problem.tol, self.problem, on_device(floor))
            again = self._consider(assess(lenient, self.solver.oracle, self.best, np.True_))
            if again.status == Status.CONVERGED:
                return Status.CONVERGED
        return Status(int(stall_status(state, self.solver.max_atoms is not None)))

    def confirm_best(self) -> None:
        """Search the best measure as hard as a converged one, since its gap will be reported."""
        assert self.best is not None
        again = _on_host(assess(self.problem, self.solver.oracle, self.best, np.True_))
        if not self.problem.is_smoothed or again.gap < self.best.gap:
            gap = again.gap if self.problem.is_smoothed else np.maximum(again.gap, self.best.gap)
            self.best = self.best._replace(gap=gap)

    def solution(self, state: State, status: Status, error: str = "") -> Solution:
        columns: Any = np.array(self.rows).reshape(-1, 4).T
        value, gap, atoms, seconds = columns
        scalars: dict[str, Any] = {
            "value": state.value,
            "gap": state.gap,
            "tol": state.tol,
            "violation": 0 * state.tol,
            "status": np.int32(status),
            "steps": np.int32(len(self.rows)),
        }
        return Solution(
            measure=trimmed(state.atoms, state.weights),
            history=History(value, gap, atoms.astype(int), seconds),
            _error=error,
            **jax.tree.map(lambda x: np.asarray(x)[()], scalars),
        )


def _is_stuck_full(solver: Solver, state: State) -> Any:
    return (solver.max_atoms is not None) & state.live.all()


def traced_loop(problem: Problem, solver: Solver, state: State, limits: Limits) -> Solution:
    """The same loop in a `lax.while_loop`, with fixed shapes throughout."""
    max_steps = solver.default_max_steps if limits.max_steps is None else limits.max_steps

    def stalled(state: State, pace: Pace) -> Array:
        return pace.stalled & ((not solver.adds_one_atom) | _is_stuck_full(solver, state))

    def running(carry: tuple[State, State, Pace, History]) -> Array:
        state, _, pace, _ = carry
        return (state.status == _RUNNING) & (state.steps < max_steps) & ~stalled(state, pace)

    def step(carry: tuple[State, State, Pace, History]) -> tuple[State, State, Pace, History]:
        state, best, pace, history = carry
        row, state = state.steps, solver.step(problem, state)
        entry = History(state.value, state.gap, jnp.sum(state.weights > 0), jnp.array(jnp.nan))
        history = jax.tree.map(lambda rows, x: rows.at[row].set(x), history, entry)
        best = select(is_better(state, best), state, best)
        return state, best, pace.after(state, _fair_share(limits)), history

    blank = jnp.full(max(max_steps, 1), jnp.nan)
    history = History(blank, blank, jnp.zeros(len(blank), int), blank)
    state, best, pace, history = jax.lax.while_loop(
        running, step, (state, state, Pace.at(state), history)
    )
    unfinished = jnp.where(stalled(state, pace), stall_status(state, True), int(Status.MAX_STEPS))
    status = jnp.where(state.status == _RUNNING, unfinished, state.status)
    return Solution(
        best.measure, best.value, best.gap, best.tol, jnp.zeros(()), status, state.steps, history
    )
