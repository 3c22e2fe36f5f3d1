"""Derivatives of a solution in the problem's inputs, from the conditions for optimality."""

import copy
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Scalar

from ._binding import bind
from ._compile import compiled
from ._derivatives import Atoms, Weights
from ._domains import as_domain
from ._inputs import is_traced
from ._numerics import eps_of, finite_or_zero, tiny_of
from ._problem import Problem
from ._solution import Solution
from ._solvers import State
from ._solvers.state import resized, unassessed

_MOST_UNKNOWNS = 2048
_DRAWS = 2**16


class Inputs(NamedTuple):
    """Everything that a solution can be differentiated in."""

    objective: Any
    args: tuple[Any, ...]
    domain: Any
    constraints: Any

    def frozen(self) -> "Inputs":
        """Under `jax.grad` alone this is concrete, so the solve runs as it does anywhere else."""
        return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, self)


class _Point(NamedTuple):
    atoms: Atoms
    weights: Weights
    multipliers: Float[Array, " m"]
    """For the rescaled constraints."""


def differentiable(inputs: Inputs, problem: Problem, state: State, solution: Solution) -> Solution:
    """The same solution, with derivatives in `inputs`. It was solved at `inputs.frozen()`."""
    size = len(solution.measure.weights)
    if not is_traced(state):  # Follow the order of the returned atoms.
        ordered = unassessed(solution.measure, state.key, state.surrogate, len(state.live), 1)
        state = resized(state, len(state.live), 1)._replace(
            atoms=ordered.atoms, weights=ordered.weights, live=ordered.live
        )
    outputs = state.atoms, state.weights, state.multipliers, jnp.asarray(state.value)
    atoms, weights, multipliers, value = _attached(inputs, problem, state, outputs)
    if atoms.size + weights.size + multipliers.size > _MOST_UNKNOWNS:
        atoms, weights, multipliers = _refused((atoms, weights, multipliers))
    solution = dataclasses.replace(solution, value=value, multipliers=multipliers)
    parts = atoms[:size], weights[:size]
    return eqx.tree_at(lambda s: (s.measure.atoms, s.measure.weights), solution, parts)


@jax.custom_vjp
def _refused(arrays: Any) -> Any:
    return arrays


def _refuse(_: None, cotangents: Any) -> Any:
    raise ValueError(
        f"This measure has over {_MOST_UNKNOWNS:,} coordinates and weights, too many to "
        "differentiate. Differentiate sol.value alone, or lower max_atoms."
    )


_refused.defvjp(lambda arrays: (arrays, None), _refuse)


@eqx.filter_custom_jvp
def _attached(inputs: Inputs, problem: Problem, state: State, outputs: Any) -> Any:
    return jax.tree.map(jnp.asarray, outputs)


@_attached.def_jvp
def _attached_jvp(primals: Any, tangents: Any) -> Any:
    inputs, problem, state, _ = primals
    moving = jax.tree.map(
        lambda _, t: t is not None, inputs, tangents[0], is_leaf=lambda x: x is None
    )
    varied, fixed = eqx.partition(inputs, moving, is_leaf=lambda x: x is None)

    def expansion(varied: Inputs) -> Any:
        return _expansion(_restated(problem, eqx.combine(varied, fixed)), state)

    return _attached(*primals), jax.jvp(expansion, (varied,), (tangents[0],))[1]


def _restated(problem: Problem, inputs: Inputs) -> Problem:
    """The checked problem, with the inputs that carry derivatives put back."""
    domain = as_domain(inputs.domain) if is_traced(inputs.domain) else problem.domain
    binding = bind(inputs.objective, inputs.args, domain.dim, problem.domain)
    changes = {
        "objective": binding.objective,
        "args": binding.args,
        "domain": domain,
        "subsampling": None,
    }
    if problem.constraints is not None:
        given = inputs.constraints
        moments = tuple(given) if isinstance(given, list | tuple) else (given,)
        changes["constraints"] = dataclasses.replace(problem.constraints, moments=moments)
    problem = copy.copy(problem)
    vars(problem).update(changes)
    return problem


class _Conditions(eqx.Module):
    """The Lagrangian near a solution, and the equations that hold at its stationary point."""

    problem: Problem
    state: State

    def _derivatives(self) -> Any:
        surrogate = self.state.surrogate
        if surrogate.sample is not None:  # Reverse mode needs a number of draws that is static.
            surrogate = surrogate._replace(sample=surrogate.sample._replace(start=0, stop=_DRAWS))
        return self.problem.smooth(surrogate)

    def _excess(self, atoms: Atoms, weights: Weights) -> Float[Array, " m"]:
        """∫g less the bound that binds, and zero where none does."""
        constraints, sign = self.problem.constraints, self.state.multipliers
        if constraints is None:
            return jnp.zeros(0)
        lower, upper = constraints.bounds(atoms[0])
        excess = weights @ jax.vmap(constraints.features)(atoms) - jnp.where(sign > 0, upper, lower)
        return jnp.where((sign != 0) | (lower == upper), excess, 0)

    def lagrangian(self, z: _Point) -> Scalar:
        value = self._derivatives().value(z.atoms, z.weights)
        return value + z.multipliers @ self._excess(z.atoms, z.weights)

    def slopes(self, z: _Point) -> tuple[Weights, Atoms]:
        """The Lagrangian's h, up to a constant, and its gradient at the atoms."""
        _, h, slope = self._derivatives().gradient(z.atoms, z.weights)
        if (constraints := self.problem.constraints) is not None:
            priced = jax.value_and_grad(lambda x: z.multipliers @ constraints.features(x))
            extra, extra_slope = jax.vmap(priced)(z.atoms)
            h, slope = h + extra, slope + extra_slope
        return h, slope

    def residual(self, z: _Point, rates: Float[Array, "n d"]) -> _Point:
        """Zero at a solution. The projection holds an atom on its face, and lets it slide along."""
        h, slope = self.slopes(z)
        pivot = jnp.argmax(self.state.weights)
        return _Point(
            z.atoms - self.problem.domain.retract(z.atoms - rates * slope),
            (h - h[pivot]).at[pivot].set(z.weights.sum() - 1),
            self._excess(z.atoms, z.weights),
        )


@compiled
def _expansion(problem: Problem, state: State) -> tuple[Array, ...]:
    """Atoms, weights, multipliers and value, right to second order in the problem's inputs."""
    fixed = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, problem)
    moving, still = _Conditions(problem, state), _Conditions(fixed, state)
    scale = jnp.ones(0) if fixed.constraints is None else fixed.constraints.scale
    solution, unit = (
        _Point(state.atoms, state.weights, state.multipliers * scale),
        fixed.domain.unit,
    )
    slope = finite_or_zero(still.slopes(solution)[1])
    steepness = jnp.abs(slope * unit).max(axis=1, keepdims=True)
    size = jnp.maximum(jnp.maximum(state.h_size, 1e-3 * fixed.typical), tiny_of(slope))
    rates = 1e-3 * unit**2 / jnp.maximum(steepness, size)

    # An atom that its slope would still move sits on a kink or a jump, and is taken to stay there.
    stray = jnp.abs(still.residual(solution, rates).atoms / unit).max(axis=1) > 1e-4
    slides = (state.weights > 0) & (~stray | fixed.is_sampled)
    free = _Point(slides[:, None] & (unit > 0), state.weights > 0, scale > 0)
    origin, unravel = ravel_pytree(solution)
    free = jnp.concatenate([part.ravel() for part in free])

    def residual(conditions: _Conditions, flat: Array) -> Array:
        z = unravel(jnp.where(free, flat, origin))
        return jnp.where(free, ravel_pytree(conditions.residual(z, rates))[0], 0)

    pushed = state.atoms - rates * slope
    faces = problem.domain.retract(pushed) - fixed.domain.retract(pushed)
    carried = solution._replace(atoms=state.atoms + faces)
    if len(origin) <= _MOST_UNKNOWNS:
        jacobian = finite_or_zero(jax.jacfwd(lambda flat: residual(still, flat))(origin))
        inverse, offset = _pseudo_inverse(jacobian), residual(still, origin)
        # Newton steps of length zero, which move only the derivatives: one order of them each.
        flat = jax.lax.fori_loop(
            0, 2, lambda _, z: z - inverse @ (residual(moving, z) - offset), origin
        )
        z = near = unravel(jnp.where(free, flat, origin))
    else:
        near = carried
        z = solution

    # The envelope theorem: to first order the value ignores the solution's own motion, but for that
    # of the faces. Subtracting it keeps a rough or non-unique solution from spoiling the gradient.
    motion = jax.tree.map(jnp.subtract, near, carried)
    tilt = finite_or_zero(ravel_pytree(jax.grad(still.lagrangian)(solution))[0])
    value = moving.lagrangian(near) - tilt @ ravel_pytree(motion)[0]
    return z.atoms, z.weights, z.multipliers / scale, value


def _pseudo_inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Equilibrated first, since atoms, weights and multipliers are in unrelated units."""
    rows, columns = jnp.ones(len(matrix)), jnp.ones(len(matrix))
    for _ in range(4):
        sizes = jnp.abs(matrix) * rows[:, None] * columns
        rows /= jnp.sqrt(jnp.where(sizes.max(axis=1) > 0, sizes.max(axis=1), 1))
        columns /= jnp.sqrt(jnp.where(sizes.max(axis=0) > 0, sizes.max(axis=0), 1))
    inverse = jnp.linalg.pinv(matrix * rows[:, None] * columns, rtol=eps_of(matrix) ** 0.7)
    return columns[:, None] * inverse * rows
