"""Newton's method on the weights, and on the atoms with them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._domains import Domain
from ..._functionals import Atoms, Curvature, Weights
from ..._numerics.precision import eps
from ..._numerics.simplex_qp import newton_on_face, simplex_qp
from ..._numerics.switch import needed, put, select, while_loop, xp
from .faces import along_faces
from .subproblem import Iterate, Subproblem, backtrack, slope_along

_ITERATIONS = 30
"""If these do not suffice, the support is more likely to need new atoms than more iterations."""
_TRIALS = {True: 8, False: 16}
"""In a line search, with and without moving atoms. With them, damping takes over sooner."""
_LEAST_DAMPING, _SLIGHT_DAMPING, _HEAVY_DAMPING, _FROZEN, _HOPELESS = 1e-4, 0.1, 1e3, 1e6, 1e12
"""Relative to the Hessian's diagonal. From `_FROZEN` only the re-weighting is left, which works
even where h has kinks in x."""
_AFTER_FULL_STEP, _AFTER_SHORT_STEP, _AFTER_NO_STEP = 0.03, 10, 1e3
"""Factors on the damping, as in the Levenberg-Marquardt method."""
_STILL = 0.01
"""A step that promises less than this part of the target is not worth taking."""
_RIDGE = 64
"""In rounding errors."""
_CANCELS = 0.05
"""Two curvatures whose sum is below this part of them are taken together."""
_SHORT_OF_EMPTY = 0.9
"""Of the way to emptying an atom. Its shift is its dipole over its weight, which cannot be 0."""
_FEWEST_DROPS, _ATOMS_PER_DROP = 4, 8
"""Each atom that a step drops costs a factorisation, so the others are left to the next step."""


class _Progress(NamedTuple):
    at: Iterate
    damping: Any
    iteration: Any
    done: Any


class _Descent(NamedTuple):
    attempts: Any
    weights: Weights
    """Without the atoms that were dropped."""
    best: Float[Array, " m"]
    lowest: Any
    solved: Any
    done: Any


def newton(sub: Subproblem, start: Iterate, move: bool, limit: int = _ITERATIONS) -> Iterate:
    """Optimise the weights of the live atoms, and their positions too if `move`."""

    def iterate(progress: _Progress) -> _Progress:
        at, damping = progress.at, progress.damping
        weights, shifts, solved = _proposal(sub, at, move, damping)
        change = weights - at.weights

        def path(t: Any) -> tuple[Any, ...]:
            mixed = (1 - t) * at.weights + t * weights
            if not move:
                return at.atoms, mixed, 0, change
            # The dipole w·δx grows linearly in t, as the quadratic model assumes.
            ratio = weights / (mixed + (mixed == 0))
            pushed = at.atoms + (t * ratio)[:, None] * shifts
            rates = (ratio * at.weights / (mixed + (mixed == 0)))[:, None] * shifts
            return sub.domain._retract(pushed), mixed, sub.domain._tangent(pushed, rates), change

        descent = -slope_along(at._replace(weights=weights), shifts, change)
        moved, t = backtrack(sub, at, path, descent, _TRIALS[move])
        balanced = sub.residual(moved) <= sub.target
        if not move:
            return _Progress(moved, damping, progress.iteration + 1, balanced | (t == 0))
        # A model that is not convex, as at a kink between atoms, proposes no move until damped.
        still = solved & (descent <= _STILL * sub.target) & (damping < _SLIGHT_DAMPING)
        stiffer = xp.maximum(damping, _LEAST_DAMPING) * xp.where(
            t > 0, _AFTER_SHORT_STEP, _AFTER_NO_STEP
        )
        damping = xp.where((t == 1) & solved, _AFTER_FULL_STEP * damping, stiffer)
        done = (balanced & (still | (damping > _HEAVY_DAMPING))) | (
            (t == 0) & (still | (damping > _HOPELESS))
        )
        return _Progress(moved, damping, progress.iteration + 1, done)

    first = _Progress(start, 0.0, 0, np.False_ if move else sub.residual(start) <= sub.target)
    return while_loop(lambda p: ~p.done & (p.iteration < limit), iterate, first).at


def _proposal(sub: Subproblem, at: Iterate, move: bool, damping: Any) -> tuple[Weights, Atoms, Any]:
    """The weights and shifts that minimise a quadratic model of J, and whether it was convex."""
    working = sub.working(at)
    rows, no_shifts = needed(working), xp.zeros(at.atoms.shape)
    atoms, current, working = at.atoms[rows], at.weights[rows], working[rows]
    n, h = len(current), xp.where(working, at.gradient.h[rows], 0)
    curvature = sub.derivatives.curvature(atoms, current, working, move)
    weights = simplex_qp(curvature.interaction[:n, :n], h, current, working)
    if not move:
        return put(at.weights, rows, weights), no_shifts, np.True_
    hessian, slope, faces = joint_model(
        sub.domain, atoms, current, weights, at.gradient.slope[rows], sub.movable[rows], curvature
    )
    best, solved = _descend_faces(
        hessian, xp.append(h, slope), current, weights, faces.any(axis=2), damping
    )
    weights, dipoles = best[:n], (faces * best[n:].reshape(n, 1, -1)).sum(axis=2)
    shifts = dipoles * sub.domain._unit / (weights + (weights == 0))[:, None] * (damping < _FROZEN)
    return put(at.weights, rows, weights), put(no_shifts, rows, shifts), solved


def joint_model(
    domain: Domain,
    atoms: Atoms,
    current: Weights,
    weights: Weights,
    slope: Atoms,
    movable: Any,
    curvature: Curvature,
    reach: Any = 1.0,
) -> tuple[Float[Array, "m m"], Atoms, Float[Array, "n d d"]]:
    """The Hessian in weights and dipoles, the slope in the dipoles, and each atom's projection.

    A dipole is w·δx. In those the model is convex wherever h is, and moving mass between close
    atoms can be traded exactly against moving the atoms. `curvature` is at the `current` weights,
    and the dipoles are carried by `weights`.
    """
    (n, d), unit, identity = atoms.shape, domain._unit, xp.eye(atoms.shape[1])
    restrict, rate = along_faces(domain, atoms, slope * unit, movable)
    faces = restrict(xp.broadcast_to(identity[:, None], (d, n, d))).transpose(1, 0, 2)
    slope, bent = (faces * (slope * unit)[:, None]).sum(axis=2), faces - faces @ faces
    assert curvature.local is not None
    local = faces @ (curvature.local * unit * unit[:, None]) @ faces
    local += bent / rate[:, None, None] * (abs(bent) > 4 * eps())

    def on_faces(rows: Float[Array, "m k"]) -> Float[Array, "m k"]:
        dipoles = (faces * unit) @ rows[n:].reshape(n, d, -1)
        return xp.concatenate([rows[:n], dipoles.reshape(n * d, -1)])

    hessian, index = on_faces(on_faces(curvature.interaction).T), n + np.arange(n * d).reshape(n, d)
    blocks = index[:, :, None], index[:, None]
    masses = (weights + (weights == 0))[:, None, None]
    own, local = _without_own_kink(hessian[blocks], local, current[:, None, None])
    # The slope on the diagonal keeps a step within `reach` of the domain's size where h is linear.
    local = _absolute(local) + (xp.sqrt((slope**2).sum(axis=1)) / reach)[:, None, None] * identity
    return put(hessian, blocks, own + local / masses), slope, faces


def _without_own_kink(
    own: Float[Array, "n d d"], local: Float[Array, "n d d"], weights: Float[Array, "n 1 1"]
) -> tuple[Float[Array, "n d d"], Float[Array, "n d d"]]:
    """Each atom's interaction with itself, and the curvature of h there.

    A rounded kink between atoms, such as √(r² + ε), makes both vast. But the ridge of h moves with
    the atom, so they cancel, and only their sum is a curvature of J.
    """
    total = weights * own + local
    left, size = (abs(x).max(axis=(1, 2), keepdims=True) for x in (total, local))
    cancels = left < _CANCELS * size
    total = xp.where(left > _RIDGE * eps() * size, total, 0)
    return xp.where(cancels, 0, own), xp.where(cancels, total, local)


def _descend_faces(
    hessian: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    current: Weights,
    weights: Weights,
    movable: Bool[Array, "n d"],
    damping: Any,
) -> tuple[Float[Array, " m"], Any]:
    """Lower the quadratic model from `weights`. Returns weights and dipoles, and whether it could.

    An atom that the step would empty cannot keep a dipole. So the step stops short of that, and is
    also tried again without the atom.
    """
    n, no_dipoles = len(current), xp.zeros(movable.size)
    origin = xp.concatenate([current, no_dipoles])
    is_weight = xp.concatenate([xp.ones(n), no_dipoles])

    def attempt(now: _Descent) -> _Descent:
        weights = now.weights
        base, support = xp.concatenate([weights, no_dipoles]), weights > 0
        free = xp.concatenate([support, (support[:, None] & movable).ravel()])
        slope = gradient + hessian @ (base - origin)
        step = newton_on_face(
            hessian, slope, free, is_weight, weights.argmax(), _RIDGE * eps() + damping
        )
        solved = xp.isfinite(step).all()
        step = xp.where(solved, step, 0)
        room = xp.where(step[:n] < 0, weights / -step[:n], np.inf)
        length = xp.minimum(1, _SHORT_OF_EMPTY * room.min())
        candidate = base + length * step
        value = (gradient + hessian @ (candidate - origin) / 2) @ (candidate - origin)
        is_best = (now.attempts == 0) | (value < now.lowest)
        best, lowest = select(is_best, (candidate, value), (now.best, now.lowest))
        kept = candidate[:n] * (room > room.min())
        return _Descent(now.attempts + 1, kept / kept.sum(), best, lowest, solved, length == 1)

    first = _Descent(0, weights, origin, 0.0, np.True_, np.False_)
    limit = _FEWEST_DROPS + n // _ATOMS_PER_DROP
    last = while_loop(lambda now: ~now.done & (now.attempts < limit), attempt, first)
    return last.best, last.solved


def _absolute(matrices: Float[Array, "n d d"]) -> Float[Array, "n d d"]:
    """Flip negative eigenvalues, so that an atom on a ridge of h slides off it."""
    if matrices.shape[-1] == 1:
        return abs(matrices)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrices), matrices, 0))
    return (vectors * abs(values)[:, None]) @ vectors.mT
