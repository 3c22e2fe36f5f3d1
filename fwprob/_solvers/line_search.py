"""Backtracking along a path of measures, by slopes where values are lost in rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from .._derivatives import Atoms, Derivatives, Gradient, Weights
from .._domains import Domain
from .._numerics import finite_or_zero, select


class Iterate(NamedTuple):
    atoms: Atoms
    weights: Weights
    gradient: Gradient


class Setting(NamedTuple):
    """What stays fixed while the weights and atoms are optimised."""

    derivatives: Derivatives
    domain: Domain
    live: Bool[Array, " n"]
    movable: Bool[Array, "n d"]
    target: Scalar
    """Stop when h is within this of zero on the support."""
    h_size: Scalar
    value_noise: Scalar

    def evaluate(self, atoms: Atoms, weights: Weights) -> Iterate:
        value, h, slope = self.derivatives.gradient(atoms, weights)
        # An atom on a cusp has no slope. It stays where it is.
        return Iterate(atoms, weights, Gradient(value, h, finite_or_zero(slope * self.movable)))

    def residual(self, at: Iterate) -> Scalar:
        """How far the weights are from optimal for these atoms, in units of h."""
        h = at.gradient.h
        return jnp.max(jnp.where(self.live, jnp.maximum(-h, at.weights * h), 0))


def slope_along(at: Iterate, atom_rates: Atoms, weight_rates: Weights) -> Scalar:
    by_atoms = at.weights * jnp.sum(at.gradient.slope * atom_rates, axis=1)
    return jnp.sum(by_atoms + jnp.where(weight_rates == 0, 0, at.gradient.h * weight_rates))


def backtrack(
    setting: Setting,
    start: Iterate,
    path: Callable[[Scalar], tuple[Atoms, Weights]],
    descent: Scalar,
    max_trials: int,
) -> tuple[Iterate, Scalar]:
    """The first acceptable point of `path(t)` from t = 1 down, and its t; or the start and 0.

    `descent` is minus the slope of J at t = 0.
    """

    def attempt(
        carry: tuple[Array, Scalar, Iterate, Array],
    ) -> tuple[Array, Scalar, Iterate, Array]:
        trials, t, _, _ = carry
        point, rates = jax.jvp(path, (t,), (jnp.ones_like(t),))
        trial = setting.evaluate(*point)
        rise = trial.gradient.value - start.gradient.value
        slope = slope_along(trial, finite_or_zero(rates[0]), rates[1])
        # A steep final slope means that some barrier was all but hit, even if J fell. Newton's
        # method would need dozens of steps to back away from it.
        steepest = jnp.where(rise < -setting.value_noise, 4, 0.8) * descent
        accepted = (rise <= setting.value_noise) & (slope <= steepest) & jnp.isfinite(rise)
        secant = jnp.where(slope > 0, descent / (descent + slope), 0.3)
        shrink = jnp.clip(secant, jnp.where(trials == 0, 0.5, 0.1), 0.5)
        return trials + 1, jnp.where(accepted, t, shrink * t), trial, accepted

    def searching(carry: tuple[Array, Scalar, Iterate, Array]) -> Bool[Array, ""]:
        return ~carry[3] & (carry[0] < max_trials) & (descent > 0)

    first = jnp.zeros((), int), jnp.ones(()), start, jnp.array(False)
    _, t, trial, accepted = jax.lax.while_loop(searching, attempt, first)
    return select(accepted, trial, start), jnp.where(accepted, t, 0)
