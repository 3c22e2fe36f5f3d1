"""Looking beyond the first local optimum in the parameters."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._numerics.sequences import branch
from .._numerics.settings import solver_settings
from .._problem import Problem
from .._solvers import Solver, State
from .._solvers.profile import Height
from .._status import Starts, Status
from .loop import Entry, Limits, Run
from .rough_fits import Params, RoughFits, params_of, unmeasured
from .survey import Survey, survey

_PATIENCE = 3
"""The search ends after this many starts in a row find no new rival, and as many again for each
parameter along which the profile is jagged."""
_MOST_PATIENCE = 18
"""A well that draws a quarter of the starts is then missed less than once in a hundred times."""
_MOST_STARTS = 64
"""Where rivals never cease to appear, the best so far is about as good as the next."""
_RIVAL = 3
"""In units of log-likelihood. A new optimum within this of the best suggests that there is more."""
_ASKED_TO_STOP = Status.STOPPED_BY_CALLBACK, Status.MAX_STEPS

Watch = Callable[[Run], Run]


def wants_further_starts(problem: Problem, run: Run) -> bool:
    """Values from different samples cannot be compared, so an `Expectation` has only one."""
    best = run.best
    if best.profile is None or problem._is_sampled or run.status in _ASKED_TO_STOP:
        return False
    return bool(best.admissible and best.gap <= best.tol and best.profile.fall <= best.tol)


@dataclasses.dataclass
class FurtherStarts:
    """Each start counts as one step of the solve, and `tally` is up to date whenever that ends."""

    problem: Problem
    solver: Solver
    limits: Limits
    resume: Callable[[State, Watch], Run]
    """Runs the solve's own loop from a state."""
    watch: Watch
    seconds: Callable[[], float]
    tally: Starts = dataclasses.field(default_factory=Starts)
    _optima: list[Params] = dataclasses.field(default_factory=list)

    def improved(self, run: Run) -> Run:
        """The run, gone on until no start around its best optimum reaches a lower one."""
        self._optima.append(params_of(run.best))
        while wants_further_starts(self.problem, run):
            before, run = run.best, self._around_the_best(run)
            if run.best is before:
                break
        return run

    def _around_the_best(self, run: Run) -> Run:
        """Returns as soon as the best has changed."""
        best, ending = run.best, run.status
        with solver_settings():
            fits = RoughFits(self.problem, self.solver, best)
            seen = survey(fits, best, looks_beyond=True)
        jagged = int(seen.is_jagged.sum())
        leads = sorted(seen.leads, key=lambda lead: lead.value)
        points = seen.scattered(branch(best.seed, 2), _MOST_STARTS) if jagged else []
        if jagged and (pooled := fits.pooled(seen.optimum)).value < np.inf:
            points.insert(0, params_of(pooled.state))
        patience, idle = min(_PATIENCE * (1 + jagged), _MOST_PATIENCE), 0
        while leads or (points and idle < patience):
            if self.tally.tried >= _MOST_STARTS:
                self.tally = self.tally._replace(end="exhausted")
                return run._replace(status=ending)
            if self.limits.max_steps is not None and run.state.steps >= self.limits.max_steps:
                return run._replace(status=Status.MAX_STEPS)
            start = leads.pop(0) if leads else fits.held(seen.optimum, points.pop(0))
            found = fits.descended(start)
            is_rival = self._record(found, seen) and found.value < best.value + _RIVAL * fits.unit
            idle = 0 if is_rival else idle + 1
            if found.value < best.value - best.tol:
                run = self._resumed(run, found.state)
                if run.best.admissible and run.best.value < best.value:
                    return run
                run = run._replace(best=best)
            else:
                run = self.watch(self._one_step_on(run, best))
            if run.status in _ASKED_TO_STOP:
                return run
        self.tally = self.tally._replace(end="settled")
        return run._replace(status=ending)

    def _record(self, found: Height, seen: Survey) -> bool:
        """Whether it is a new optimum: a standard error from each known one, in some parameter."""
        errors, params = seen.covariance.diagonal() ** 0.5, params_of(found.state)
        is_apart = (abs(params - np.array(self._optima)) > errors) & (errors > 0)
        is_new = bool(found.value < np.inf and is_apart.any(axis=1).all())
        self._optima += [params] * is_new
        self.tally = self.tally._replace(tried=self.tally.tried + 1, optima=len(self._optima))
        return is_new

    def _one_step_on(self, run: Run, best: State) -> Run:
        state = best._replace(steps=run.state.steps + 1, status=np.int32(Status.RUNNING))
        entry = Entry(best.value, best.gap, (best.weights > 0).sum(), self.seconds())
        return Run(state, best, Status.RUNNING, run.steps_held, [*run.log, entry])

    def _resumed(self, run: Run, rough: State) -> Run:
        """The solve itself takes over from a rough fit, and its history goes on."""
        with solver_settings():
            start = unmeasured(rough)._replace(steps=run.state.steps + 1)
            start = self.solver._searched(self.problem, start)

        def watch(now: Run) -> Run:
            is_first = now.state.steps == start.steps
            now = now._replace(log=self._one_step_on(run, start).log) if is_first else now
            # Even if this optimum has converged, the search for a better one has not ended.
            shown = now.state._replace(status=np.int32(Status.RUNNING))
            asked = self.watch(now._replace(state=shown, status=Status.RUNNING)).status
            return now if asked == Status.RUNNING else now._replace(status=asked)

        return self.resume(start, watch)
