"""L-BFGS on weights and atoms, for measures too large for a Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._numerics import finite_or_zero, low_discrepancy, tiny_of
from .faces import along_faces
from .line_search import Iterate, Setting, backtrack

_MEMORY = 16


class _Progress(NamedTuple):
    at: Iterate
    roots: Float[Array, " n"]
    memory: Any
    failures: Int[Array, ""]
    iteration: Int[Array, ""]
    done: Bool[Array, ""]


def _stiffness(setting: Setting, at: Iterate) -> Float[Array, " d"]:
    """The curvature of J along each axis, per unit of mass moved, from one random direction."""
    signs = (
        jnp.sign(low_discrepancy(jax.random.key(1), *at.atoms.shape) - 0.5) * setting.domain.unit
    )
    shifts = signs * (at.weights > 0)[:, None]

    def slope(atoms: Array) -> Array:
        return setting.derivatives.gradient(atoms, at.weights).slope

    bend = finite_or_zero(jax.jvp(slope, (at.atoms,), (shifts,))[1] * signs)
    steepness = jnp.abs(at.gradient.slope * setting.domain.unit)
    return at.weights @ (jnp.abs(bend) + steepness) + setting.h_size


def quasi_newton(setting: Setting, start: Iterate, move: bool, max_iterations: int) -> Iterate:
    """Optimise in u = √w, which needs no constraint, with each atom's move scaled by √w.

    Both make the curvature about equal in all the variables, whatever the weights.
    """
    domain, size = setting.domain, jnp.maximum(setting.h_size, tiny_of(start.weights))
    lengths = jnp.zeros_like(start.atoms)
    if move:
        mass = jnp.maximum(start.weights, 0.01 / setting.live.sum())[:, None]
        lengths = jnp.sqrt(4 * size / (mass * _stiffness(setting, start)))
    lengths = finite_or_zero(lengths) * setting.live[:, None]
    # Where atoms overlap or are light, J is far flatter in a weight than `size` suggests.
    firmness = jnp.abs(setting.derivatives.weight_stiffness(start.atoms, start.weights))
    firmness = finite_or_zero(firmness) + jnp.abs(start.gradient.h) / 2 + 1e-4 * size
    root_lengths = jnp.where(start.weights > 0, jnp.sqrt(size / firmness), 0)
    lengths = jnp.column_stack([root_lengths, lengths])
    lbfgs: Any = optax.scale_by_lbfgs(_MEMORY)

    def iterate(progress: _Progress) -> _Progress:
        at, roots = progress.at, progress.roots
        slope = at.gradient.slope * domain.unit
        restrict = along_faces(setting, at.atoms, slope)[0] if move else jnp.zeros_like
        by_roots = jnp.where(roots != 0, 2 * roots * at.gradient.h / jnp.sum(roots**2), 0)
        by_atoms = at.weights[:, None] * restrict(slope)
        position = jnp.column_stack([roots, (at.atoms - start.atoms) / domain.unit]) / lengths
        gradient = jnp.column_stack([by_roots, by_atoms]) * lengths / (4 * size)
        direction, memory = lbfgs.update(gradient, progress.memory, finite_or_zero(position))
        trusted = (jnp.sum(direction * gradient) > 0) & (memory.count > 1)
        direction = -lengths * jnp.where(trusted, direction, gradient)
        root_step, shifts = direction[:, 0], restrict(direction[:, 1:])

        def path(t: Scalar) -> tuple[Array, Array]:
            squares = (roots + t * root_step) ** 2
            atoms = domain.retract(at.atoms + t * shifts * domain.unit) if move else at.atoms
            return atoms, squares / squares.sum()

        descent = -jnp.sum(by_roots * root_step) - jnp.sum(by_atoms * shifts)
        moved, t = backtrack(setting, at, path, descent, 10)
        memory = jax.lax.cond(t > 0, lambda: memory, lambda: lbfgs.init(gradient))
        failures = jnp.where(t > 0, 0, progress.failures + 1)
        # The drop in h that moving an atom would bring, by the curvature assumed above.
        drop = jnp.sum((restrict(slope) * lengths[:, 1:]) ** 2, axis=1) * at.weights / (4 * size)
        done = (jnp.maximum(setting.residual(moved), drop.max()) <= setting.target) | (
            failures >= 2
        )
        return _Progress(
            moved, roots + t * root_step, memory, failures, progress.iteration + 1, done
        )

    zero, (n, d) = jnp.zeros((), int), start.atoms.shape
    memory = lbfgs.init(jnp.zeros((n, d + 1)))
    first = _Progress(start, jnp.sqrt(start.weights), memory, zero, zero, jnp.array(False))
    return jax.lax.while_loop(lambda p: ~p.done & (p.iteration < max_iterations), iterate, first).at
