"""A lower confidence bound on the optimal value."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.precision import finite_or_zero
from .._numerics.settings import solver_settings
from .._numerics.switch import xp
from .._problem import Problem
from .._solvers import FullyCorrective, Solver, State
from .._solvers.state import with_sample
from .._status import Status

_MOST_DRAWS, _MOST_STEPS = 10_000_000, 3
"""The bound is valid without this refinement, which is not worth as much time as the solve."""
_AIM, _ENOUGH = 0.1, 0.5
"""Gaps, in standard errors of the value."""
_SHARES, _FAIR_DRAWS = (1, 1 / 4, 1 / 16), 2**16
"""Of the mass, moved to the doubtful point; and the draws that show J's bend and scatter there."""


class LowerBound(NamedTuple):
    """Estimates of numbers, of which the optimal value is not below the least.

    The optimum may be noisier than the measure found, so no one standard error would do.
    """

    value: Float[Array, " k"]
    stderr: Float[Array, " k"]


def lower_bound_at(state: State) -> LowerBound:
    """From J's tangent at the state's measure, as mass moves to the point that is most in doubt."""
    shares, doubt = np.array([0, *_SHARES]), state.noise.doubt
    least = xp.where(state.gap < np.inf, state.value, 0) - state.gap
    rise = xp.maximum(finite_or_zero(doubt.h + state.surrogate_gap), 0)
    noisier = shares * xp.where(shares > 0, doubt.stderr, 0)
    return LowerBound(least + shares * rise, state.noise.value_stderr + noisier)


def _with_bend(problem: Problem, state: State) -> LowerBound:
    """The same with J itself, and its own scatter, in place of the tangent."""
    tangent, mu, point = lower_bound_at(state), state.support, state.noise.doubt.point[None]
    derivatives = problem._smooth(state.surrogate).head(_FAIR_DRAWS)
    size, atoms = 1.0 * state.surrogate.sample.size, np.vstack([mu.atoms, point])  # pyright: ignore

    def mean_and_stderr(share: float) -> tuple[Any, Any]:
        weights = np.append((1 - share) * mu.weights, share)
        means, squares, _, _ = derivatives.moments(atoms, weights, point)  # pyright: ignore
        return means, np.sqrt(squares[0] / (min(size, _FAIR_DRAWS) - 1) / size)

    (value, slope), stderr = mean_and_stderr(0)
    values, stderrs = np.array(tangent)
    for row, share in enumerate(_SHARES, 1):
        (moved, _), moved_stderr = mean_and_stderr(share)
        values[row] += np.fmax(np.nan_to_num(moved, nan=np.inf) - value - share * slope, 0)
        stderrs[row] = np.fmin(stderrs[0] + moved_stderr - stderr, stderrs[row])
    return LowerBound(values, np.maximum(stderrs, 0))


@solver_settings()
def sharpest_lower_bound(problem: Problem, solver: Solver, state: State) -> LowerBound:
    """From the minimum of the mean over the last, fresh sample, less what is left of its gap.

    That minimum is at most the sample mean at the true optimum, which is normal about J*. The
    state's own bound is valid too, but its gap is noise of the same order as the standard error.
    """
    if not state.gap < np.inf or state.density is not None:
        return lower_bound_at(state)
    return _with_bend(problem, _refitted(problem, solver, state))


def _refitted(problem: Problem, solver: Solver, own: State) -> State:
    sample, state, aim = own.surrogate.sample, own, _AIM * own.noise.value_stderr
    assert sample is not None
    if sample.size > _MOST_DRAWS or not aim < own.gap:
        return own
    if not solver._is_corrective or solver._adds_one_atom:
        solver = FullyCorrective(samples=1)
        state = solver._searched(problem, solver._unsearched(problem, None, state.seed))._replace(
            noise=state.noise
        )
    for steps_left in reversed(range(_MOST_STEPS)):
        state = with_sample(solver.make_room(problem, state), sample)._replace(tol=aim)
        state = with_sample(solver._moved(problem, state, may_pool=False), sample)
        # Only the last gap enters the bound, so only it needs the thorough search.
        enough = _ENOUGH * state.noise.value_stderr if steps_left else np.inf
        state = solver._searched(problem, state, confirm_within=enough)
        if max(state.gap, state.surrogate_gap) <= enough:
            break
    found, before = (s.value - s.gap - 2 * s.noise.value_stderr for s in (state, own))
    usable = state.feasible and state.status != Status.UNSOUND_DERIVATIVE
    return state if usable and found > before else own
