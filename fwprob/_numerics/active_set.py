"""A short cut past the interior method, for a programme whose active set is nearly known."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .interior_point import Optimum, Programme
from .precision import eps
from .switch import XpScalar, lu_solver, needed, put, submatrix, while_loop, xp

_MOST_GUESSES = 5
"""Each costs a factorisation, and the interior method takes about 15."""
_SMALLEST_UNIT = 1e-3
"""A column that is larger beside its unit needs the margin that central duals leave."""
_RESIDUAL_ROUNDINGS = 8
"""An equation counts as solved when its residual is within this many rounding errors."""


class _Guess(NamedTuple):
    unknowns: Float[Array, " n+m"]
    """The point and the duals."""
    chosen: Bool[Array, " n+m"]
    count: XpScalar
    solved: XpScalar
    done: XpScalar


def from_active_set(
    programme: Programme, positive: Bool[Array, " k"], binding: Bool[Array, " m"]
) -> tuple[Optimum, XpScalar]:
    """From a guess at the positive entries and binding rows: the optimum, and whether it is one.

    It gives up unless the conditions of optimality hold strictly, so that the duals are unique.
    """
    hessian, cost, matrix, target, least, most, unit = programme
    n, m, k = len(cost), len(target), len(unit)
    system = xp.block([[hessian, matrix.T], [matrix, xp.zeros((m, m))]])
    constant, is_used = xp.concatenate([cost, -target]), matrix.any(axis=1)
    is_signed = xp.concatenate([np.arange(n) < k, least == 0])
    side = np.where(np.arange(n + m) < n, -1, 1)

    def improved(now: _Guess) -> _Guess:
        rows = needed(now.chosen)
        chosen = now.chosen[rows]
        block = submatrix(system, rows) * chosen * chosen[:, None] + xp.diag(1.0 * ~chosen)
        solve, right = lu_solver(block), -constant[rows] * chosen
        first = solve(right)
        correction = solve(right - block @ first)
        unknowns = put(xp.zeros(n + m), rows, first + correction)
        residual = system @ unknowns + constant
        noise = _RESIDUAL_ROUNDINGS * eps() * (abs(system) @ abs(unknowns) + abs(constant) + 1)
        is_sound = (abs(correction) <= eps() ** 0.5).all() & (abs(unknowns[n:]) < most).all()
        is_sound &= (~now.chosen | (abs(residual) <= noise)).all()
        is_sound &= now.chosen[:n].sum() >= now.chosen[n:].sum()
        wanted = xp.where(now.chosen, unknowns > eps() ** 0.5, side * residual > 0)
        wanted = xp.where(is_signed, wanted, now.chosen)
        solved = is_sound & (wanted == now.chosen).all()
        return _Guess(unknowns, wanted, now.count + 1, solved, solved | ~is_sound)

    chosen = xp.concatenate([positive, xp.ones(n - k, bool), is_used & (binding | (least < 0))])
    hopeless = (unit.min() < _SMALLEST_UNIT) | ~positive.any()
    first = _Guess(xp.zeros(n + m), chosen, 0, np.False_, hopeless)
    last = while_loop(lambda now: ~now.done & (now.count < _MOST_GUESSES), improved, first)
    return Optimum(last.unknowns[:n], last.unknowns[n:]), last.solved
