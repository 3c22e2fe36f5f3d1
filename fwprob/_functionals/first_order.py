"""A plain function that runs a solver, and so has only some of its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import STATIC, pytree
from .._numerics.modes import Mode, Stencil, one_sided, value_and_jacobian
from .._numerics.precision import eps
from .base import Atoms, Costs, Curvature, Gradient, Weights, negligible_weight, occupied
from .parameters import at_params
from .plain import Plain

_JOINT_LIMIT = 64
"""Each row of the Hessian runs the solver again."""
_LIGHTEST = 0.3
"""A power of the rounding error. Moving a lighter atom would change h by too little to measure."""


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class FirstOrder(Plain):
    """Its Hessian comes from differences."""

    in_atoms: Mode = dataclasses.field(metadata=STATIC)
    """And in any parameters."""
    in_weights: Mode = dataclasses.field(metadata=STATIC)
    stencil: Stencil
    with_twins: Any = None
    """The program for twice as many atoms, if only probes can give the slopes."""

    @property
    def costs(self) -> Costs:
        costs: Costs = Plain.costs.fget(self)  # pyright: ignore
        return costs._replace(joint_limit=_JOINT_LIMIT, runs_solver=True)

    def traced_at(self, size: int) -> "FirstOrder":
        traced: Any = Plain.traced_at(self, size)
        if self.source is None or self.in_atoms is Mode.REVERSE:
            return traced
        return dataclasses.replace(traced, with_twins=Plain.traced_at(self, 2 * size).program)

    def at_params(self, params: Float[Array, " k"]) -> "FirstOrder":
        moved: Any = Plain.at_params(self, params)
        return dataclasses.replace(moved, with_twins=at_params(self.with_twins, params))

    def by_params(self, params: Float[Array, " k"], atoms: Atoms, weights: Weights) -> Any:
        def value(params: Array) -> Scalar:
            return self.at_params(params).value(atoms, weights)

        return value_and_jacobian(value, params, self.in_atoms, None)

    def _by_weights(self, atoms: Atoms, weights: Weights) -> tuple[Scalar, Weights]:
        return value_and_jacobian(lambda w: self._value(atoms, w), weights, self.in_weights, None)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        if self.in_atoms is Mode.REVERSE:
            return Plain.gradient(self, atoms, weights)
        weights, doubled = occupied(weights), dataclasses.replace(self, program=self.with_twins)
        value, by_weights, slope = doubled._on_probes(atoms, weights, atoms, negligible_weight())
        by_weights = by_weights[: len(weights)]
        return Gradient(value, by_weights - by_weights @ weights, slope), (atoms, weights)

    def _probed(self, atoms: Atoms, weights: Weights, points: Array, probe_weight: Any) -> Any:
        if self.in_atoms is Mode.REVERSE:
            return Plain._probed(self, atoms, weights, points, probe_weight)
        return self._on_probes(atoms, weights, points, probe_weight)[1:]

    def _on_probes(self, atoms: Atoms, weights: Weights, points: Array, probe_weight: Any) -> Any:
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
        return Plain.curvature(
            self, atoms, jnp.maximum(weights, live * eps() ** _LIGHTEST), live, move
        )

    def _response(
        self, read: Callable[[Array], Array], atoms: Atoms, weights: Weights, move: bool
    ) -> Callable[[Array], Array]:
        steps, heavier = self.stencil.steps(atoms, 1 / 3), eps() ** 0.5 * jnp.sqrt(weights)
        # The probes all move the same way, so the heaviest atom's step serves for them.
        dipoles = jnp.append(weights[:, None] * steps, steps[jnp.argmax(weights)])
        lengths = jnp.append(heavier, dipoles) if move else heavier
        here = read(jnp.zeros(len(lengths)))

        def respond(direction: Array) -> Array:
            length = direction @ lengths
            return (read(length * direction) - here) / jnp.where(length == 0, 1, length)

        return respond
