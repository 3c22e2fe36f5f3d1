"""What only a solve from Python has: a clock, a callback, and an answer whatever goes wrong."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._functionals import Layout
from .._measure import Measure, unchecked
from .._numerics.clock import Clock, OutOfTime
from .._numerics.peers import in_company, in_step, leave, roll_call
from .._numerics.sequences import seed_of
from .._numerics.settings import solver_settings
from .._problem import Problem
from .._solvers import DensityFunction, Solver, State
from .._solvers.state import holding, resized
from .._status import Starts, Status
from .convexity import is_seen_nonconvex
from .first_state import first_state
from .further_starts import FurtherStarts, Watch, wants_further_starts
from .loop import Entry, Limits, Run, confirmed, iterate
from .lower_bound import LowerBound, lower_bound_at, sharpest_lower_bound
from .progress import progress_bar
from .proving import held_to_proof, require_enclosures
from .regret import LeastValues
from .runaways import runaway_note

_GRACE_SECONDS = 0.5
"""Of running, not compiling: how long a solve that was cut short may take to find its gap."""
_UNHURRIED = Status.CONVERGED, Status.MAX_SAMPLES, Status.MAX_STEPS
_NO_GAP = "There was no time for a full search, so the gap may be too small, or infinite."


class Result(NamedTuple):
    state: State
    status: Any
    steps: Any
    history: Entry
    lower: LowerBound
    is_nonconvex: Any = False
    note: str = ""
    row_names: tuple[str, ...] = ()
    """Of the constraints' entries, in the order of their multipliers."""
    takes_maximum: bool = False
    layout: Layout | None = None
    """Of any parameters."""
    axis_names: tuple[str, ...] = ()
    density: DensityFunction | None = None
    starts: Starts | None = None


def described(result: Result, problem: Problem) -> Result:
    """With what a message needs to know of the problem."""
    return result._replace(
        row_names=problem._constraints.names,
        takes_maximum=problem._takes_maximum,
        layout=problem._layout,
        axis_names=problem._names,
        density=result.state.density and DensityFunction(problem, result.state),
    )


def result_of(problem: Problem, run: Run) -> Result:
    bound, is_nonconvex = lower_bound_at(run.best), is_seen_nonconvex(problem, run.best)
    result = Result(run.best, run.status, run.state.steps, run.history, bound, is_nonconvex)
    return described(result, problem)


class CallbackFailed(Exception):
    """Raised from the callback's own error, with the `Result` so far as its argument."""


class Supervisor:
    """Runs the loop, and remembers the best measure."""

    def __init__(
        self, problem: Problem, solver: Solver, limits: Limits, clock: Clock, began: float
    ):
        self.problem = problem
        self.solver = solver
        self.limits = limits
        self.clock = clock
        self.began = began
        self.run: Run | None = None
        self.notes: list[str] = []
        self.further: FurtherStarts | None = None

    def solve(
        self,
        init: Measure | None,
        key: PRNGKeyArray,
        callback: Callable[[Result], Any] | None,
        progress: bool | None,
        prove: bool,
    ) -> Result:
        problem, solver, seed = self.problem, self.solver, seed_of(key)
        with solver_settings():
            start = solver._unsearched(problem, init, seed)
        try:
            self.clock.is_strict = True
            with self.clock.running(), progress_bar(progress, self.limits.max_steps) as show:
                state, note = first_state(problem, solver, init, key, self.limits.max_steps)
                self.notes.append(note)
                if prove:
                    require_enclosures(problem, state)
                least = LeastValues(problem, lambda state: solver._searched(problem, state))

                def vet(state: State) -> State:
                    state = least.refined(state) if problem._has_regret else state
                    return held_to_proof(problem, state) if prove else state

                def loop(state: State, watch: Watch) -> Run:
                    return iterate(
                        problem, solver, state, self.limits, seed, watch, self._seconds, vet
                    )

                def watch(run: Run) -> Run:
                    return self._watch(run, callback, show)

                run = self.run = loop(state, watch)
                if wants_further_starts(problem, run):
                    self.run = run._replace(status=Status.RUNNING)
                    self.further = FurtherStarts(
                        problem, solver, self.limits, loop, watch, self._seconds
                    )
                    run = self.run = self.further.improved(run)
                if problem._has_regret and run.status != Status.CONVERGED:
                    run = self.run = run._replace(best=least.refined(run.best, is_final=True))
                if run.status == Status.CONVERGED:
                    self.notes.append(runaway_note(problem, run.best))
                result = self._result(run.best, run.status)
                result = result._replace(is_nonconvex=is_seen_nonconvex(problem, run.best))
                if (
                    problem._is_sampled
                    and run.status in _UNHURRIED
                    and solver._chosen_step(seed, 1) is None
                ):
                    result = result._replace(lower=sharpest_lower_bound(problem, solver, run.best))
                return result
        except OutOfTime:
            return self._cut_short(start, Status.MAX_SECONDS)
        except KeyboardInterrupt:
            if in_company():  # Nothing more can be computed without the others.
                leave()
                return self._result(self.run.best if self.run else start, Status.INTERRUPTED)
            return self._cut_short(start, Status.INTERRUPTED)
        except CallbackFailed:
            raise
        except Exception as failure:
            if self.run is None:
                raise
            leave()
            self.notes.append(f"{type(failure).__name__}: {failure}")
            return self._result(self.run.best, Status.FAILED)

    def _seconds(self) -> float:
        return time.perf_counter() - self.began

    def _watch(self, run: Run, callback: Callable[[Result], Any] | None, show: Any) -> Run:
        state, self.run, self.clock.latest = run.state, run, None
        if state.steps == 0:
            return run
        show(f"value {state.value:.8g}, gap {state.gap:.1e}, {np.sum(state.weights > 0)} atoms")
        try:
            # The callback may use the library, and has no deadline.
            with Clock().running(), in_step(has_peers=False):
                stop = callback is not None and callback(self._result(state, state.status))
        except Exception as failure:
            raise CallbackFailed(self._result(run.best, Status.FAILED)) from failure
        if roll_call(stop is not None and bool(stop)) and state.status == Status.RUNNING:
            return run._replace(status=Status.STOPPED_BY_CALLBACK)
        return run

    def _result(self, state: State, status: Any) -> Result:
        run = self.run or Run(state, state, status, 0, [])
        broken = (
            []
            if state.admissible
            else [f"The measure breaks the constraints by {state.violation:.3g}."]
        )
        note = " ".join(filter(None, broken + self.notes))
        result = Result(
            state, status, run.state.steps, run.history, lower_bound_at(state), note=note
        )
        return described(result._replace(starts=self.further and self.further.tally), self.problem)

    @solver_settings()
    def _cut_short(self, start: State, status: Status) -> Result:
        """The best measure, even from the middle of a step, and its gap if that is quick."""
        problem, solver, run = self.problem, self.solver, self.run
        if run is not None and run.best.status == Status.CONVERGED:
            # One that is still running was looking for a better optimum.
            is_done = run.status != Status.RUNNING
            return self._result(run.best, Status.CONVERGED if is_done else status)
        best = run.best if run else start._replace(value=solver._value(problem, start))
        comparable = not problem._has_prices and not problem._is_sampled
        if comparable and (latest := self.clock.latest) is not None:
            roomy = resized(
                best, max(len(latest.weights), len(best.weights)), len(best.minima.values)
            )
            moved = holding(roomy, unchecked(latest.atoms, latest.weights), prune=True)
            if (value := solver._value(problem, moved)) < best.value:
                best = moved._replace(value=value)  # The old gap still bounds J − J*.
        grace = Clock(time.perf_counter() + _GRACE_SECONDS, is_strict=True, counts_compiling=False)
        with contextlib.suppress(OutOfTime, KeyboardInterrupt), grace.running():
            if run is not None and best is run.best:
                return self._result(confirmed(problem, solver, best), status)
            return self._result(solver._searched(problem, best, confirm_within=np.inf), status)
        self.notes.append(_NO_GAP)
        return self._result(best, status)
