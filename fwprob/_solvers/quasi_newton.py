"""L-BFGS on weights and atoms, for measures too large for a Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._lbfgs import Memory
from .._numerics import finite_or_zero, low_discrepancy, tiny_of
from .faces import along_faces
from .line_search import Iterate, Setting, backtrack


class _Progress(NamedTuple):
    at: Iterate
    roots: Float[Array, " n"]
    position: Float[Array, " m"]
    gradient: Float[Array, " m"]
    """These two are scaled, and are from before the last move."""
    memory: Memory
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
    lengths = jnp.column_stack([root_lengths, lengths]) if move else root_lengths[:, None]

    def joined(of_roots: Array, of_atoms: Array) -> Float[Array, "n columns"]:
        return jnp.column_stack([of_roots, of_atoms]) if move else of_roots[:, None]

    def iterate(progress: _Progress) -> _Progress:
        at, roots = progress.at, progress.roots
        slope = at.gradient.slope * domain.unit
        restrict = along_faces(setting, at.atoms, slope)[0] if move else jnp.zeros_like
        by_roots = jnp.where(roots != 0, 2 * roots * at.gradient.h / jnp.sum(roots**2), 0)
        by_atoms = at.weights[:, None] * restrict(slope)
        position = joined(roots, (at.atoms - start.atoms) / domain.unit) / lengths
        position = finite_or_zero(position).ravel()
        gradient = (joined(by_roots, by_atoms) * lengths / (4 * size)).ravel()
        moved_by = jnp.where(progress.iteration > 0, position - progress.position, 0)
        memory = progress.memory.after(moved_by, gradient - progress.gradient)
        direction = memory.times_inverse(gradient)
        direction = jnp.where(direction @ gradient > 0, direction, gradient)
        direction = -lengths * direction.reshape(lengths.shape)
        root_step, shifts = direction[:, 0], restrict(direction[:, 1:] if move else slope)

        def path(t: Scalar) -> tuple[Array, Array]:
            squares = (roots + t * root_step) ** 2
            atoms = domain.retract(at.atoms + t * shifts * domain.unit) if move else at.atoms
            return atoms, squares / squares.sum()

        descent = -jnp.sum(by_roots * root_step) - jnp.sum(by_atoms * shifts)
        moved, t = backtrack(setting, at, path, descent, 10)
        failures, left = jnp.where(t > 0, 0, progress.failures + 1), setting.residual(moved)
        if move:
            # The drop in h that moving an atom would bring, by the curvature assumed above.
            drop = jnp.sum((restrict(slope) * lengths[:, 1:]) ** 2, axis=1) * at.weights
            left = jnp.maximum(left, drop.max() / (4 * size))
        return _Progress(
            moved,
            roots + t * root_step,
            position,
            gradient,
            memory._replace(stored=memory.stored * (t > 0)),
            failures,
            progress.iteration + 1,
            (left <= setting.target) | (failures >= 2),
        )

    zero, blank, memory = jnp.zeros((), int), jnp.zeros(lengths.size), Memory.empty(lengths.size)
    roots = jnp.sqrt(start.weights)
    first = _Progress(start, roots, blank, blank, memory, zero, zero, jnp.array(False))
    return jax.lax.while_loop(lambda p: ~p.done & (p.iteration < max_iterations), iterate, first).at
