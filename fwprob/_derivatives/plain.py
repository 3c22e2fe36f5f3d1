"""Derivatives of any function of `(atoms, weights)`, by appending probes of negligible weight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from .._objective import ObjectiveError
from .base import (
    Atoms,
    Curvature,
    Derivatives,
    Gradient,
    Influence,
    Traits,
    Weights,
    centred,
    negligible_weight,
    occupied,
)

_PROBES_PER_PASS = 512


class PlainDerivatives(Derivatives):
    objective: Callable[..., Any]
    args: tuple[Any, ...]

    @property
    def traits(self) -> Traits:
        return Traits(joint_limit=256, weights_limit=512, uses_probes=True)

    def evaluate(self, atoms: Atoms, weights: Weights) -> Scalar:
        """J at positive weights."""
        with jax.default_matmul_precision("highest"):
            value = self.objective(atoms, weights, *self.args)
        if not isinstance(value, jax.Array | float | int) or jnp.shape(value) != ():
            found = f"shape {np.shape(value)}" if hasattr(value, "shape") else type(value).__name__
            raise ObjectiveError(
                f"The objective must return a scalar, but it returned {found}. "
                "Reduce it to one number, with jnp.mean or jnp.sum."
            )
        if jnp.iscomplexobj(value):
            raise ObjectiveError("The objective must be real, but it is complex. Take jnp.real.")
        return jnp.asarray(value, weights.dtype)

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self.evaluate(atoms, occupied(weights))

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        weights = occupied(weights)
        value, partials = jax.value_and_grad(self.evaluate, (0, 1))(atoms, weights)
        return centred(value, partials[0], partials[1], weights)

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "ProbedInfluence"]:
        probe_weight = jnp.asarray(probe_factor * negligible_weight(weights))
        h = ProbedInfluence(self, atoms, occupied(weights), probe_weight)
        return self.value(atoms, weights), h

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        # Perturb the atoms and read the response on probes that sit on them. A mixed derivative
        # between two copies stays accurate at any weight, where a second derivative does not.
        n, d = atoms.shape
        weights, probe_weight = occupied(weights), jnp.asarray(negligible_weight(weights))

        def read(atoms: Atoms, weights: Weights, probes: Atoms) -> Array:
            h = ProbedInfluence(self, atoms, weights, probe_weight)
            by_weights, slope = h.partials(probes)
            return jnp.concatenate([by_weights[n:], slope.ravel()]) if move else by_weights[n:]

        if not move:
            _, respond = jax.linearize(lambda w: read(atoms, w, atoms), weights)
            return Curvature(jax.lax.map(respond, jnp.eye(n), batch_size=_divisor(n, 16)), None)

        _, respond = jax.linearize(read, atoms, weights, atoms)
        size = n + n * d
        # Directions 0..size are the weights and dipoles; the last d move every probe together.
        wanted = jnp.concatenate([live, jnp.repeat(live, d), jnp.ones(d, bool)])
        order = jnp.argsort(~wanted)

        def add_row(i: Array, rows: Array) -> Array:
            direction = (jnp.arange(size + d) == order[i]).astype(atoms.dtype)
            shifts = direction[n:size].reshape(n, d) / weights[:, None]
            row = respond(shifts, direction[:n], jnp.broadcast_to(direction[size:], (n, d)))
            return rows.at[order[i]].set(row)

        rows = jax.lax.fori_loop(0, wanted.sum(), add_row, jnp.zeros((size + d, size)))
        return Curvature(rows[:size], rows[size:, n:].reshape(d, n, d).transpose(1, 0, 2))

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        # The length of each row of the scaled Hessian bounds its diagonal, and is easy to sample.
        roots = jnp.where(weights > 0, jnp.sqrt(weights), 0)
        _, respond = jax.linearize(lambda w: self.gradient(atoms, w).h, weights)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(weights))) * roots
        responses = jax.lax.map(respond, signs - signs.sum(axis=1, keepdims=True) * weights)
        return roots * jnp.sqrt(jnp.mean(responses**2, axis=0))


def _divisor(n: int, most: int) -> int:
    """A batch size with no remainder, which would be compiled separately."""
    return max(size for size in range(1, most + 1) if n % size == 0)


class ProbedInfluence(Influence):
    """h at many points from one gradient: each point joins the measure with a negligible weight."""

    derivatives: PlainDerivatives
    atoms: Atoms
    weights: Weights
    probe_weight: Scalar

    def partials(self, points: Float[Array, "m d"]) -> tuple[Array, Float[Array, "m d"]]:
        """∂J/∂w for the atoms and then the probes, and ∇h at the probes."""

        def probed(points: Array, weights: Array) -> Scalar:
            return self.derivatives.evaluate(jnp.concatenate([self.atoms, points]), weights)

        weights = jnp.concatenate([self.weights, jnp.full(len(points), self.probe_weight)])
        by_points, by_weights = jax.grad(probed, (0, 1))(points, weights)
        return by_weights, by_points / self.probe_weight

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        n, (m, d) = len(self.weights), points.shape
        passes = -(-m // max(_PROBES_PER_PASS, 2 * n))
        if passes > 1:
            padded = jnp.resize(points, (passes, -(-m // passes), d))
            values, slopes = jax.lax.map(self.with_slope, padded)
            return values.ravel()[:m], slopes.reshape(-1, d)[:m]
        by_weights, slope = self.partials(points)
        return by_weights[n:] - jnp.sum(by_weights[:n] * self.weights), slope

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.with_slope(points)[0]
