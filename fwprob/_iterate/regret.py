"""The least value of J in each case, which a `WorstCase` with `regret` subtracts.

It is found by a solve at each of some cases, and interpolated between them less the error of that.
So the adversary is drawn to wherever the error could matter, and the next solve is made there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._domains import cover
from .._functionals import ObjectiveError
from .._functionals.worst_case import influence_on_cases, least_values
from .._measure import Measure
from .._numerics.precision import finite_or_zero
from .._numerics.settings import solver_settings
from .._numerics.shepard import interpolant
from .._problem import Problem
from .._solvers import FullyCorrective, State
from .._solvers.adversary import in_use, regrets
from .._status import Status
from .loop import Limits, iterate

_FIRST_CASES, _MOST_FIRST_CASES = 8, 64
"""For a θ with one coordinate. Each further one doubles the first, up to the second."""
_MOST_CASES = 1024
"""Some minutes of solves."""
_OF_THE_TOLERANCE, _OF_THE_GAP = 1 / 8, 1 / 2
"""The error that is allowed in a least value, at the end and on the way."""


class LeastValues:
    """Remembers each case that was solved."""

    def __init__(self, problem: Problem, search: Callable[[State], State]):
        self._problem, self._search = problem, search
        self._solved: list[tuple[Any, Any, Any, Measure]] = []

    @solver_settings()
    def refined(self, state: State, is_final: bool = False) -> State:
        """The state, searched again until the cases that decide its gap are known well enough."""
        while len(cases := self._wanted(state, is_final or state.status != Status.RUNNING)):
            if len(self._solved) >= _MOST_CASES:
                return state._replace(status=np.int32(Status.STALLED))
            for case in cases:
                self._solve(case, state)
            columns: Any = map(np.array, list(zip(*self._solved, strict=True))[:3])
            least = interpolant(*columns, self._problem._over._unit)  # pyright: ignore
            # Values from the old interpolant are no marks to beat.
            marks = state.last_gain._replace(gap=np.float64(np.inf), value=np.float64(np.inf))
            surrogate = state.surrogate._replace(least=least)
            state = self._search(state._replace(surrogate=surrogate, last_gain=marks))
        return state

    def _wanted(self, state: State, is_final: bool) -> np.ndarray:
        over, surrogate = self._problem._over, state.surrogate
        assert over is not None and surrogate.cases is not None
        if surrogate.least is None:
            count = min(_FIRST_CASES * 2 ** (over.dim - 1), _MOST_FIRST_CASES)
            return np.unique(np.vstack([over._retract(x) for x in cover(over, count)]), axis=0)
        cases, values = np.asarray(surrogate.cases), regrets(self._problem, state)
        errors = least_values(surrogate.least, surrogate.cases)[1]
        allowed = max(_OF_THE_TOLERANCE * state.tol, 0 if is_final else _OF_THE_GAP * state.gap)
        known = np.array([case for case, *_ in self._solved])
        is_known = (cases[:, None] == known).all(axis=2).any(axis=1)
        matters = in_use(state) | (values == values.max())
        return np.unique(cases[matters & ~is_known & (errors > allowed)], axis=0)

    def _solve(self, case: Any, state: State) -> None:
        """From the optimum of the nearest case solved, and afresh if that fails."""
        over, solver, status = self._problem._over, FullyCorrective(), None
        assert over is not None
        problem = self._problem._in_case(case, _OF_THE_TOLERANCE * state.tol)
        by_distance = sorted(self._solved, key=lambda row: abs((row[0] - case) / over._unit).sum())
        for start in [*(measure for *_, measure in by_distance[:1]), None]:
            run = iterate(problem, solver, solver.init(problem, start), Limits(), state.seed)
            status = Status(int(run.status)).name
            if run.status in (Status.CONVERGED, Status.PRECISION_LIMIT):
                mu = run.best.support
                h = influence_on_cases(problem._functional, over, mu.atoms, mu.weights, 0.0, None)
                slope = -finite_or_zero(h.with_slope(case[None])[1][0])
                return self._solved.append((case, run.best.value, slope, run.best.measure))
        raise ObjectiveError(
            f"The regret needs the optimum for θ = {case.tolist()}, but that solve ended as "
            f"{status}. Solve that case alone to see why, or narrow the "
            "domain of θ."
        )
