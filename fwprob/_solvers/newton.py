"""Newton's method on the weights, and on the atoms with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._derivatives import Curvature
from .._numerics import eps_of, finite_or_zero, select
from .._simplex_qp import newton_on_face, simplex_qp
from .faces import along_faces
from .line_search import Iterate, Setting, backtrack, slope_along


class _Progress(NamedTuple):
    at: Iterate
    damping: Scalar
    iteration: Int[Array, ""]
    done: Bool[Array, ""]


def newton(setting: Setting, start: Iterate, move: bool, max_iterations: int) -> Iterate:
    """Optimise the weights of the live atoms, and their positions too if `move`."""
    n, live = len(start.weights), setting.live

    def iterate(progress: _Progress) -> _Progress:
        at = progress.at
        curvature = setting.derivatives.curvature(at.atoms, at.weights, live, move)
        curvature = jax.tree.map(finite_or_zero, curvature)
        hessian = jnp.where(live[:, None] & live, curvature.interaction[:n, :n], 0)
        h = jnp.where(live, at.gradient.h, 0)
        weights = simplex_qp((hessian + hessian.T) / 2, h, at.weights, live)
        shifts, solved = jnp.zeros_like(at.atoms), jnp.array(True)
        if move:
            weights, shifts, solved = _joint_step(setting, at, curvature, weights, progress.damping)
            shifts *= progress.damping < 1e6
        change = weights - at.weights

        def path(t: Scalar) -> tuple[Array, Array]:
            mixed = (1 - t) * at.weights + t * weights
            if not move:
                return at.atoms, mixed
            # The dipole w·δx grows linearly in t, as the quadratic model assumes.
            share = t * weights / jnp.where(weights > 0, mixed, 1)
            return setting.domain.retract(at.atoms + share[:, None] * shifts), mixed

        dipoles = jnp.sum(weights[:, None] * shifts * at.gradient.slope)
        descent = -dipoles - slope_along(at, jnp.zeros_like(shifts), change)
        moved, t = backtrack(setting, at, path, descent, 8 if move else 16)

        balanced = setting.residual(moved) <= setting.target
        if not move:
            return _Progress(moved, progress.damping, progress.iteration + 1, balanced | (t == 0))
        # Heavy damping leaves only the re-weighting, which works even where h has kinks in x.
        stiffer = jnp.maximum(progress.damping, 1e-4) * jnp.where(t > 0, 10, 1e3)
        damping = jnp.where((t == 1) & solved, 0.03 * progress.damping, stiffer)
        still = (descent <= 0.01 * setting.target) & (progress.damping < 0.1)
        done = (balanced & (still | (damping > 1e3))) | ((t == 0) & (still | (damping > 1e12)))
        return _Progress(moved, damping, progress.iteration + 1, done)

    already = jnp.array(False) if move else setting.residual(start) <= setting.target
    first = _Progress(start, jnp.zeros(()), jnp.zeros((), int), already)
    return jax.lax.while_loop(lambda p: ~p.done & (p.iteration < max_iterations), iterate, first).at


def _joint_step(
    setting: Setting,
    at: Iterate,
    curvature: Curvature,
    weights: Float[Array, " n"],
    damping: Scalar,
) -> tuple[Float[Array, " n"], Float[Array, "n d"], Bool[Array, ""]]:
    """From the best `weights` for fixed atoms, the Newton step in weights and positions together.

    The unknowns are the weights and the dipoles w·δx. In those the model is convex wherever h is,
    and moving mass between close atoms can be traded exactly against moving the atoms.
    """
    (n, d), unit = at.atoms.shape, setting.domain.unit
    support = weights > 0
    slope = at.gradient.slope * unit
    restrict, rate = along_faces(setting, at.atoms, slope)
    faces = jax.vmap(lambda axis: restrict(jnp.broadcast_to(axis, (n, d))), out_axes=1)(jnp.eye(d))
    slope = restrict(slope)

    assert curvature.local is not None
    local = faces @ (curvature.local * unit * unit[:, None]) @ faces
    local += (
        (faces - faces @ faces)
        / rate[:, None, None]
        * (jnp.abs(faces - faces @ faces) > 4 * eps_of(slope))
    )
    # The slope on the diagonal keeps a step within the domain's size where h is linear.
    local = _absolute(local) + jnp.linalg.norm(slope, axis=1)[:, None, None] * jnp.eye(d)
    local /= jnp.where(support, weights, 1)[:, None, None]

    def on_faces(rows: Float[Array, "m k"]) -> Float[Array, "m k"]:
        dipoles = (faces * unit) @ rows[n:].reshape(n, d, -1)
        return jnp.concatenate([rows[:n], dipoles.reshape(n * d, -1)])

    known = jnp.concatenate([setting.live, jnp.repeat(setting.live, d)])
    interaction = jnp.where(known[:, None] & known, curvature.interaction, 0)
    hessian = on_faces(on_faces((interaction + interaction.T) / 2).T)
    blocks = (jnp.eye(n)[:, None, :, None] * local[:, :, None, :]).reshape(n * d, n * d)
    hessian += jnp.pad(blocks, (n, 0))
    gradient = jnp.concatenate([jnp.where(setting.live, at.gradient.h, 0), slope.ravel()])
    movable = jnp.abs(faces).max(axis=2) > 0
    best, solved = _descend_faces(hessian, gradient, at.weights, weights, movable, damping)
    weights = best[:n]
    shifts = restrict(best[n:].reshape(n, d)) / jnp.where(weights > 0, weights, 1)[:, None]
    return weights, shifts * unit, solved


def _descend_faces(
    hessian: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    current: Float[Array, " n"],
    weights: Float[Array, " n"],
    movable: Bool[Array, "n d"],
    damping: Scalar,
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """Lower the quadratic model from `weights`. Returns weights and dipoles, and whether it could.

    An atom that the step would empty cannot keep a dipole. So the step stops short of that, and is
    also tried again without the atom.
    """
    n, d = movable.shape
    origin = jnp.pad(current, (0, n * d))
    is_weight = (jnp.arange(n + n * d) < n).astype(weights.dtype)

    def model(point: Array) -> Scalar:
        return (gradient + hessian @ (point - origin) / 2) @ (point - origin)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        attempts, weights, best, lowest, _, _ = carry
        base, support, pivot = jnp.pad(weights, (0, n * d)), weights > 0, jnp.argmax(weights)
        free = jnp.concatenate([support, (support[:, None] & movable).ravel()])
        slope = gradient + hessian @ (base - origin)
        step = newton_on_face(hessian, slope, free, is_weight, pivot, 64 * eps_of(base) + damping)
        solved = jnp.isfinite(step).all()
        step = jnp.where(solved, step, 0)
        room = jnp.where(step[:n] < 0, weights / -step[:n], jnp.inf)
        length = jnp.minimum(1, 0.9 * room.min())
        candidate = base + length * step
        value = model(candidate)
        best, lowest = select(
            (attempts == 0) | (value < lowest), (candidate, value), (best, lowest)
        )
        remaining = jnp.where(room == room.min(), 0, candidate[:n])
        return attempts + 1, remaining / remaining.sum(), best, lowest, solved, length == 1

    first = jnp.zeros((), int), weights, origin, jnp.zeros(()), jnp.array(True), jnp.array(False)
    last = jax.lax.while_loop(lambda c: ~c[5] & (c[0] < 4 + n // 8), attempt, first)
    return last[2], last[4]


def _absolute(matrices: Float[Array, "n d d"]) -> Float[Array, "n d d"]:
    """Flip negative eigenvalues, so that an atom on a ridge of h slides off it."""
    if matrices.shape[-1] == 1:
        return jnp.abs(matrices)
    values, vectors = jnp.linalg.eigh(matrices)
    return (vectors * jnp.abs(values)[:, None]) @ vectors.mT
