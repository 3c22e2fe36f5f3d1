"""Quick fits at other parameters than an optimum's, precise enough to be compared."""

import copy

import numpy as np
from jaxtyping import Array, Float

from .._approximations import profile
from .._approximations.parameters import ahead, balance_for, with_better_params
from .._approximations.profile import (
    Height,
    Profile,
    held,
    knowing,
    profile_of,
    refitted,
    size_of_profile,
)
from .._functionals import Functional, ObjectiveError
from .._measure import unchecked
from .._numerics.settings import solver_settings
from .._numerics.switch import xp
from .._solvers import FullyCorrective, Recursion, recursion_of
from .._state import LastGain, State, holding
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
_STEPS_AFTER_A_NUDGE = 2
"""Of Newton's method. The drift of the atoms is only a prediction, which each fit then corrects."""


class RoughFits:
    """Starts from an optimum's state. A fit that fails has an infinite value.

    Attributes:
        unit: the change in J that stands for one unit of log-likelihood.
    """

    def __init__(self, recursion: Recursion, optimum: State):
        problem = recursion.problem
        total = getattr(problem.objective, "total_weight", None)
        size = size_of_profile(problem, optimum)
        self.unit = float(size / _NOMINAL_ROWS if total is None else 1 / np.asarray(total))
        self._gain = max(_GAIN * self.unit, optimum.rounding.value_noise)
        self._balance = balance_for(self._gain, size)
        tol = np.float64(max(_GAP * self.unit, optimum.tol))
        self.tol, self.problem = tol, problem.replace(tol=tol)
        self._recursion = quick_recursion(recursion).planning(confirms=False)
        self._slides = self._recursion.plan.slides
        self._drift = self._mean_drift(unmeasured(optimum)._replace(tol=tol))

    def with_functional(self, functional: Functional) -> "RoughFits":
        """For a resample, which has the same shape and so compiles nothing."""
        other, whole = copy.copy(self), self.problem.functional.with_whole(functional)
        other.tol = _FOR_A_RESAMPLE * self.tol
        other.problem = self.problem.replace(functional=whole, tol=other.tol)
        other._gain = _FOR_A_RESAMPLE * self._gain
        other._balance = _FOR_A_RESAMPLE**0.5 * self._balance
        return other

    def where_it_is(self, state: State) -> Height:
        """J and its slope at the state's own parameters and measure."""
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
        if state.live.sum() > 1:
            mean = self.problem.domain.retract(self._mean(state)[None])
            afresh = knowing(state, Profile.unmeasured(profile_of(state).units))
            state = holding(afresh, unchecked(mean, np.ones(1)), prune=True)
        try:
            state = self._with_better_measure(self.where_it_is(state))
            return self.where_it_is(self._with_better_params(state))
        except ObjectiveError:
            return self.where_it_is(state)._replace(value=np.inf)

    def _with_better_measure(self, at: Height) -> State:
        return refitted(self.problem, at, self._slides, self._balance, _NEWTON_STEPS).state

    def _with_better_params(self, state: State) -> State:
        return with_better_params(self.problem, state, True, self._slides, self._gain)

    def _fitted(self, start: Height, moves_params: bool) -> Height:
        """The parameters wait for the atoms that they need, or the old would pull them back."""
        recursion, failed = self._recursion.on(self.problem), start._replace(value=np.inf)
        if not start.value < np.inf:
            return failed
        try:
            state, last = self._searched(self._with_better_measure(start)), np.inf
            for step in range(_MOST_STEPS):
                is_idle = state.admissible and last - state.value < self._gain
                is_close = state.admissible and state.gap <= state.tol
                is_done = (is_idle or is_close) and (step > 0 or not moves_params)
                if is_done or state.status != Status.RUNNING:
                    break
                last = state.value if state.admissible else np.inf
                if not is_close:
                    state = recursion.updated(recursion.with_room(state))
                state = self._searched(self._with_better_params(state) if moves_params else state)
        except ObjectiveError:  # Other parameters may well be beyond an ODE solver.
            return failed
        if not (state.admissible and np.isfinite(state.value) and state.gap < np.inf):
            return failed
        return Height(state, state.value, self.where_it_is(state).slope)

    def _searched(self, state: State) -> State:
        """The last gain is forgotten: one at other parameters would make the fit seem stalled."""
        return self._recursion.on(self.problem).assessed(state._replace(last_gain=LastGain()))

    def _mean(self, state: State) -> Float[Array, " d"]:
        return self.problem.domain.barycentre(state.atoms, state.weights)

    @solver_settings()
    def _mean_drift(self, state: State) -> Float[np.ndarray, "k d"]:
        """How the measure's mean follows each parameter, as it does an uncentred covariate's."""
        nudges = _NUDGE * np.asarray(profile_of(state).units)
        if not self._slides:
            return np.zeros((len(nudges), self.problem.domain.dim))

        def shift(move: Params) -> Float[Array, " d"]:
            at = held(self.problem, state, profile.params_of(state) + move)
            moved = refitted(self.problem, at, True, 0.0, _STEPS_AFTER_A_NUDGE).state
            return self.problem.domain.displacement(self._mean(state), self._mean(moved))

        return np.array([shift(move) for move in np.diag(nudges)]) / nudges[:, None]


def quick_recursion(recursion: Recursion) -> Recursion:
    """This one, or else the default: adding one atom at a time takes hundreds of steps a fit."""
    if (plan := recursion.plan).is_corrective and not plan.adds_one_atom:
        return recursion
    solver = FullyCorrective(max_atoms=plan.max_atoms, oracle=plan.oracle)
    return recursion_of(solver, recursion.problem)


def params_of(state: State) -> Params:
    return np.asarray(profile.params_of(state))


def unmeasured(state: State) -> State:
    """The state as a start, without what the solve that reached it has learnt of its progress."""
    state = knowing(state, Profile.unmeasured(profile_of(state).units, profile_of(state).model))
    running, infinity = np.int32(Status.RUNNING), np.float64(np.inf)
    return state._replace(status=running, last_gain=LastGain(), gap_bound=infinity)
