"""A plain function that runs a solver, and so has only some of its derivatives."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import STATIC, Lifted, pytree
from .._numerics.modes import Mode, Stencil, one_sided, value_and_jacobian
from .base import Atoms, Costs, Curvature, Gradient, Weights, negligible_weight, occupied
from .parameters import at_params
from .plain import Plain

_WEIGHTS_LIMIT_THROUGH_SOLVER = 16
"""The most atoms for a Hessian in weights that enter the solver, as each row runs it twice more."""


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class FirstOrder(Plain):
    in_atoms: Mode = dataclasses.field(metadata=STATIC)
    """And in any parameters."""
    in_weights: Mode = dataclasses.field(metadata=STATIC)
    spares_weights: bool = dataclasses.field(metadata=STATIC)
    """Whether the weights stay out of the solver, and so have every derivative."""
    stencil: Stencil
    with_twins: Lifted | None = None
    """The program for twice as many atoms, if only probes can give the slopes."""

    @property
    def costs(self) -> Costs:
        costs = super().costs
        limit = costs.weights_limit if self.spares_weights else _WEIGHTS_LIMIT_THROUGH_SOLVER
        return costs._replace(joint_limit=0, weights_limit=limit, runs_solver=True)

    def traced_at(self, size: int) -> Self:
        traced = super().traced_at(size)
        if self.source is None or self.in_atoms is Mode.REVERSE:
            return traced
        return dataclasses.replace(traced, with_twins=super().traced_at(2 * size).program)

    def at_params(self, params: Float[Array, " k"]) -> Self:
        moved = super().at_params(params)
        return dataclasses.replace(moved, with_twins=at_params(self.with_twins, params))

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        def value(params: Array) -> Scalar:
            return self.at_params(params).value(atoms, weights)

        return value_and_jacobian(value, params, self.in_atoms, None)

    def _by_weights(self, atoms: Atoms, weights: Weights) -> tuple[Scalar, Weights]:
        return value_and_jacobian(lambda w: self._value(atoms, w), weights, self.in_weights, None)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        if self.in_atoms is Mode.REVERSE:
            return super().gradient(atoms, weights)
        weights, doubled = occupied(weights), dataclasses.replace(self, program=self.with_twins)
        value, by_weights, slope = doubled._on_probes(atoms, weights, atoms, negligible_weight())
        by_weights = by_weights[: len(weights)]
        return Gradient(value, by_weights - by_weights @ weights, slope), (atoms, weights)

    def _probed(
        self, atoms: Atoms, weights: Weights, points: Array, probe_weight: Scalar | float
    ) -> tuple[Float[Array, " n+m"], Float[Array, "m d"]]:
        if self.in_atoms is Mode.REVERSE:
            return super()._probed(atoms, weights, points, probe_weight)
        return self._on_probes(atoms, weights, points, probe_weight)[1:]

    def _on_probes(
        self, atoms: Atoms, weights: Weights, points: Array, probe_weight: Scalar | float
    ) -> tuple[Scalar, Float[Array, " n+m"], Float[Array, "m d"]]:
        """J, and then as `_probed`. No probe feels another, so all move along an axis at once."""
        (n, d), axes = atoms.shape, jnp.eye(atoms.shape[1])[:, None]
        weights = jnp.concatenate([weights, jnp.full(len(points), probe_weight)])

        def moved(shifts: Array) -> tuple[Scalar, Weights]:
            return self._by_weights(jnp.concatenate([atoms, points + shifts]), weights)

        if self.in_atoms is Mode.FORWARD:
            slopes, found = jax.jacfwd(lambda s: (moved(s),) * 2, has_aux=True)(jnp.zeros(d))
            return *found, slopes[1][n:]
        steps = self.stencil.steps(points, 1 / 3)
        values, h = jax.vmap(moved)(
            jnp.concatenate([0 * steps[None], axes * steps, 2 * axes * steps])
        )
        rises = (h[1:] - h[0])[:, n:]
        return values[0], h[0], one_sided(rises[:d], rises[d:], steps.T).T

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        """In the weights alone, read on probes as for `Plain`. L-BFGS moves the atoms."""
        twins, probes = jnp.tile(atoms, (2, 1)), jnp.full(len(weights), negligible_weight())

        def on_probes(weights: Weights) -> Weights:
            return self._by_weights(twins, jnp.append(weights, probes))[1][len(weights) :]

        mode = Mode.FORWARD if self.spares_weights else Mode.DIFFERENCES
        return Curvature(value_and_jacobian(on_probes, occupied(weights), mode, None)[1], None)
