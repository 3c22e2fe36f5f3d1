"""The size of h for a density, and the default tolerance that follows from it."""

from typing import Any

import numpy as np

from ..._numerics.precision import eps, is_double
from ..._problem import Problem
from ..._problem.start import positive_size
from ..state import Rounding, State
from .nodes import quantiles

_RELATIVE = (1e-7, 1e-7, 1e-5, 1e-4, 1e-3, 1e-3, 1e-3)
"""The default tolerance as a part of the size of h, by dimension. At the edge of a level set the
error falls only as the square of a cell's width, so these are what the default nodes can reach."""
_IN_FLOAT32, _SAMPLED = 1e-4, 1e-2
_OVER_THE_SUPPORT, _OF_THE_FIRST = 30, 0.1
"""The size of h is at most the first times that under the density, since a domain may be far wider.
Under a cap alone h may vanish, and the size is at least the second of that at the start."""
_SIZE_POINTS = 1024
_ERRORS_IN_H, _ABOVE_ROUNDING = 4, 8
"""Until it is measured, h is taken to hold the first in rounding errors."""


def size_over_the_domain(h: Any, volumes: Any) -> float:
    """The median of the positive values of h."""
    return positive_size(h[quantiles(volumes, _SIZE_POINTS)])


def with_tolerance(problem: Problem, state: State, h: Any) -> State:
    it: Any = state.density
    strength, own = it.penalty.strength, abs(h) @ state.weights[: len(h)]
    size = min(size_over_the_domain(h, it.nodes.volumes), _OVER_THE_SUPPORT * (own + strength))
    size = max(size, strength or _OF_THE_FIRST * it.first_width)
    h_noise = _ERRORS_IN_H * eps() * size
    value_noise = _ABOVE_ROUNDING * (h_noise + eps() * (abs(it.at.value) + own))
    measured_before = np.array(state.rounding[1:]) * it.knows_rounding
    rounding = Rounding(size, *np.maximum([h_noise, value_noise], measured_before))
    return with_rounding(problem, state, rounding)


def with_rounding(problem: Problem, state: State, rounding: Rounding) -> State:
    state = state._replace(rounding=rounding)
    return state._replace(
        tol=default_tolerance(problem, state) if np.isnan(problem._tol) else problem._tol
    )


def default_tolerance(problem: Problem, state: State) -> float:
    relative = _RELATIVE[state.density.nodes.mesh.atlas.dim]
    relative = max(relative, _IN_FLOAT32 * (not is_double()), _SAMPLED * problem._is_sampled)
    return max(relative * state.rounding.h_size, _ABOVE_ROUNDING * state.rounding.h_noise)
