"""What stays fixed while weights and atoms are optimised, and backtracking along a path of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._domains import Domain
from ..._functionals import Atoms, Derivatives, Gradient, Weights
from ..._numerics.backtracking import Backtracked, backtrack
from ..._numerics.clock import keep_if_interrupted
from ..._numerics.precision import finite_or_zero
from ..._numerics.switch import XpScalar, cond, padded, select, xp
from .differences import slope_by_differences

_STEEPEST = 4
"""The final slope of a step, over its first. A steeper one means that some barrier was all but hit,
from which Newton's method backs away slowly."""
_STEEPEST_IN_ROUNDING = 0.8
"""The same ratio where rounding hides any fall in J, so that the slope alone must show progress."""
_SUFFICIENT_FALL = 1e-4
"""Of the fall that the slope promises. Otherwise sliding an atom off a kink can undo all that its
new weight gains. Beside a barrier the promise is vast, so no more than the target is asked."""
_MILDEST_CUT = 0.5
"""A rejected step is at least halved, so that the line search ends soon."""
_DEEPEST_CUT = 0.1
"""A floor on the secant's factor, which a vast slope beside a barrier would make far too small."""
_DEFAULT_CUT = 0.3
"""Between those two, for when the slope has not changed sign and the secant has no guess."""


class Iterate(NamedTuple):
    atoms: Atoms
    weights: Weights
    gradient: Gradient

    def in_slots(self, slots: int) -> Iterate:
        """Cut short, or padded with empty atoms."""
        value, h, slope = self.gradient
        atoms = padded(self.atoms, slots, self.atoms[self.weights.argmax()])
        weights, h, slope = (padded(x, slots, 0) for x in (self.weights, h, slope))
        return Iterate(atoms, weights, Gradient(value, h, slope))


class Subproblem(NamedTuple):
    derivatives: Derivatives
    domain: Domain
    live: Bool[Array, " n"]
    movable: Bool[Array, "n d"]
    target: XpScalar
    """Stop when h is within this of zero on the support."""
    h_size: XpScalar
    h_noise: XpScalar
    value_noise: XpScalar
    is_whole: bool = True
    """False for a part of the measure, which an interrupted solve must not return."""
    by_differences: XpScalar = False
    """Whether slopes are differences of h, since J has none that is finite."""

    def iterate(self, atoms: Atoms, weights: Weights, gradient: Gradient) -> Iterate:
        # An atom on a cusp has no slope. It stays where it is.
        return Iterate(
            atoms, weights, gradient._replace(slope=finite_or_zero(gradient.slope * self.movable))
        )

    def evaluate(self, atoms: Atoms, weights: Weights) -> Iterate:
        gradient = self.derivatives.gradient(atoms, weights)
        slope = cond(
            self.by_differences,
            lambda: slope_by_differences(self.derivatives, self.domain, atoms, weights),
            lambda: gradient.slope,
        )
        return self.iterate(atoms, weights, gradient._replace(slope=slope))

    def working(self, at: Iterate) -> Bool[Array, " n"]:
        """The atoms that have weight, or want some."""
        return self.live & ((at.weights > 0) | (at.gradient.h < 0))

    def residual(self, at: Iterate) -> XpScalar:
        """How far the weights are from optimal for these atoms, in units of h."""
        h = at.gradient.h
        return xp.where(self.live, xp.maximum(-h, at.weights * h), 0).max()


class PathPoint(NamedTuple):
    """A measure on a path, and its derivatives in the path's parameter t."""

    atoms: Atoms
    weights: Weights
    atom_rates: Float[Array, "n d"] | float
    weight_rates: Weights


def slope_along(
    at: Iterate, atom_rates: Float[Array, "n d"] | float, weight_rates: Weights
) -> XpScalar:
    """The derivative of J, as the atoms and weights change at these rates."""
    by_atoms = at.weights @ (at.gradient.slope * atom_rates).sum(axis=1)
    return by_atoms + xp.where(weight_rates == 0, 0, at.gradient.h * weight_rates).sum()


def along_path(
    sub: Subproblem,
    start: Iterate,
    path: Callable[[XpScalar], PathPoint],
    descent: XpScalar,
    max_trials: int,
) -> tuple[Iterate, XpScalar]:
    """The first acceptable point of `path(t)` from t = 1 down, and its t; or the start and 0.

    `descent` is minus the slope of J at t = 0.
    """

    def attempt(now: Backtracked[Iterate]) -> tuple[Iterate, XpScalar, XpScalar]:
        t = now.length
        point = path(t)
        trial = sub.evaluate(point.atoms, point.weights)
        rise = trial.gradient.value - start.gradient.value
        slope = slope_along(trial, point.atom_rates, point.weight_rates)
        steepest = xp.where(rise < -sub.value_noise, _STEEPEST, _STEEPEST_IN_ROUNDING) * descent
        # Mass traded between twin atoms gains nothing, but adds the error of h to the slope.
        steepest += sub.h_noise * abs(point.weight_rates).sum()
        least_fall = xp.minimum(_SUFFICIENT_FALL * t * descent, sub.target)
        accepted = (rise <= sub.value_noise - least_fall) & (slope <= steepest) & (rise > -np.inf)
        secant = xp.where(slope > 0, descent / (descent + slope), _DEFAULT_CUT)
        cut = xp.minimum(xp.maximum(secant, _DEEPEST_CUT), _MILDEST_CUT)
        return trial, accepted, xp.where(now.trials == 0, _MILDEST_CUT, cut)

    trial, t, _, accepted = backtrack(attempt, start, max_trials, 1.0, lambda _: descent > 0)
    reached = select(accepted, trial, start)
    if sub.is_whole:
        keep_if_interrupted(reached)
    return reached, t * accepted
