"""A lower confidence bound on the optimal value."""

import numpy as np

from .._approximations import Sampling
from .._approximations.sampling import Noise, Suspect
from .._numerics.precision import finite_or_zero
from .._numerics.settings import solver_settings
from .._numerics.switch import xp
from .._problem import Problem
from .._solvers import FullyCorrective, Recursion, recursion_of
from .._state import State, stand_in
from .._status import Status
from .loop import Loop, Run
from .review import LowerBound, Result, Review

_MOST_DRAWS = 10_000_000
"""The bound is valid without a refit, which on more draws would take as long as the solve."""
_MOST_STEPS = 3
"""Of that refit. It starts near its optimum."""
_AIM = 0.1
"""The gap that it works towards, in standard errors of the value."""
_ENOUGH = 0.5
"""The gap at which it stops, in the same units, since the interval is then hardly wider."""
_SHARES = (1, 1 / 4, 1 / 16)
"""Of the mass, moved to the point at which the true h may be lowest."""
_FAIR_DRAWS = 2**16
"""Enough to show J's curvature and its scatter there."""
_UNHURRIED = Status.CONVERGED, Status.MAX_SAMPLES, Status.MAX_STEPS


def noise_of(state: State) -> Noise:
    sampling = Sampling.find(state)
    return Noise(Suspect(state.atoms[0])) if sampling is None else sampling.noise


def lower_bound_at(state: State) -> LowerBound:
    """From J's tangent at the state's measure, as mass moves to the most suspect point."""
    shares, noise = np.array([0, *_SHARES]), noise_of(state)
    least = xp.where(state.gap < np.inf, state.value, 0) - state.gap
    rise = xp.maximum(finite_or_zero(noise.suspect.h + state.depth), 0)
    noisier = shares * xp.where(shares > 0, noise.suspect.stderr, 0)
    return LowerBound(least + shares * rise, noise.value_stderr + noisier)


class SharperBound(Review):
    """From the minimum of the mean over the last, fresh sample, less what is left of its gap.

    That minimum is at most the sample mean at the true optimum, which is normal about J*. The
    state's own bound is valid too, but its gap is noise of the same order as the standard error.
    """

    _bound: LowerBound | None = None

    @solver_settings()
    def finished(self, loop: Loop, run: Run) -> Run:
        recursion, is_wanted = loop.recursion, run.status in _UNHURRIED and run.best.gap < np.inf
        if is_wanted and not recursion.plan.returns_random_step:
            self._bound = _with_curvature(recursion.problem, _refitted(recursion, run.best))
        return run

    def described(self, result: Result) -> Result:
        return result._replace(lower=self._bound)


def _with_curvature(problem: Problem, state: State) -> LowerBound:
    """The same with J itself, and its own scatter, in place of the tangent."""
    tangent, mu, point = lower_bound_at(state), state.support, noise_of(state).suspect.point[None]
    derivatives = stand_in(problem, state).objective.head(_FAIR_DRAWS)
    size, atoms = float(Sampling.of(state).sample.size), xp.vstack([mu.atoms, point])

    def mean_and_stderr(share: float) -> tuple[np.ndarray, float]:
        weights = xp.append((1 - share) * mu.weights, share)
        means, squares, _, _ = derivatives.moments(atoms, weights, point)
        return np.asarray(means), np.sqrt(squares[0] / (min(size, _FAIR_DRAWS) - 1) / size)

    (value, slope), stderr = mean_and_stderr(0)
    values, stderrs = np.array(tangent)
    for row, share in enumerate(_SHARES, 1):
        (moved, _), moved_stderr = mean_and_stderr(share)
        values[row] += np.fmax(np.nan_to_num(moved, nan=np.inf) - value - share * slope, 0)
        stderrs[row] = np.fmin(stderrs[0] + moved_stderr - stderr, stderrs[row])
    return LowerBound(values, np.maximum(stderrs, 0))


def _refitted(recursion: Recursion, own: State) -> State:
    sample, noise, state = Sampling.of(own).sample, noise_of(own), own
    if sample.size > _MOST_DRAWS or not _AIM * noise.value_stderr < own.gap:
        return own
    if not recursion.plan.is_corrective or recursion.plan.adds_one_atom:
        recursion = recursion_of(FullyCorrective(samples=1), recursion.problem)
        state = recursion.first(None, state.seed)
        state = Sampling.of(state).noted(state, noise=noise)
    recursion = recursion.planning(samples=1)  # So that no step pools the earlier draws.

    def on_the_sample(state: State) -> State:
        return Sampling.of(state).drawing(state, sample)

    for steps_left in reversed(range(_MOST_STEPS)):
        state = on_the_sample(recursion.with_room(state))._replace(tol=_AIM * noise.value_stderr)
        state = on_the_sample(recursion.moved(state))
        # Only the last gap enters the bound, so only it needs the thorough search.
        enough = _ENOUGH * noise_of(state).value_stderr if steps_left else np.inf
        state = recursion.assessed(state, confirm_within=enough)
        if max(state.gap, state.depth) <= enough:
            break
    found, before = (s.value - s.gap - 2 * noise_of(s).value_stderr for s in (state, own))
    is_usable = state.feasible and state.status != Status.UNSOUND_DERIVATIVE
    return state if is_usable and found > before else own
