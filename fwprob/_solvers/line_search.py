"""Steps along a segment of measures on the same atoms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._functionals import Weights
from .._measure import Measure, unchecked
from .._numerics.precision import eps
from .._numerics.switch import native, while_loop, xp
from .._problem import Problem
from .state import State

_SHORTEST_STEP = 1e-12
"""If J is infinite even this close to the measure, no step is taken."""
_WALL = 0.01
"""Over the rounding error: a slope so many times the size of h means a singular matrix."""
_STEP_PRECISION, _FIRST_CUT = 1e-4, 16
"""η is found to the first, relatively. It is often tiny, so it is first cut by the second."""


def _segment(
    problem: Problem, state: State, mu: Measure, target: Weights
) -> tuple[Callable[[Any], Measure], Callable[[Any], Any]]:
    """The measure at η, and dJ/dη there, which is NaN where J is not finite."""
    derivatives = problem._derivatives(state.surrogate)
    atoms, start, target = native((mu.atoms, mu.weights, xp.asarray(target, float)))

    def mixture(eta: Any) -> Measure:
        return unchecked(atoms, (1 - eta) * start + eta * target)

    def slope(eta: Any) -> Any:
        at = derivatives.gradient(atoms, mixture(eta).weights)
        return xp.where(
            xp.isfinite(at.value),
            xp.where(target == start, 0, at.h * (target - start)).sum(),
            np.nan,
        )

    return mixture, slope


def finite_step(problem: Problem, state: State, mu: Measure, target: Weights, eta: Any) -> Measure:
    """A share η of the way to the `target` weights, halved while it would make J infinite."""
    mixture, slope = _segment(problem, state, mu, target)
    # A singular matrix can leave J finite by rounding, but not its slope moderate.
    wall = xp.maximum(state.surrogate_gap, problem._typical) * _WALL / eps()
    eta = while_loop(
        lambda eta: (eta > _SHORTEST_STEP) & ~(slope(eta) <= wall), lambda eta: eta / 2, eta
    )
    return mixture(xp.where(eta > _SHORTEST_STEP, eta, 0))


def line_search(problem: Problem, state: State, mu: Measure, target: Weights) -> Measure:
    """The measure of least J on the way to the `target` weights, by bisection on the slope."""
    mixture, slope = _segment(problem, state, mu, target)

    def narrowed(bounds: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        low, high, eta = bounds
        falling = slope(eta) <= 0
        low, high = xp.where(falling, eta, low), xp.where(falling, high, eta)
        return low, high, xp.where(low > 0, xp.sqrt(low * high), high / _FIRST_CUT)

    def wide(bounds: tuple[Any, Any, Any]) -> Any:
        low, high, _ = bounds
        return (high - low > _STEP_PRECISION * high) & (high > eps())

    return mixture(while_loop(wide, narrowed, (0.0, 1.0, 1.0))[0])
