"""The method of multipliers, around any update that optimises on its support."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.precision import eps
from .._numerics.switch import select, while_loop, xp
from .._problem import Problem
from .state import State

_MOST_ROUNDS, _STIFFENING = 13, 10
"""When that many corrections leave a residual, the next step may stiffen the penalty this much."""
_STIFFEST = -0.45
"""A power of the rounding error. A stiffer penalty would leave h too few digits."""
_NOTHING_TO_ADD = 0.1
"""A gap below this part of the change in the multipliers is not what holds a solve back."""


class _Round(NamedTuple):
    state: State
    residual: Any
    """In units of the constraints' tolerance."""
    number: Any
    done: Any


def update_under_constraints(
    update: Callable[[State], State], problem: Problem, start: State
) -> State:
    """Update, then correct the multipliers and update again, while that cuts the residual."""
    constraints = problem._constraints
    assert constraints is not None

    def estimates(state: State) -> tuple[Any, Any]:
        integrals = constraints.integrals(state.atoms, state.weights)
        multipliers, residual = constraints.estimates(integrals, *state.surrogate[2:])
        return multipliers, (abs(residual) / constraints.tolerance).max()

    # If the search found nothing to add, a residual is the multipliers' fault or the penalty's.
    (multipliers, residual), surrogate = estimates(start), start.surrogate
    pull = _NOTHING_TO_ADD * abs(multipliers - surrogate.multipliers).max()
    due = (start.surrogate_gap <= xp.maximum(pull, start.tol)) & (residual > 1) & (start.steps > 0)
    stiffest = (problem._typical + (problem._typical == 0)) * eps() ** _STIFFEST
    penalty = surrogate.penalty * xp.where(surrogate.penalty < stiffest, _STIFFENING, 1)
    stiffer = surrogate._replace(multipliers=multipliers, penalty=penalty)
    start = start._replace(surrogate=select(due, stiffer, surrogate))

    def once(previous: _Round) -> _Round:
        surrogate = previous.state.surrogate
        # Balancing h to within this leaves the residual within its tolerance.
        fine = surrogate.penalty * constraints.tolerance.min() / 2
        state = update(previous.state._replace(tol=xp.minimum(start.tol, fine)))
        multipliers, residual = estimates(state)
        done = (
            (2 * residual <= 1)
            | (2 * residual > previous.residual)
            | (previous.number >= _MOST_ROUNDS)
        )
        state = state._replace(
            surrogate=select(done, surrogate, surrogate._replace(multipliers=multipliers)),
            minima=state.minima._replace(values=xp.full(len(state.minima.values), np.inf)),
            surrogate_gap=np.float64(0),
        )
        return _Round(state, residual, previous.number + 1, done)

    first = _Round(start, np.float64(np.inf), 1, np.False_)
    state = while_loop(lambda now: ~now.done, once, first).state
    return state._replace(tol=start.tol, surrogate_gap=start.surrogate_gap)
