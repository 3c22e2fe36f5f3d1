"""What only a solve from Python has: a clock, a callback, and an answer whatever goes wrong."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Sequence

import numpy as np

from .._measure import Measure, unchecked
from .._numerics.clock import Clock, OutOfTime
from .._numerics.peers import in_company, in_step, leave, roll_call
from .._numerics.sequences import Seed
from .._numerics.settings import solver_settings
from .._problem import Refusal
from .._solvers import Recursion
from .._state import State, holding, resized
from .._status import FAR_WELL, Status
from .first_state import first_state
from .loop import Limits, Loop, Run
from .progress import progress_bar
from .remarks import remarks_on
from .review import Result, Review

_GRACE_SECONDS = 0.5
"""Of running, not compiling: how long a solve that was cut short may take to find its gap."""
_NO_GAP = (
    "There was no time for a full search, so the gap may be too small, or infinite, or that of an "
    "earlier measure. fw.certify finds it."
)


class CallbackFailed(Exception):
    """Raised from the callback's own error, with the `Result` so far as its argument."""


@dataclasses.dataclass
class Supervisor:
    """Runs the loop, and remembers the best measure."""

    recursion: Recursion
    reviews: Sequence[Review]
    limits: Limits
    clock: Clock
    began: float
    callback: Callable[[Result], object] | None
    run: Run | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def solve(self, init: Measure | None, seed: Seed, progress: bool | None) -> Result:
        start = self.recursion.start(init, seed)
        try:
            self.clock.is_strict = True
            with self.clock.running(), progress_bar(progress, self.limits.max_steps) as show:
                return self._solved(start, init, seed, show)
        except OutOfTime:
            return self._cut_short(start, Status.MAX_SECONDS)
        except KeyboardInterrupt:
            if in_company():  # Nothing more can be computed without the others.
                leave()
                return self._result(self.run.best if self.run else start, Status.INTERRUPTED)
            return self._cut_short(start, Status.INTERRUPTED)
        except (CallbackFailed, Refusal):
            raise
        except Exception as failure:
            if self.run is None:
                raise
            leave()
            self.notes.append(f"{type(failure).__name__}: {failure}")
            return self._result(self.run.best, Status.FAILED)

    def _solved(
        self, start: State, init: Measure | None, seed: Seed, show: Callable[[str], None]
    ) -> Result:
        state, note = first_state(self.recursion, start, init, seed, self.limits.max_steps)
        self.notes.append(note)
        for review in self.reviews:
            review.begin(state)

        def watch(run: Run) -> Run:
            return self._watch(run, show)

        loop = Loop(self.recursion, self.limits, seed, watch, self._vetted, self._seconds)
        run = self.run = loop.run(state)
        for review in self.reviews:
            if review.may_improve(run):
                self.run = run._replace(status=Status.RUNNING)
            run = self.run = review.finished(loop, run)
        if run.status in (Status.STALLED, Status.MAX_ATOMS):
            self.notes.append(self.recursion.plan.if_stalled)
        has_horizon = self.recursion.problem.horizon is not None
        if has_horizon and run.status == Status.UNCONFIRMED and run.best.gap > run.best.tol:
            self.notes.append(FAR_WELL)
        remarks = remarks_on(self.recursion.problem, run.best, run.status)
        return self._result(run.best, run.status)._replace(remarks=remarks)

    def _vetted(self, state: State) -> State:
        for review in self.reviews:
            state = review.vetted(state)
        return state

    def _seconds(self) -> float:
        return time.perf_counter() - self.began

    def _watch(self, run: Run, show: Callable[[str], None]) -> Run:
        state, self.run, self.clock.latest = run.state, run, None
        if state.steps == 0:
            return run
        show(f"value {state.value:.8g}, gap {state.gap:.1e}, {np.sum(state.weights > 0)} atoms")
        try:
            # The callback may use the library, and has no deadline.
            with Clock().running(), in_step(has_peers=False):
                stop = self.callback and self.callback(self._result(state, state.status))
        except Exception as failure:
            raise CallbackFailed(self._result(run.best, Status.FAILED)) from failure
        if roll_call(stop is not None and bool(stop)) and state.status == Status.RUNNING:
            return run._replace(status=Status.STOPPED_BY_CALLBACK)
        return run

    def _result(self, state: State, status: int) -> Result:
        run = self.run or Run(state, state, status, 0, [])
        result = Result(state, status, run.state.steps, run.history, notes=tuple(self.notes))
        for review in self.reviews:
            result = review.described(result)
        return result

    @solver_settings()
    def _cut_short(self, start: State, status: Status) -> Result:
        """The best measure, even from the middle of a step, and its gap if that is quick."""
        problem, run, weight_set = self.recursion.problem, self.run, start.weight_set
        if run is not None and run.best.status == Status.CONVERGED:
            # One that is still running was looking for a better optimum.
            is_done = run.status != Status.RUNNING
            return self._result(run.best, Status.CONVERGED if is_done else status)
        best = run.best if run else start._replace(value=weight_set.value(problem, start))
        is_comparable = weight_set.allows_every_law and best.yardstick.is_repeatable
        if is_comparable and (latest := self.clock.latest) is not None:
            capacity = max(len(latest.weights), len(best.weights))
            roomy = resized(best, capacity, len(best.minima.values))
            moved = holding(roomy, unchecked(latest.atoms, latest.weights), prune=True)
            if (value := weight_set.value(problem, moved)) < best.value:
                best = moved._replace(value=value)  # The old gap still bounds J − J*.
        grace = Clock(time.perf_counter() + _GRACE_SECONDS, is_strict=True, counts_compiling=False)
        with contextlib.suppress(OutOfTime, KeyboardInterrupt), grace.running():
            again = self.recursion.assessed(best, confirm_within=np.inf)
            was_searched = run is not None and best is run.best
            return self._result(
                weight_set.with_gap_of(best, again) if was_searched else again, status
            )
        self.notes.append(_NO_GAP)
        return self._result(best, status)
