"""The method of multipliers, around any update that optimises on its support."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from .._numerics import eps_of, select
from .._problem import Problem
from .state import State


class _Round(NamedTuple):
    state: State
    residual: Scalar
    """In units of the constraints' tolerance."""
    number: Int[Array, ""]
    done: Bool[Array, ""]


def update_under_constraints(
    update: Callable[[Problem, State], State], problem: Problem, start: State
) -> State:
    """Update, then correct the multipliers and update again, while that cuts the residual."""
    constraints = problem.constraints
    assert constraints is not None

    def estimates(state: State) -> tuple[Array, Scalar]:
        *_, multipliers, penalty = state.surrogate
        multipliers, residual = constraints.estimates(
            state.atoms, state.weights, multipliers, penalty
        )
        return multipliers, jnp.max(jnp.abs(residual) / constraints.tolerance)

    # If the search found nothing to add, a residual is the multipliers' fault or the penalty's.
    multipliers, residual = estimates(start)
    surrogate = start.surrogate
    pull = jnp.abs(multipliers - surrogate.multipliers).max()
    due = (start.depth <= jnp.maximum(0.1 * pull, start.tol)) & (residual > 1) & (start.steps > 0)
    stiffest = jnp.where(problem.typical > 0, problem.typical, 1) * eps_of(pull) ** -0.45
    stiffer = surrogate._replace(
        multipliers=multipliers,
        penalty=surrogate.penalty * jnp.where(surrogate.penalty < stiffest, 10, 1),
    )
    start = start._replace(surrogate=select(due, stiffer, surrogate))

    def once(previous: _Round) -> _Round:
        surrogate = previous.state.surrogate
        # Balancing h to within this leaves the residual within its tolerance.
        fine = 0.5 * surrogate.penalty * constraints.tolerance.min()
        state = update(problem, previous.state._replace(tol=jnp.minimum(start.tol, fine)))
        multipliers, residual = estimates(state)
        done = (residual <= 0.5) | (residual > previous.residual / 2) | (previous.number >= 12)
        state = state._replace(
            surrogate=surrogate._replace(
                multipliers=jnp.where(done, surrogate.multipliers, multipliers)
            ),
            minima_h=jnp.full_like(state.minima_h, jnp.inf),
            depth=jnp.zeros(()),
        )
        return _Round(state, residual, previous.number + 1, done)

    first = _Round(start, jnp.array(jnp.inf, float), jnp.zeros((), int), jnp.array(False))
    state = jax.lax.while_loop(lambda now: ~now.done, once, first).state
    return state._replace(steps=start.steps + 1, tol=start.tol, depth=start.depth)
