"""What stays fixed while weights and atoms are optimised, and backtracking along a path of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..._domains import Domain
from ..._functionals import Atoms, Derivatives, Gradient, Weights
from ..._numerics.clock import keep_if_interrupted
from ..._numerics.precision import finite_or_zero
from ..._numerics.switch import select, while_loop, xp
from .differences import slope_by_differences

_STEEPEST, _STEEPEST_IN_ROUNDING = 4, 0.8
"""The final slope of a step, over its first. A steep one means that some barrier was all but hit,
from which Newton's method backs away slowly. Where J cannot show a fall, the slope alone must."""
_SUFFICIENT_FALL = 1e-4
"""Of the fall that the slope promises. Otherwise sliding an atom off a kink can undo all that its
new weight gains. Beside a barrier the promise is vast, so no more than the target is asked."""
_LEAST_CUT, _BLIND_CUT, _MOST_CUT = 0.5, 0.3, 0.1
"""Factors on t: the bounds on the secant's guess, and between them the one for when it has none."""


class Iterate(NamedTuple):
    atoms: Atoms
    weights: Weights
    gradient: Gradient


class Subproblem(NamedTuple):
    derivatives: Derivatives
    domain: Domain
    live: Bool[Array, " n"]
    movable: Bool[Array, "n d"]
    target: Any
    """Stop when h is within this of zero on the support."""
    h_size: Any
    h_noise: Any
    value_noise: Any
    is_whole: bool = True
    """Or a part of the measure, which an interrupted solve must not return."""
    by_differences: bool = False
    """Whether slopes are differences of h, since J has none that is finite."""

    def iterate(self, atoms: Atoms, weights: Weights, gradient: Gradient) -> Iterate:
        # An atom on a cusp has no slope. It stays where it is.
        return Iterate(
            atoms, weights, gradient._replace(slope=finite_or_zero(gradient.slope * self.movable))
        )

    def evaluate(self, atoms: Atoms, weights: Weights) -> Iterate:
        gradient = self.derivatives.gradient(atoms, weights)
        if self.by_differences:
            slope = slope_by_differences(self.derivatives, self.domain, atoms, weights)
            gradient = gradient._replace(slope=slope)
        return self.iterate(atoms, weights, gradient)

    def working(self, at: Iterate) -> Bool[Array, " n"]:
        """The atoms that have weight, or want some."""
        return self.live & ((at.weights > 0) | (at.gradient.h < 0))

    def residual(self, at: Iterate) -> Any:
        """How far the weights are from optimal for these atoms, in units of h."""
        h = at.gradient.h
        return xp.where(self.live, xp.maximum(-h, at.weights * h), 0).max()


def slope_along(at: Iterate, atom_rates: Any, weight_rates: Weights) -> Any:
    by_atoms = at.weights @ (at.gradient.slope * atom_rates).sum(axis=1)
    return by_atoms + xp.where(weight_rates == 0, 0, at.gradient.h * weight_rates).sum()


Path = Callable[[Any], tuple[Atoms, Weights, Any, Weights]]
"""From t to the atoms and the weights, and then their derivatives in t."""


def backtrack(
    sub: Subproblem, start: Iterate, path: Path, descent: Any, max_trials: int
) -> tuple[Iterate, Any]:
    """The first acceptable point of `path(t)` from t = 1 down, and its t; or the start and 0.

    `descent` is minus the slope of J at t = 0.
    """

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        trials, t, _, _ = carry
        atoms, weights, *rates = path(t)
        trial = sub.evaluate(atoms, weights)
        rise, slope = trial.gradient.value - start.gradient.value, slope_along(trial, *rates)
        steepest = xp.where(rise < -sub.value_noise, _STEEPEST, _STEEPEST_IN_ROUNDING) * descent
        # Mass traded between twin atoms gains nothing, but adds the error of h to the slope.
        steepest += sub.h_noise * abs(rates[1]).sum()
        least_fall = xp.minimum(_SUFFICIENT_FALL * t * descent, sub.target)
        accepted = (rise <= sub.value_noise - least_fall) & (slope <= steepest) & (rise > -np.inf)
        secant = xp.where(slope > 0, descent / (descent + slope), _BLIND_CUT)
        cut = xp.where(
            trials == 0, _LEAST_CUT, xp.minimum(xp.maximum(secant, _MOST_CUT), _LEAST_CUT)
        )
        return trials + 1, xp.where(accepted, t, cut * t), trial, accepted

    def searching(carry: tuple[Any, ...]) -> Any:
        return ~carry[3] & (carry[0] < max_trials) & (descent > 0)

    _, t, trial, accepted = while_loop(searching, attempt, (0, 1.0, start, np.False_))
    reached = select(accepted, trial, start)
    if sub.is_whole:
        keep_if_interrupted(reached)
    return reached, t * accepted
