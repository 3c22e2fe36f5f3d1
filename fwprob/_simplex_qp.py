"""Convex quadratic programs on the simplex, by a primal active-set method with fixed shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Bool, Float, Int, Scalar

from ._capacity import halved, on_fewest_slots
from ._numerics import eps_of, select, tiny_of


def newton_on_face(
    hessian: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    free: Bool[Array, " m"],
    summed: Float[Array, " m"],
    pivot: Int[Array, ""],
    ridge: Float[Array, "..."],
) -> Float[Array, " m"]:
    """The Newton step in the `free` variables that keeps `summed @ step` zero.

    The pivot absorbs the others' change, so the Hessian need be positive only along the simplex.
    `ridge` is relative to the diagonal. The step is NaN where that leaves the Hessian indefinite.
    """
    is_pivot = jnp.arange(len(gradient)) == pivot
    free = free & ~is_pivot
    column, corner = hessian[pivot], hessian[pivot, pivot]
    reduced = hessian - summed[:, None] * column - (column - corner * summed)[:, None] * summed
    slope = jnp.where(free, gradient - summed * gradient[pivot], 0)
    size = jnp.abs(jnp.diag(hessian)) + summed * (jnp.abs(corner) + jnp.abs(slope))
    scale = jnp.where(free, jax.lax.rsqrt(size + tiny_of(size)), 0)
    matrix = jnp.where(free[:, None] & free, reduced * scale[:, None] * scale, 0)
    matrix += jnp.diag(jnp.where(free, ridge, 1))
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    step = -scale * jax.scipy.linalg.cho_solve((factor, True), scale * slope)
    return jnp.where(is_pivot, -jnp.sum(summed * step), step)


class _Face(NamedTuple):
    point: Float[Array, " n"]
    free: Bool[Array, " n"]
    ridge: Scalar
    releases: Int[Array, ""]
    iteration: Int[Array, ""]
    done: Bool[Array, ""]


def simplex_qp(
    hessian: Float[Array, "n n"],
    gradient: Float[Array, " n"],
    start: Float[Array, " n"],
    allowed: Bool[Array, " n"],
    max_releases: int = 8,
) -> Float[Array, " n"]:
    """Minimise g·δ + ½ δᵀHδ over x = start + δ ≥ 0 with Σδ = 0, moving `allowed` entries only.

    Every iterate is feasible and lowers the quadratic, so stopping early is safe.
    """
    n = len(start)

    def on_first(k: int) -> Float[Array, " n"]:
        best = _active_set(hessian[:k, :k], gradient[:k], start[:k], allowed[:k], max_releases)
        return start.at[:k].set(best)

    return on_fewest_slots(on_first, allowed, halved(n))


def _active_set(
    hessian: Float[Array, "n n"],
    gradient: Float[Array, " n"],
    start: Float[Array, " n"],
    allowed: Bool[Array, " n"],
    max_releases: int,
) -> Float[Array, " n"]:
    n, eps = len(start), eps_of(start)

    def iterate(face: _Face) -> _Face:
        slope = gradient + hessian @ (face.point - start)
        pivot = jnp.argmax(face.point)
        step = newton_on_face(hessian, slope, face.free, jnp.ones(n), pivot, face.ridge)
        room = jnp.where(step < 0, face.point / -step, jnp.inf)
        # Clipping beyond the first bound empties several entries at once, and is often lower.
        lengths = jnp.minimum(1, jnp.append(room.min() * jnp.array([1, 2, 8]), 1))
        emptied = room <= lengths[:, None]
        points = jnp.where(emptied, 0, jnp.maximum(face.point + lengths[:, None] * step, 0))
        excess = jnp.sum(points - face.point, axis=1).at[0].set(0)
        points = points.at[:, pivot].add(-excess)
        moves = points - face.point
        bends = moves @ hessian
        changes = jnp.sum(moves * (slope - slope[pivot] + bends / 2), axis=1)
        usable = (points[:, pivot] > 0) & ~emptied[:, pivot] & (lengths[0] < 1)
        best = jnp.argmin(jnp.where(usable.at[0].set(True), changes, jnp.inf))
        point, blocked, slope = points[best], emptied[best], slope + bends[best]
        on_face_optimum = ~blocked.any()
        entering = on_face_optimum & allowed & ~face.free & (slope < slope[pivot])
        moved = _Face(
            point,
            (face.free & ~blocked) | entering,
            face.ridge,
            face.releases + on_face_optimum,
            face.iteration + 1,
            on_face_optimum & (~entering.any() | (face.releases >= max_releases)),
        )
        stiffer = face._replace(
            ridge=10 * face.ridge, iteration=face.iteration + 1, done=face.ridge > 10 * n
        )
        return select(jnp.isfinite(step).all(), moved, stiffer)

    zero = jnp.zeros((), int)
    free = allowed & ((start > 0) | (gradient < gradient[jnp.argmax(start)]))
    face = _Face(start, free, jnp.asarray(16 * eps, start.dtype), zero, zero, jnp.array(False))
    limit = 2 * n + 4 * max_releases if n <= 512 else 16  # Each iteration factorises the matrix.
    return jax.lax.while_loop(lambda f: ~f.done & (f.iteration < limit), iterate, face).point
