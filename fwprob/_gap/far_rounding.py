"""A gap that is the rounding error of h at a point far from the measure.

At an exact fit of x⁴ on a wide domain, h is a residual of 1e-16 times a feature of 1e16. That error
excuses the gap where it is made. As a tolerance everywhere, it would excuse any measure at all.
"""

import numpy as np

from .._numerics.precision import eps, finite_or_zero
from .._numerics.switch import XpScalar, cond, mapped, needed, xp
from .._problem import Problem
from .._state import State, stand_in

ROUNDING_ERRORS = 64
"""How far off the weights, and the sums over them, are taken to be."""
_VAST = 1e3
"""A gap this many times the size of h comes from where h is far larger than near the measure."""
_LESS_WEIGHT = 1e-6
"""The relative step of the difference that shows how h responds to an error in the weights."""


def is_vast(state: State) -> XpScalar:
    return state.depth > _VAST * state.rounding.h_size


def excusing_error(problem: Problem, state: State, tol: XpScalar, is_wanted: XpScalar) -> XpScalar:
    """The largest error at a minimum below −`tol`, or zero unless each is within its own error."""
    is_low = state.minima.values < -tol

    def measured() -> XpScalar:
        mu, rows, derivatives = state.support, needed(is_low), stand_in(problem, state).lagrangian
        points, values = (x[rows] for x in state.minima)
        steps = _LESS_WEIGHT * (1 + np.cos(np.arange(len(mu.weights)))) / 2
        here, there = mapped(
            lambda weights: derivatives.influence(mu.atoms, weights)[1].with_slope(points)[0],
            xp.stack([mu.weights, mu.weights * (1 - steps)]),
        )
        errors = ROUNDING_ERRORS * eps() * finite_or_zero(abs(there - here)) / _LESS_WEIGHT
        errors = errors * is_low[rows]
        return errors.max() * (values >= -tol - errors).all()

    return cond(is_wanted & is_low.any(), measured, lambda: np.float64(0))
