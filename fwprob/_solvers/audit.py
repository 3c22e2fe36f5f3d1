"""The size of h, its rounding error, and whether it is consistent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._derivatives import Derivatives
from .._numerics import eps_of
from .._problem import Problem
from .._start import positive_size
from .state import State


class Audit(NamedTuple):
    atom_h: Float[Array, " n"]
    h_size: Scalar
    h_noise: Scalar
    value_noise: Scalar
    inconsistency: Scalar
    """How far h is from averaging to zero on the atoms, or from ignoring the probes' weight."""


def audit_influence(problem: Problem, derivatives: Derivatives, state: State) -> Audit:
    """Evaluate h as it is, with heavier probes, and with the measure off by a rounding error."""
    n, eps = len(state.weights), eps_of(state.weights)
    signs = 1 - 2 * (jnp.arange(n) % 2)
    points = jnp.concatenate([state.atoms, problem.reference])
    jittered = problem.domain.retract(state.atoms * (1 + eps * signs[:, None]))

    def variant(index: Array) -> tuple[Scalar, Array]:
        atoms = jnp.where(index == 1, jittered, state.atoms)
        weights = state.weights * (1 + 2 * eps * signs * (index == 1))
        value, h = derivatives.influence(atoms, weights, jnp.where(index == 2, 100.0, 1.0))
        return value, h.with_slope(points)[0]  # As the search evaluates it.

    values, h = jax.lax.map(variant, jnp.arange(3 if derivatives.traits.uses_probes else 2))
    size = positive_size(h[0, n:])
    usual = jnp.maximum(size, problem.typical)
    # Error matters only where it could change the sign of h. A vast one is a jump, not rounding.
    errors = jnp.abs(h[1] - h[0])
    relevant = ((jnp.abs(h[0]) <= 1e3 * errors) | (jnp.arange(len(points)) < n)) & (
        errors <= 1e-2 * usual
    )
    h_noise = jnp.max(jnp.where(relevant, errors, 0)) + 2 * eps * size
    imbalance = jnp.abs(jnp.sum(jnp.where(state.weights > 0, h[0, :n] * state.weights, 0)))
    h_noise += jnp.minimum(imbalance, 16 * eps * (jnp.abs(values[0]) + size))
    value_error = jnp.abs(values[1] - values[0])
    value_noise = 4 * jnp.where(value_error <= 1e-2 * usual, value_error, 0)
    value_noise += 8 * eps * (jnp.abs(values[0]) + size) + h_noise
    drift = (
        jnp.abs(h[-1] - h[0]) - 1e-3 * jnp.abs(h[0])
        if derivatives.traits.uses_probes
        else jnp.zeros(1)
    )
    inconsistency = jnp.maximum(imbalance, jnp.where(jnp.isnan(drift), 0, drift).max())
    return Audit(h[0, :n], size, h_noise, value_noise, inconsistency)
