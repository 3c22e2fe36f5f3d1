"""The Wasserstein-Fisher-Rao flow: each atom moves by −∇h, and its log weight changes by −h."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PyTree

from ..._domains import Domain
from ..._functionals import Atoms, Derivatives, Functional, Weights
from ..._functionals.base import occupied
from ..._numerics.clock import keep_if_interrupted
from ..._numerics.precision import finite_or_zero
from ..._numerics.switch import XpScalar, native, padded, select, while_loop, xp
from .subproblem import Iterate, Subproblem

_FASTEST_GROWTH = 1.0
"""Of a log weight in one iteration. Where h is vast, one atom would otherwise take all the mass."""


class Flow(NamedTuple):
    at: Iterate
    memory: PyTree
    """The optimiser's state, with any random keys as plain numbers."""
    stride: XpScalar = 1.0
    """The part of the optimiser's step that is taken. It is halved while J would not be finite."""
    iteration: XpScalar = 0


def _variables(atoms: Atoms, weights: Weights, unit: Float[Array, " d"]) -> dict[str, Array]:
    return {"atoms": atoms / unit, "log_weights": jnp.log(occupied(weights))}


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _stored(state: optax.OptState) -> PyTree:
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, state)


def _restored(memory: PyTree, like: optax.OptState) -> optax.OptState:
    def leaf(x: Array, model: Array) -> Array:
        if _is_key(model):
            return jax.random.wrap_key_data(x, impl=jax.random.key_impl(model))
        return jnp.asarray(x, model.dtype)

    return jax.tree.map(leaf, memory, like)


def first_memory(
    optimizer: optax.GradientTransformation, domain: Domain, atoms: Atoms, weights: Weights
) -> PyTree:
    return _stored(optimizer.init(_variables(atoms, weights, domain.unit)))


def require_steps_by_gradient(optimizer: optax.GradientTransformation) -> None:
    """The flow is not the gradient of J in these variables, so a line search cannot follow it."""

    def one_update(atoms: Atoms, weights: Weights) -> PyTree:
        variables, extended = (
            _variables(atoms, weights, atoms[0]),
            optax.with_extra_args_support(optimizer),
        )
        return extended.update(variables, optimizer.init(variables), variables, value=weights[0])

    try:
        jax.eval_shape(one_update, jnp.ones((2, 1)), jnp.ones(2))
    except (TypeError, AttributeError) as error:
        raise TypeError(
            "optimizer needs more than gradients, as optax.lbfgs and optax.lookahead do. Use one "
            "such as optax.adam(1e-2), or leave it out for L-BFGS."
        ) from error
    except ValueError as error:
        raise ValueError(
            'optimizer cannot update a dict with the keys "atoms" and "log_weights". Give those to '
            "any labels or masks that it has."
        ) from error


def advanced(
    optimizer: optax.GradientTransformation,
    J: Functional,
    domain: Domain,
    movable: Bool[Array, "n d"],
    first: Flow,
    limit: XpScalar,
) -> Flow:
    """Up to that iteration. Empty atoms stay as they are."""
    extended, unit = optax.with_extra_args_support(optimizer), domain.unit
    live = first.at.weights > 0
    movable = live[:, None] & movable
    sub = Subproblem(Derivatives(J), domain, live, movable, 0, 0, 0, 0)
    like = optimizer.init(_variables(first.at.atoms, first.at.weights, unit))

    def iterate(now: Flow) -> Flow:
        atoms, weights, (value, h, slope) = now.at
        variables = _variables(atoms, weights, unit)
        rates = {"atoms": slope * unit, "log_weights": finite_or_zero(h) * live}
        steps, state = extended.update(rates, _restored(now.memory, like), variables, value=value)
        steps = jax.tree.map(lambda step: now.stride * finite_or_zero(step), steps)
        growth = jnp.clip(steps["log_weights"], -_FASTEST_GROWTH, _FASTEST_GROWTH)
        weights = jax.nn.softmax(variables["log_weights"] + growth, where=live)
        moved = sub.evaluate(domain.retract(atoms + steps["atoms"] * unit * movable), weights)
        is_finite = jnp.isfinite(moved.gradient.value)
        stride = jnp.where(is_finite, jnp.minimum(2 * now.stride, 1), now.stride / 2)
        return Flow(select(is_finite, moved, now.at), _stored(state), stride, now.iteration + 1)

    first = first._replace(memory=_stored(_restored(first.memory, like)))
    return while_loop(lambda now: now.iteration < limit, iterate, first)


def flowed(
    advance: Callable[[Functional, Domain, Bool[Array, "n d"], Flow, XpScalar], Flow],
    sub: Subproblem,
    first: Flow,
    iterations: int,
) -> Flow:
    """By `advanced` as a kernel, in calls that are short enough for a solve to be stopped."""
    per_call = sub.derivatives.gradients_per_call(slots := len(first.at.weights))
    movable = padded(sub.movable, slots, False)

    def call(now: Flow) -> Flow:
        limit = xp.minimum(native(now.iteration) + per_call, iterations)
        now = advance(sub.derivatives.functional, sub.domain, movable, now, limit)
        keep_if_interrupted(now.at)
        return now

    return native(while_loop(lambda now: native(now.iteration) < iterations, call, native(first)))
