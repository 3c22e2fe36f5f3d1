"""Quick fits at other parameters than an optimum's, precise enough to be compared."""

import copy
from typing import Any

import numpy as np
from jaxtyping import Float

from .._functionals import Functional, ObjectiveError
from .._measure import unchecked
from .._numerics.settings import solver_settings
from .._numerics.switch import xp
from .._problem import Problem
from .._solvers import FullyCorrective, Solver, State
from .._solvers.parameters import ahead, balance_for, with_better_params
from .._solvers.profile import Height, held, refitted, size_of_profile
from .._solvers.state import Profile, first_state, holding
from .._status import Status

Params = Float[np.ndarray, " k"]

_NOMINAL_ROWS = 100
"""An objective that is not known to be a likelihood is explored as if it were one of this many."""
_GAP = 0.3
"""In units of log-likelihood. The error in a fit is usually far below its gap."""
_GAIN = 0.02
"""In the same units. A step that gains or promises less ends a fit."""
_FOR_A_RESAMPLE = 5
"""Times both. Only the scatter of the estimates matters, which such errors hardly change."""
_MOST_STEPS = 20
"""Two or three are usual. Many more mean a start that the solver cannot use."""
_NEWTON_STEPS = 8
"""On the measure alone, before a search says which atoms it lacks."""
_NUDGE = 0.01
"""In a parameter's units: short enough for Newton's method to keep up with the atoms."""


class RoughFits:
    """Starts from an optimum's state. A fit that fails has an infinite value.

    Attributes:
        unit: the change in J that stands for one unit of log-likelihood.
    """

    def __init__(self, problem: Problem, solver: Solver, optimum: State):
        total = getattr(problem.objective, "total_weight", None)
        size = size_of_profile(problem, optimum)
        self.unit = float(size / _NOMINAL_ROWS if total is None else 1 / np.asarray(total))
        self._gain = max(_GAIN * self.unit, optimum.rounding.value_noise)
        self._balance = balance_for(self._gain, size)
        tol = np.float64(max(_GAP * self.unit, optimum.tol))
        self.problem = problem._replaced(_confirms=False, _tol=tol)
        self._solver = rough_solver(solver)
        self._slides = self._solver._slides(problem)
        self._origin = unmeasured(optimum)._replace(tol=tol)
        self._drift = self._mean_drift()

    def with_functional(self, functional: Functional) -> "RoughFits":
        """For a resample, which has the same shape and so compiles nothing."""
        other, tol = copy.copy(self), _FOR_A_RESAMPLE * self.problem._tol
        other.problem = self.problem._replaced(_functional=functional, _summary=None, _tol=tol)
        other._gain = _FOR_A_RESAMPLE * self._gain
        other._balance = _FOR_A_RESAMPLE**0.5 * self._balance
        return other

    def where_it_is(self, state: State) -> Height:
        return held(self.problem, state, params_of(state))

    @solver_settings()
    def held(self, state: State, params: Params) -> Height:
        """At these parameters, with the measure no more than shifted."""
        at = held(self.problem, state, params)
        if not self._slides:
            return at
        return ahead(self.problem, at, xp.asarray((params - params_of(state)) @ self._drift))

    @solver_settings()
    def at(self, state: State, params: Params) -> Height:
        """The profile at these parameters, from the state's measure."""
        return self._fitted(self.held(state, params), moves_params=False)

    @solver_settings()
    def descended(self, start: Height) -> Height:
        """The local optimum that is reached from there."""
        return self._fitted(start, moves_params=True)

    @solver_settings()
    def pooled(self, state: State) -> Height:
        """The best fit by a single atom. With no atoms to pass between, it has no narrow wells."""
        assert state.profile is not None
        if state.live.sum() > 1:
            mean = self.problem.domain._retract((state.weights @ state.atoms)[None])
            afresh = state._replace(profile=Profile.unmeasured(state.profile.units))
            state = holding(afresh, unchecked(mean, np.ones(1)), prune=True)
        try:
            state = self._followed(self.where_it_is(state))
            return self.where_it_is(self._with_better_params(state))
        except ObjectiveError:
            return self.where_it_is(state)._replace(value=np.inf)

    def _followed(self, at: Height) -> State:
        return refitted(self.problem, at, self._slides, self._balance, _NEWTON_STEPS).state

    def _with_better_params(self, state: State) -> State:
        return with_better_params(self.problem, state, True, self._slides, self._gain)

    def _fitted(self, start: Height, moves_params: bool) -> Height:
        """The parameters wait for the atoms that they need, or the old would pull them back."""
        problem, solver, failed = self.problem, self._solver, start._replace(value=np.inf)
        if not start.value < np.inf:
            return failed
        try:
            state, last = self._searched(self._followed(start)), np.inf
            for step in range(_MOST_STEPS):
                is_idle = state.admissible and last - state.value < self._gain
                is_close = state.admissible and state.gap <= state.tol
                is_done = (is_idle or is_close) and (step > 0 or not moves_params)
                if is_done or state.status != Status.RUNNING:
                    break
                last = state.value if state.admissible else np.inf
                if not is_close:
                    state = solver._updated(problem, solver.make_room(problem, state))
                state = self._searched(self._with_better_params(state) if moves_params else state)
        except ObjectiveError:  # Other parameters may well be beyond an ODE solver.
            return failed
        if not (state.admissible and np.isfinite(state.value) and state.gap < np.inf):
            return failed
        return Height(state, state.value, self.where_it_is(state).slope)

    def _searched(self, state: State) -> State:
        """Marks from other parameters would make it seem to stall, and so search at length."""
        return self._solver._searched(
            self.problem, state._replace(last_gain=self._origin.last_gain)
        )

    @solver_settings()
    def _mean_drift(self) -> Float[np.ndarray, "k d"]:
        """How the measure's mean follows each parameter, as it does an uncentred covariate's."""
        state = self._origin
        assert state.profile is not None
        nudges = _NUDGE * np.asarray(state.profile.units)
        if not self._slides:
            return np.zeros((len(nudges), self.problem.domain.dim))

        def mean(move: Any) -> Any:
            at = held(self.problem, state, params_of(state) + move)
            moved = refitted(self.problem, at, True, 0.0, 2).state
            return moved.weights @ moved.atoms

        means = np.array([mean(move) for move in np.diag(nudges)])
        return (means - state.weights @ state.atoms) / nudges[:, None]


def rough_solver(solver: Solver) -> Solver:
    """A recursion that adds one atom at a time would take hundreds of steps for each fit."""
    if solver._is_corrective and solver._adds_many_atoms:
        return solver
    return FullyCorrective(max_atoms=solver.max_atoms, oracle=solver.oracle)


def params_of(state: State) -> Params:
    return np.asarray(state.surrogate.params)


def unmeasured(state: State) -> State:
    """The state as a start, without what the solve that reached it has learnt of its progress."""
    assert state.profile is not None
    blank = first_state(state.support, state.seed, state.surrogate, len(state.weights), 1)
    return state._replace(
        status=blank.status,
        last_gain=blank.last_gain,
        gap_bound=blank.gap_bound,
        profile=Profile.unmeasured(state.profile.units, state.profile.model),
    )
