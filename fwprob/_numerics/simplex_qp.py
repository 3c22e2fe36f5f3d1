"""Convex quadratic programmes on the simplex, by a primal active-set method."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .precision import eps, tiny
from .switch import (
    Selection,
    XpScalar,
    cholesky_solve,
    cond,
    needed,
    overwritten,
    put,
    select,
    submatrix,
    while_loop,
    xp,
)

_FIRST_RIDGE = 16
"""The ridge on the Hessian's diagonal starts at this many rounding errors."""
_RIDGE_GROWTH = 10
"""The ridge grows by this factor until the Hessian on the face is positive definite."""
_MOST_RELEASES = 8
"""Rounds in which zeros are set free. A local model is not worth solving to the end."""
_OVERSHOOTS = (1.0, 2.0, 8.0, np.inf)
"""Multiples of the distance to the first bound. Clipping beyond it empties several entries."""
_FEW_VARIABLES = 64
"""With no more, a factorisation costs little beside the rest of an iteration."""
_CRAWLING = 4
"""A step that crosses this many bounds for each entry that it empties has a long way to go."""
_UPDATED_RIDGE_POWER = 0.6
"""A power of the rounding error. With so much ridge, an inverse keeps digits as it is updated."""
MANY_VARIABLES = 512
"""A programme with more variables is cut short, since each iteration factorises the matrix."""
_ITERATIONS_IF_MANY = 16
"""Such a programme stops after this many iterations, and leaves the rest to the next one."""


def newton_on_face(
    hessian: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    free: Bool[Array, " m"],
    summed: Float[Array, " m"],
    pivot: Int[Array, ""],
    ridge: XpScalar,
) -> Float[Array, " m"]:
    """The Newton step in the `free` variables that keeps `summed @ step` zero.

    The pivot absorbs the others' change, so the Hessian need be positive only along the simplex.
    `ridge` is relative to the diagonal. The step is NaN where that leaves the Hessian indefinite.
    """
    rows, scale, slope, matrix = _on_face(hessian, gradient, free, summed, pivot, ridge)
    step = -scale * cholesky_solve(matrix, scale * slope)
    return put(put(xp.zeros(len(gradient)), rows, step), pivot, -summed[rows] @ step)


def _on_face(
    hessian: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    free: Bool[Array, " m"],
    summed: Float[Array, " m"],
    pivot: Int[Array, ""],
    ridge: XpScalar,
) -> tuple[Selection, Float[Array, " k"], Float[Array, " k"], Float[Array, "k k"]]:
    """Without the pivot: the free rows, their scales, their slopes and their scaled Hessian."""
    free = put(free, pivot, False)
    rows, corner = needed(free), hessian[pivot, pivot]
    free = free[rows]
    summed = summed[rows]
    column = hessian[pivot, rows]
    block = submatrix(hessian, rows)
    slope = (gradient[rows] - summed * gradient[pivot]) * free
    # An energy such as −|x − y| has a zero diagonal, and all its curvature in the pivot's column.
    sizes = xp.maximum(abs(block.diagonal()) + summed * abs(corner), 2 * summed * abs(column))
    scale = free / xp.sqrt(sizes + summed * abs(slope) + tiny())
    pair = xp.stack([summed, column - corner / 2 * summed])  # The pivot's part has rank two.
    reduced = (block - pair.T @ pair[::-1]) * scale[:, None] * scale
    return rows, scale, slope, reduced + xp.diag(xp.where(free, ridge, 1))


class _Face(NamedTuple):
    point: Float[Array, " n"]
    free: Bool[Array, " n"]
    ridge: XpScalar
    releases: XpScalar
    iteration: XpScalar
    done: XpScalar


def simplex_qp(
    hessian: Float[Array, "n n"],
    gradient: Float[Array, " n"],
    start: Float[Array, " n"],
    allowed: Bool[Array, " n"],
    max_releases: int = _MOST_RELEASES,
    slack: XpScalar = 0.0,
    rounding: XpScalar = None,
) -> Float[Array, " n"]:
    """Minimise g·δ + ½ δᵀHδ over x = start + δ ≥ 0 with Σδ = 0, moving `allowed` entries only.

    Every iterate is feasible and lowers the quadratic, so stopping early is safe. An entry that has
    been emptied stays so, unless its slope is more than `slack` below the others'. `rounding` is
    the Hessian's relative error, if that is not the working precision's.
    """
    n, ones = len(start), xp.ones(len(start))

    def iterate(face: _Face) -> _Face:
        slope, pivot = gradient + hessian @ (face.point - start), face.point.argmax()
        step = newton_on_face(hessian, slope, face.free, ones, pivot, face.ridge)
        room = xp.where(step < 0, face.point / -step, np.inf)
        on_optimum = room.min() > 1
        point = cond(
            on_optimum,
            lambda: face.point + step,
            lambda: _clipped_step(hessian, slope - slope[pivot], face.point, step, room),
        )
        free = face.free & ((point > 0) | (step >= 0))
        emptied, blocked = (face.free & ~free).sum(), (room < 1).sum()
        point, free = cond(
            _FEW_VARIABLES < n <= MANY_VARIABLES and blocked > _CRAWLING * xp.maximum(emptied, 1),
            lambda: _past_many_bounds(hessian, slope - slope[pivot], face, point, free),
            lambda: (point, free),
        )
        slope = slope + hessian @ (point - face.point)
        entering = on_optimum & allowed & ~face.free & (slope < slope[pivot] - slack)
        moved = _Face(
            point,
            free | entering,
            face.ridge,
            face.releases + on_optimum,
            face.iteration + 1,
            on_optimum & (~entering.any() | (face.releases >= max_releases)),
        )
        ridge = _RIDGE_GROWTH * face.ridge
        hopeless = face.ridge > _RIDGE_GROWTH * n  # It would have outweighed any finite row.
        stiffer = face._replace(ridge=ridge, iteration=moved.iteration, done=hopeless)
        return select(xp.isfinite(step[pivot]), moved, stiffer)

    free = allowed & ((start > 0) | (gradient < gradient[start.argmax()]))
    rounding = np.float64(eps()) if rounding is None else rounding
    first = _Face(start, free, _FIRST_RIDGE * rounding, 0, 0, np.False_)
    limit = 2 * n + 4 * max_releases if n <= MANY_VARIABLES else _ITERATIONS_IF_MANY
    return while_loop(lambda face: ~face.done & (face.iteration < limit), iterate, first).point


def nonnegative_qp(
    hessian: Float[Array, "m m"], gradient: Float[Array, " m"]
) -> Float[Array, " m"]:
    """Minimise g·x + ½ xᵀHx over x ≥ 0."""
    # A last variable with ample mass and no cost turns the simplex into the positive orthant.
    m = len(gradient)
    start, allowed = put(xp.zeros(m + 1), m, 1 / eps()), xp.ones(m + 1, bool)
    return simplex_qp(xp.pad(hessian, (0, 1)), xp.append(gradient, 0), start, allowed, 2 * m)[:m]


def _clipped_step(
    hessian: Float[Array, "n n"],
    slope: Float[Array, " n"],
    point: Float[Array, " n"],
    step: Float[Array, " n"],
    room: Float[Array, " n"],
) -> Float[Array, " n"]:
    """The lowest of the step to the first bound, and of longer ones clipped at zero."""
    pivot, lengths = point.argmax(), xp.fmin(1, room.min() * xp.array(_OVERSHOOTS))[:, None]
    moves = xp.where(room <= lengths, -point, lengths * step)
    longer, others = xp.arange(len(lengths)) > 0, put(moves, (slice(None), pivot), 0)
    moves = put(moves, (slice(None), pivot), xp.where(longer, -others.sum(axis=1), moves[:, pivot]))
    changes = (moves * (slope + moves @ hessian / 2)).sum(axis=1)
    unusable = longer & ((moves[:, pivot] <= -point[pivot]) | (room[pivot] <= lengths[:, 0]))
    return xp.maximum(point + moves[xp.where(unusable, np.inf, changes).argmin()], 0)


class _Walk(NamedTuple):
    point: Float[Array, " n"]
    step: Float[Array, " n"]
    """From there to the optimum on the present face."""
    free: Bool[Array, " n"]
    updates: Float[Array, "n n"]
    """For each entry that was emptied, a row whose outer product has left the inverse."""
    done: XpScalar


def _past_many_bounds(
    hessian: Float[Array, "n n"],
    slope: Float[Array, " n"],
    face: _Face,
    clipped: Float[Array, " n"],
    left_free: Bool[Array, " n"],
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The `clipped` point and the entries that it leaves free, or a lower one on a smaller face.

    A singular Hessian, as of a design with more points than moments, lets a step empty only one
    entry. Here one inverse serves for all of them, and each costs an update of rank one.
    """
    n, pivot = len(slope), face.point.argmax()
    ridge = xp.maximum(face.ridge, eps() ** _UPDATED_RIDGE_POWER)
    rows, scale, _, matrix = _on_face(hessian, slope, face.free, xp.ones(n), pivot, ridge)
    columns = put(xp.eye(n)[rows], (slice(None), pivot), -1) * scale[:, None]
    inverse = put(xp.zeros((n, n)), rows, scale[:, None] * cholesky_solve(matrix, columns))
    inverse = overwritten(inverse, pivot, -inverse.sum(axis=0))

    def to_next_bound(now: _Walk) -> _Walk:
        room = xp.where(now.free & (now.step < 0), now.point / -now.step, np.inf)
        row, length = room.argmin(), xp.minimum(room.min(), 1)
        free = put(now.free, row, now.free[row] & (length == 1))
        update = inverse[row] - now.updates[:, row] @ now.updates
        return _Walk(
            xp.maximum(now.point + length * now.step, 0) * free,
            (1 - length) * (now.step - update * now.step[row] / update[row]),
            free,
            overwritten(now.updates, row, update / xp.sqrt(update[row])),
            ~((length < 1) & (update[row] > 0)),
        )

    first = _Walk(face.point, -inverse @ slope, face.free, xp.zeros((n, n)), np.False_)
    point, _, free, _, _ = while_loop(lambda now: ~now.done, to_next_bound, first)
    point = point * (face.point.sum() / point.sum())
    moves = xp.stack([point, clipped]) - face.point
    change, usual = (moves * (slope + moves @ hessian / 2)).sum(axis=1)
    is_better = (change < usual) & (free.sum() < left_free.sum())
    return select(is_better, (point, free), (clipped, left_free))
