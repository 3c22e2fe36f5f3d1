"""A gap that is the rounding error of h at a point far from the measure.

At an exact fit of x⁴ on a wide domain, h is a residual of 1e-16 times a feature of 1e16. That error
excuses the gap where it is made. As a tolerance everywhere, it would excuse any measure at all.
"""

from collections.abc import Callable

import numpy as np

from .._numerics.precision import eps, finite_or_zero
from .._numerics.switch import known_to_hold
from .._problem import Problem
from .._status import Status
from .state import State

_VAST = 1e3
"""A gap this many times the size of h comes from where h is far larger than near the measure."""
_LESS_WEIGHT = 1e-6
"""The relative step of the difference that shows how h responds to an error in the weights."""
_ROUNDING_ERRORS = 64
"""How far off the weights, and the sums over them, are taken to be."""


def is_vast(state: State) -> bool:
    return known_to_hold(state.surrogate_gap > _VAST * state.rounding.h_size)


def with_far_rounding(
    problem: Problem, state: State, searched: Callable[[Problem], State]
) -> State:
    """If each minimum of h is within `tol` or within its own rounding error, the default tolerance
    rises to that error. `searched` repeats the search that gave `state`, on a problem."""
    is_stuck = is_vast(state) or known_to_hold(state.last_gain.steps_since > 0)
    if problem._is_sampled or not (is_stuck and state.status == Status.RUNNING and state.feasible):
        return state
    if not (error := _excusing_error(problem, state, state.tol)):
        return state
    if not np.isnan(problem._tol):
        return state._replace(rounding=state.rounding._replace(h_noise=error / _ROUNDING_ERRORS))
    loose = searched(problem._replaced(_tol=state.tol + error))
    rest = loose.gap - loose.surrogate_gap
    holds = rest <= state.tol and _excusing_error(problem, loose, state.tol) > 0
    return loose if holds and loose.status != Status.RUNNING else state


def _excusing_error(problem: Problem, state: State, tol: float) -> float:
    """The largest error at a minimum below −`tol`, or zero unless each is within its own error."""
    mu, (points, values) = state.support, state.minima
    points, values = points[values < -tol], values[values < -tol]
    if len(values) == 0:
        return 0.0
    derivatives = problem._derivatives(state.surrogate)
    steps = _LESS_WEIGHT * (1 + np.cos(np.arange(len(mu.weights)))) / 2
    here, there = (
        derivatives.influence(mu.atoms, weights)[1].with_slope(points)[0]
        for weights in (mu.weights, mu.weights * (1 - steps))
    )
    errors = _ROUNDING_ERRORS * eps() * finite_or_zero(abs(there - here)) / _LESS_WEIGHT
    return float(errors.max()) if (values >= -tol - errors).all() else 0.0
