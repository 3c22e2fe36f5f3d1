"""L-BFGS on all the atoms, in turn with Newton's method on the few that it leaves unsettled.

Near an optimum of many atoms, a step changes a few of them: one splits, say, and its halves drift
apart along a valley of J. L-BFGS creeps there, and pays for every atom at each iteration.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from ..._numerics.precision import tiny
from ..._numerics.switch import XpScalar, cond, put, select, while_loop, xp
from ..._state import State
from .newton import newton
from .quasi_newton import descend, is_cheap, scales
from .subproblem import Iterate, Subproblem

_CLOSE = 1e-2
"""Of the size of h. With a larger gap, most of the atoms are still on the move."""
_TURNS = 16
"""If these do not suffice, the support is more likely to need new atoms than more turns."""
_ITERATIONS = 5
"""Of L-BFGS in each turn. A few show which atoms are unsettled."""
_UNSETTLED = 32
"""So many atoms hold several splits with their neighbours, and their Hessian is still cheap."""


class _Progress(NamedTuple):
    at: Iterate
    turns: XpScalar
    done: XpScalar


def takes_turns(sub: Subproblem, at: Iterate, state: State) -> XpScalar:
    """Whether the measure is nearly optimal, and J can be restricted to a few of its atoms."""
    fits = _UNSETTLED * (at.atoms.shape[1] + 1) <= sub.derivatives.costs.joint_limit
    is_possible = sub.derivatives.can_hold and fits and not is_cheap(sub)
    return is_possible and state.depth < _CLOSE * state.rounding.h_size


def in_turns(sub: Subproblem, start: Iterate) -> Iterate:
    lengths = scales(sub, start, move=True)

    def turn(now: _Progress) -> _Progress:
        before = now.at
        moved, done = descend(sub, before, lengths, _ITERATIONS)
        at = cond(done, lambda: moved, lambda: _settled(sub, moved, _unsettled(sub, before, moved)))
        # An atom of average weight would gain this much by moving to where h is `target` lower.
        is_idle = before.gradient.value - at.gradient.value < sub.target / sub.live.sum()
        return _Progress(at, now.turns + 1, done | is_idle)

    first = _Progress(start, 0, np.False_)
    return while_loop(lambda now: ~now.done & (now.turns < _TURNS), turn, first).at


def _unsettled(sub: Subproblem, before: Iterate, at: Iterate) -> Int[Array, " k"]:
    """The atoms with the largest shares of the change in position, or of that in weight."""
    shifts = sub.domain.displacement(before.atoms, at.atoms) / sub.domain.unit
    moves = at.weights * (shifts**2).sum(axis=1)
    changes = (xp.sqrt(at.weights) - xp.sqrt(before.weights)) ** 2
    shares = xp.maximum(*(x / xp.maximum(x.sum(), tiny()) for x in (moves, changes)))
    return xp.argsort(-xp.where(sub.live, shares, -1))[:_UNSETTLED]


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
    return select(whole.gradient.value <= at.gradient.value + sub.value_noise, whole, at)
