"""L-BFGS on all the atoms, in turn with Newton's method on the few that it leaves unsettled.

Near an optimum of many atoms, a step changes a few of them: one splits, say, and its halves drift
apart along a valley of J. L-BFGS creeps there, and pays for every atom at each iteration.
"""

import numpy as np
from jaxtyping import Array, Int

from ..._numerics.switch import known_to_hold, put
from ..state import State
from .newton import newton
from .quasi_newton import descend, is_light, scales
from .subproblem import Iterate, Subproblem

_CLOSE = 1e-2
"""Of the size of h. With a larger gap, most of the atoms are still on the move."""
_TURNS, _ITERATIONS = 16, 5
"""The most turns, and the iterations of L-BFGS in each. A few show which atoms are unsettled."""
_UNSETTLED = 32
"""So many atoms hold several splits with their neighbours, and their Hessian is still cheap."""


def takes_turns(sub: Subproblem, at: Iterate, state: State) -> bool:
    return (
        sub.derivatives.can_hold
        and known_to_hold(state.surrogate_gap < _CLOSE * state.rounding.h_size)
        and not is_light(sub)
        and _UNSETTLED * (at.atoms.shape[1] + 1) <= sub.derivatives.costs.joint_limit
    )


def in_turns(sub: Subproblem, at: Iterate) -> Iterate:
    lengths = scales(sub, at, move=True)
    for _ in range(_TURNS):
        before, (at, done) = at, descend(sub, at, lengths, _ITERATIONS)
        if done:
            break
        at = _settled(sub, at, _unsettled(sub, before, at))
        # Less than an atom of average weight gains where h is lower by the target.
        if before.gradient.value - at.gradient.value < sub.target / sub.live.sum():
            break
    return at


def _unsettled(sub: Subproblem, before: Iterate, at: Iterate) -> Int[Array, " k"]:
    """The atoms with the largest shares of the change in position, or of that in weight."""
    moves = at.weights * (((at.atoms - before.atoms) / sub.domain._unit) ** 2).sum(axis=1)
    changes = (np.sqrt(at.weights) - np.sqrt(before.weights)) ** 2
    shares = np.maximum(moves / (moves.sum() or 1), changes / (changes.sum() or 1))
    return np.argsort(-np.where(sub.live, shares, -1))[:_UNSETTLED]  # pyright: ignore


def _settled(sub: Subproblem, at: Iterate, rows: Int[Array, " k"]) -> Iterate:
    """The best positions and weights for these atoms, which keep their total mass."""
    mass, rest = at.weights[rows].sum(), put(at.weights, rows, 0)
    part = sub._replace(
        derivatives=sub.derivatives.with_held(at.atoms, rest, len(rows)),
        live=sub.live[rows],
        movable=sub.movable[rows],
        target=mass * sub.target,
        h_size=mass * sub.h_size,
        h_noise=mass * sub.h_noise,
        is_whole=False,
    )
    found = newton(part, part.evaluate(at.atoms[rows], at.weights[rows] / mass), move=True)
    whole = sub.evaluate(put(at.atoms, rows, found.atoms), put(rest, rows, mass * found.weights))
    return whole if whole.gradient.value <= at.gradient.value + sub.value_noise else at
