"""Looking beyond the first local optimum in the parameters."""

import dataclasses

import numpy as np

from .._approximations.profile import Height, profile_of
from .._numerics.sequences import Seed, branch
from .._numerics.settings import solver_settings
from .._state import State
from .._status import Starts, Status
from .loop import Entry, Loop, Run
from .review import Result, Review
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


class FurtherStarts(Review):
    """Multistart in the parameters, in which J need not be convex."""

    _search: "_Search | None" = None

    def may_improve(self, run: Run) -> bool:
        best = run.best
        is_optimum = best.admissible and best.gap <= best.tol and profile_of(best).fall <= best.tol
        return bool(is_optimum) and run.status not in _ASKED_TO_STOP

    def finished(self, loop: Loop, run: Run) -> Run:
        """The run, continued until no start around its best optimum reaches a lower one."""
        while self.may_improve(run):
            self._search = self._search or _Search(loop, [params_of(run.best)])
            before, run = run.best, self._search.around_the_best(run)
            if run.best is before:
                break
        return run

    def described(self, result: Result) -> Result:
        return result._replace(starts=self._search and self._search.tally)


def _scattered_starts(fits: RoughFits, seen: Survey, seed: Seed) -> list[Params]:
    """The fit by a single atom comes first, if there is one."""
    points, pooled = seen.scattered(seed, _MOST_STARTS), fits.pooled(seen.optimum)
    return [params_of(pooled.state), *points] if pooled.value < np.inf else points


@dataclasses.dataclass
class _Search:
    """Each start counts as one step of the solve, and `tally` is up to date whenever that ends."""

    loop: Loop
    _optima: list[Params]
    tally: Starts = dataclasses.field(default_factory=Starts)

    def around_the_best(self, run: Run) -> Run:
        """Returns as soon as the best has changed."""
        best, ending = run.best, run.status
        with solver_settings():
            fits = RoughFits(self.loop.recursion, best)
            seen = survey(fits, best, looks_beyond=True)
        jagged = int(seen.is_jagged.sum())
        leads = sorted(seen.leads, key=lambda lead: lead.value)
        points = _scattered_starts(fits, seen, branch(best.seed, 2)) if jagged else []
        patience, idle = min(_PATIENCE * (1 + jagged), _MOST_PATIENCE), 0
        while leads or (points and idle < patience):
            if self.tally.tried >= _MOST_STARTS:
                self.tally = self.tally._replace(end="exhausted")
                return run._replace(status=ending)
            if (most := self.loop.limits.max_steps) is not None and run.state.steps >= most:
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
                run = self.loop.watch(self._one_step_on(run, best))
            if run.status in _ASKED_TO_STOP:
                return run
        self.tally = self.tally._replace(end="settled")
        return run._replace(status=ending)

    def _record(self, found: Height, seen: Survey) -> bool:
        """Whether it is a new optimum: a standard error from each known one, in some parameter."""
        errors, params = seen.covariance.diagonal() ** 0.5, params_of(found.state)
        is_apart = (abs(params - np.array(self._optima)) > errors) & (errors > 0)
        is_new = bool(found.value < np.inf and is_apart.any(axis=1).all())
        if is_new:
            self._optima.append(params)
        self.tally = self.tally._replace(tried=self.tally.tried + 1, optima=len(self._optima))
        return is_new

    def _one_step_on(self, run: Run, best: State) -> Run:
        state = best._replace(steps=run.state.steps + 1, status=np.int32(Status.RUNNING))
        entry = Entry.of(best, self.loop.seconds())
        return Run(state, best, Status.RUNNING, run.steps_held, [*run.log, entry])

    def _resumed(self, run: Run, rough: State) -> Run:
        """The solve itself takes over from a rough fit, and its history goes on."""
        start = self.loop.recursion.assessed(unmeasured(rough)._replace(steps=run.state.steps + 1))

        def watch(now: Run) -> Run:
            is_first = now.state.steps == start.steps
            now = now._replace(log=self._one_step_on(run, start).log) if is_first else now
            # Even if this optimum has converged, the search for a better one has not ended.
            shown = now.state._replace(status=np.int32(Status.RUNNING))
            asked = self.loop.watch(now._replace(state=shown, status=Status.RUNNING)).status
            return now if asked == Status.RUNNING else now._replace(status=asked)

        return dataclasses.replace(self.loop, watch=watch).run(start)
