"""Steps along a segment of measures on the same atoms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._functionals import Weights
from .._measure import Measure, unchecked
from .._numerics.backtracking import backtrack
from .._numerics.precision import eps
from .._numerics.slope_search import last_falling
from .._numerics.switch import XpScalar, native, xp
from .._problem import Problem
from .._state import State, stand_in

_HALVINGS = 40
"""If J is infinite even after these, which leave 1e-12 of the step, no step is taken."""
_WALL = 0.01
"""Over the rounding error: a slope so many times the size of h means a singular matrix."""


def _segment(
    problem: Problem, state: State, mu: Measure, target: Weights
) -> tuple[Callable[[XpScalar], Measure], Callable[[XpScalar], XpScalar]]:
    """The measure at η, and dJ/dη there, which is NaN where J is not finite."""
    derivatives = stand_in(problem, state).lagrangian
    atoms, start, target = native((mu.atoms, mu.weights, xp.asarray(target, float)))

    def mixture(eta: XpScalar) -> Measure:
        return unchecked(atoms, (1 - eta) * start + eta * target)

    def slope(eta: XpScalar) -> XpScalar:
        at = derivatives.gradient(atoms, mixture(eta).weights)
        return xp.where(
            xp.isfinite(at.value),
            xp.where(target == start, 0, at.h * (target - start)).sum(),
            np.nan,
        )

    return mixture, slope


def finite_step(
    problem: Problem, state: State, mu: Measure, target: Weights, eta: XpScalar
) -> Measure:
    """A share η of the way to the `target` weights, halved while it would make J infinite."""
    mixture, slope = _segment(problem, state, mu, target)
    # A singular matrix can leave J finite by rounding, but not its slope moderate.
    wall = xp.maximum(state.depth, problem.start.size_on_atoms) * _WALL / eps()
    found = backtrack(
        lambda so_far: (None, slope(so_far.length) <= wall, 0.5), None, _HALVINGS, eta
    )
    return mixture(found.length * found.is_accepted)


def line_search(problem: Problem, state: State, mu: Measure, target: Weights) -> Measure:
    """The measure of least J on the way to the `target` weights, by bisection on the slope."""
    mixture, slope = _segment(problem, state, mu, target)
    return mixture(last_falling(slope))
