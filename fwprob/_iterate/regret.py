"""The least value of J in each case, which a `WorstCase` with `regret` subtracts.

It is found by a solve at each of some cases, and interpolated between them less the error of that.
So the adversary is drawn to wherever the error could matter, and the next solve is made there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._approximations import Cases, OneCase
from .._approximations.cases import in_use
from .._domains import cover
from .._functionals import ObjectiveError
from .._functionals.worst_case import influence_on_cases, least_values
from .._inputs import as_key
from .._measure import Measure
from .._numerics.precision import finite_or_zero
from .._numerics.sequences import seed_of
from .._numerics.settings import solver_settings
from .._numerics.shepard import interpolant
from .._numerics.switch import native, xp
from .._problem import Problem
from .._solvers import FullyCorrective, recursion_of
from .._state import State
from .._status import Status
from .loop import Limits, Loop, Run
from .review import Review

_FIRST_CASES = 8
"""Even values of a θ with one coordinate, and as many extreme ones. Each further one doubles it."""
_MOST_FIRST_CASES = 64
"""In many dimensions, it is cheaper to let the adversary choose the others."""
_MOST_CASES = 1024
"""Some minutes of solves."""
_OF_THE_TOLERANCE = 1 / 8
"""The error that is allowed in a least value at the end."""
_OF_THE_GAP = 1 / 2
"""The error that is allowed on the way."""


class _Solved(NamedTuple):
    case: Float[Array, " k"]
    value: float
    slope: Float[Array, " k"]
    measure: Measure


class LeastValues(Review):
    """Remembers each case that was solved."""

    def __init__(self, problem: Problem, search: Callable[[State], State]):
        assert problem.over is not None
        self._problem, self._over, self._search = problem, problem.over, search
        self._solved: list[_Solved] = []

    def finished(self, loop: Loop, run: Run) -> Run:
        is_vetted = run.status == Status.CONVERGED
        return run if is_vetted else run._replace(best=self.vetted(run.best, is_final=True))

    @solver_settings()
    def vetted(self, state: State, is_final: bool = False) -> State:
        """The state, searched again until the cases that decide its gap are known well enough."""
        while len(wanted := self._wanted(state, is_final or state.status != Status.RUNNING)):
            if len(self._solved) >= _MOST_CASES:
                return state._replace(status=np.int32(Status.STALLED))
            self._solved.extend(self._solve(case, state) for case in wanted)
            points, values, slopes = map(xp.array, list(zip(*self._solved, strict=True))[:3])
            least = interpolant(points, values, slopes, self._over.unit)
            cases = Cases.of(state).replace(interpolant=least)
            # Values from the old interpolant are no marks to beat.
            marks = state.last_gain._replace(gap=np.float64(np.inf), value=np.float64(np.inf))
            state = cases.at(state._replace(last_gain=marks), cases.points, state.duals.shares)
            state = self._search(state)
        return state

    def _wanted(self, state: State, is_final: bool) -> Float[Array, "m k"]:
        over, cases = self._over, Cases.of(state)
        if cases.interpolant is None:
            count = min(_FIRST_CASES * 2 ** (over.dim - 1), _MOST_FIRST_CASES)
            return xp.unique(xp.vstack([over.retract(x) for x in cover(over, count)]), axis=0)
        regrets = -cases.influence(self._problem, state, state.support, 0.0)(cases.points)
        errors = least_values(cases.interpolant, cases.points)[1]
        allowed = max(_OF_THE_TOLERANCE * state.tol, 0 if is_final else _OF_THE_GAP * state.gap)
        known = xp.array([solved.case for solved in self._solved])
        is_known = (cases.points[:, None] == known).all(axis=2).any(axis=1)
        matters = in_use(state) | (regrets == regrets.max())
        return xp.unique(cases.points[matters & ~is_known & (errors > allowed)], axis=0)

    def _solve(self, case: Float[Array, " k"], state: State) -> _Solved:
        """Over all measures: from the optimum of the nearest case, and afresh if that fails."""
        problem = self._problem.replace(tol=_OF_THE_TOLERANCE * state.tol, density=None)
        recursion, over, status = recursion_of(FullyCorrective(), problem), self._over, None
        nearest = sorted(self._solved, key=lambda row: abs((row.case - case) / over.unit).sum())[:1]
        for init in [*(solved.measure for solved in nearest), None]:
            start = recursion.start(init, seed_of(as_key(None)), OneCase(case))
            run = Loop(recursion, Limits(), state.seed).run(start, is_searched=False)
            status = Status(int(run.status)).name
            if run.status in (Status.CONVERGED, Status.PRECISION_LIMIT):
                mu = native(run.best.measure)
                h = influence_on_cases(problem.functional, over, mu.atoms, mu.weights, 0.0, None)
                slope = -finite_or_zero(h.with_slope(case[None])[1][0])
                return _Solved(case, run.best.value, slope, run.best.measure)
        raise ObjectiveError(
            f"The regret needs the optimum for θ = {case.tolist()}, but that solve ended as "
            f"{status}. Solve that case alone to see why, or narrow the domain of θ."
        )
