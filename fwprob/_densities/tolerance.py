"""The size of h for a density, and the default tolerance that follows from it."""

import numpy as np

from .._gap.tolerance import ABOVE_ROUNDING
from .._numerics.precision import eps
from .._numerics.switch import XpArray
from .._problem import Problem
from .._problem.trials import positive_size
from .._state import Rounding, State
from .iterate import fit_of, nodes_of, own_weights
from .nodes import Nodes
from .penalty import AtNodes

_RELATIVE = (1e-7, 1e-7, 1e-5, 1e-4, 1e-3, 1e-3, 1e-3)
"""The default tolerance as a part of the size of h, by dimension. At the edge of a level set the
error falls only as the square of a cell's width, so these are what the default nodes can reach."""
_OVER_THE_SUPPORT = 30
"""The size of h is at most this many times that under the density. A domain may be far wider."""
_OF_THE_FIRST = 0.1
"""Under a cap alone h may vanish, so its size is at least this part of that at the start."""
_ERRORS_IN_H = 4
"""Until it is measured, h is taken to hold this many rounding errors."""


def size_over_the_domain(h: XpArray, nodes: Nodes) -> float:
    """The median of the positive values of h."""
    return positive_size(h[nodes.typical])


def with_tolerance(problem: Problem, state: State, h: AtNodes) -> State:
    fit = fit_of(state)
    strength, under_density = fit.true_penalty.strength, float(abs(h) @ own_weights(state))
    size = size_over_the_domain(h, nodes_of(state))
    size = min(size, _OVER_THE_SUPPORT * (under_density + strength))
    size = max(size, strength or _OF_THE_FIRST * fit.first_width)
    h_noise = _ERRORS_IN_H * eps() * size
    value_noise = ABOVE_ROUNDING * (h_noise + eps() * (abs(fit.at.value) + under_density))
    measured_before = np.array(state.rounding[1:]) * fit.knows_rounding
    rounding = Rounding(size, *np.maximum([h_noise, value_noise], measured_before))
    return with_rounding(problem, state, rounding)


def with_rounding(problem: Problem, state: State, rounding: Rounding) -> State:
    state = state._replace(rounding=rounding)
    return state._replace(tol=default_tolerance(state) if problem.tol is None else problem.tol)


def default_tolerance(state: State) -> float:
    relative = max(_RELATIVE[nodes_of(state).dim], state.yardstick.relative)
    return max(relative * state.rounding.h_size, ABOVE_ROUNDING * state.rounding.h_noise)
