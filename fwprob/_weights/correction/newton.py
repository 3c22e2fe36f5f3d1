"""Newton's method on the weights, and on the atoms with them."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._domains import Domain
from ..._functionals import Atoms, Curvature, Weights
from ..._functionals.derivatives import tidied_hessian
from ..._numerics.device import drives_accelerator
from ..._numerics.kernels import Wide
from ..._numerics.precision import eps
from ..._numerics.simplex_qp import MANY_VARIABLES, newton_on_face, simplex_qp
from ..._numerics.sizes import power_of_two
from ..._numerics.switch import XpScalar, native, needed, padded, put, select, while_loop, xp
from .faces import along_faces
from .subproblem import Iterate, PathPoint, Subproblem, along_path, slope_along

_ITERATIONS = 30
"""If these do not suffice, the support is more likely to need new atoms than more iterations."""
_WEIGHT_TRIALS = 16
"""In a line search on the weights alone, whose failure ends the run."""
_JOINT_TRIALS = 8
"""In a line search that moves atoms too. It gives up sooner, since damping then takes over."""
_LEAST_DAMPING = 1e-4
"""Damping is relative to the Hessian's diagonal. It starts at zero, and is raised from this."""
_SLIGHT_DAMPING = 0.1
"""With less, a step that promises little shows an optimum, and not merely the damping."""
_HEAVY_DAMPING = 1e3
"""With more, the atoms hardly move, so optimal weights end the run."""
_FREEZING_DAMPING = 1e6
"""From here only the re-weighting is left, which works even where h has kinks in x."""
_HOPELESS_DAMPING = 1e12
"""With more, even the re-weighting has failed repeatedly, so the run ends."""
_AFTER_FULL_STEP = 0.03
"""The factor on the damping when the model was right, as in the Levenberg-Marquardt method."""
_AFTER_SHORT_STEP = 10
"""The factor when the line search had to cut the step, so that the next is shorter at once."""
_AFTER_NO_STEP = 1e3
"""The factor when the line search failed. It is large, since each failure costs every trial."""
_STILL = 0.01
"""A step that promises less than this part of the target is not worth taking."""
_UNFILLED = 0.5
"""Of the target. An empty atom stays empty if the model's h there is no further below zero."""
_RIDGE = 64
"""In rounding errors. A curvature below this, relatively, cannot be told from zero."""
_FLAT_FACE = 4
"""In rounding errors. On a flat face P − P² is mere rounding, which a short push would magnify."""
_CANCELS = 0.05
"""Two curvatures whose sum is below this part of them are taken together."""
_SHORT_OF_EMPTY = 0.9
"""Of the way to emptying an atom. Its shift is its dipole over its weight, which cannot be 0."""
_FEWEST_DROPS = 4
"""Atoms that any step may drop. Each costs a factorisation, so others wait for the next step."""
_ATOMS_PER_DROP = 8
"""A step may drop one more for every so many atoms, since a larger measure has more to lose."""
_WORTH_A_KERNEL = 320
"""Variables in a joint model. With so many, an accelerator is several times faster than NumPy."""


class _Progress(NamedTuple):
    at: Iterate
    damping: XpScalar
    iteration: XpScalar
    done: XpScalar


class _Descent(NamedTuple):
    attempts: XpScalar
    weights: Weights
    """Without the atoms that were dropped."""
    best: Float[Array, " m"]
    lowest: XpScalar
    """The model's value at `best`."""
    solved: XpScalar
    done: XpScalar


def newton(sub: Subproblem, start: Iterate, move: bool, limit: int = _ITERATIONS) -> Iterate:
    """Optimise the weights of the live atoms, and their positions too if `move`."""
    trials = _JOINT_TRIALS if move else _WEIGHT_TRIALS

    def iterate(now: _Progress) -> _Progress:
        at, damping = now.at, now.damping
        weights, shifts, solved = _proposal(sub, at, move, damping)
        change = weights - at.weights

        def path(t: XpScalar) -> PathPoint:
            mixed = (1 - t) * at.weights + t * weights
            if not move:
                return PathPoint(at.atoms, mixed, 0, change)
            # The dipole w·δx grows linearly in t, as the quadratic model assumes.
            divisor = mixed + (mixed == 0)
            ratio = weights / divisor
            pushed = at.atoms + (t * ratio)[:, None] * shifts
            rates = (ratio * at.weights / divisor)[:, None] * shifts
            atoms = sub.domain.retract(pushed)
            return PathPoint(atoms, mixed, sub.domain.tangent(pushed, rates), change)

        descent = -slope_along(at._replace(weights=weights), shifts, change)
        moved, t = along_path(sub, at, path, descent, trials)
        balanced = sub.residual(moved) <= sub.target
        if not move:
            return _Progress(moved, damping, now.iteration + 1, balanced | (t == 0))
        # A model that is not convex, as at a kink between atoms, proposes no move until damped.
        still = solved & (descent <= _STILL * sub.target) & (damping < _SLIGHT_DAMPING)
        damping = _next_damping(damping, t, solved)
        converged = balanced & (still | (damping > _HEAVY_DAMPING))
        stuck = (t == 0) & (still | (damping > _HOPELESS_DAMPING))
        return _Progress(moved, damping, now.iteration + 1, converged | stuck)

    first = _Progress(start, 0.0, 0, np.False_ if move else sub.residual(start) <= sub.target)
    return while_loop(lambda now: ~now.done & (now.iteration < limit), iterate, first).at


def _next_damping(damping: XpScalar, t: XpScalar, solved: XpScalar) -> XpScalar:
    factor = xp.where(t > 0, _AFTER_SHORT_STEP, _AFTER_NO_STEP)
    raised = xp.maximum(damping, _LEAST_DAMPING) * factor
    return xp.where((t == 1) & solved, _AFTER_FULL_STEP * damping, raised)


def _proposal(
    sub: Subproblem, at: Iterate, move: bool, damping: XpScalar
) -> tuple[Weights, Atoms, XpScalar]:
    """The weights and shifts that minimise a quadratic model of J, and whether it was convex."""
    working = sub.working(at)
    rows, no_shifts = needed(working), xp.zeros(at.atoms.shape)
    atoms, current, working = at.atoms[rows], at.weights[rows], working[rows]
    n, h = len(current), xp.where(working, at.gradient.h[rows], 0)
    slack = _UNFILLED * sub.target
    if not move and n > MANY_VARIABLES and drives_accelerator():
        hessian = sub.derivatives.hessian_on_device(atoms, current, working)
        weights = _weights_on_device(hessian, h, current, working, slack)
        return put(at.weights, rows, weights), no_shifts, np.True_
    curvature = sub.derivatives.curvature(atoms, current, working, move)
    weights = simplex_qp(curvature.interaction[:n, :n], h, current, working, slack=slack)
    if not move:
        return put(at.weights, rows, weights), no_shifts, np.True_
    hessian, slope, faces = joint_model(
        sub.domain, atoms, current, weights, at.gradient.slope[rows], sub.movable[rows], curvature
    )
    is_large = len(hessian) >= _WORTH_A_KERNEL and drives_accelerator()
    ridge, limit = _RIDGE * eps() + damping, _FEWEST_DROPS + n // _ATOMS_PER_DROP
    best, solved = (_faces_on_device if is_large else _descend_faces)(
        hessian, xp.append(h, slope), current, weights, faces.any(axis=2), ridge, limit
    )
    weights, dipoles = best[:n], (faces * best[n:].reshape(n, 1, -1)).sum(axis=2)
    shifts = dipoles * sub.domain.unit / (weights + (weights == 0))[:, None]
    shifts = shifts * (damping < _FREEZING_DAMPING)
    return put(at.weights, rows, weights), put(no_shifts, rows, shifts), solved


def _weights_on_device(
    hessian: Float[Array, "slots slots"],
    h: Float[Array, " n"],
    current: Weights,
    working: Bool[Array, " n"],
    slack: XpScalar,
) -> Weights:
    n, slack, rounding = len(current), np.float64(slack), np.float64(eps())
    h, current, working = (padded(x, len(hessian), 0) for x in (h, current, working))
    return native(_programme(hessian, h, current, working, slack, rounding))[:n]


@Wide
def _programme(
    hessian: Float[Array, "n n"],
    h: Float[Array, " n"],
    current: Weights,
    working: Bool[Array, " n"],
    slack: XpScalar,
    rounding: XpScalar,
) -> Weights:
    hessian = tidied_hessian(hessian.astype(float), working)
    return simplex_qp(hessian, h, current, working, slack=slack, rounding=rounding)


def joint_model(
    domain: Domain,
    atoms: Atoms,
    current: Weights,
    weights: Weights,
    slope: Atoms,
    movable: Bool[Array, "n d"],
    curvature: Curvature,
    reach: Float[Array, " n"] | float = 1.0,
) -> tuple[Float[Array, "m m"], Atoms, Float[Array, "n d d"]]:
    """The Hessian in weights and dipoles, the slope in the dipoles, and each atom's projection.

    A dipole is w·δx. In those the model is convex wherever h is, and moving mass between close
    atoms can be traded exactly against moving the atoms. `curvature` is at the `current` weights,
    and the dipoles are carried by `weights`.
    """
    (n, d), unit, identity = atoms.shape, domain.unit, xp.eye(atoms.shape[1])
    restrict, rate = along_faces(domain, atoms, slope * unit, movable)
    faces = restrict(xp.broadcast_to(identity[:, None], (d, n, d))).transpose(1, 0, 2)
    slope = (faces * (slope * unit)[:, None]).sum(axis=2)
    assert curvature.local is not None
    local = faces @ (curvature.local * unit * unit[:, None]) @ faces
    of_faces = faces - faces @ faces
    local += of_faces / rate[:, None, None] * (abs(of_faces) > _FLAT_FACE * eps())

    def on_faces(rows: Float[Array, "m k"]) -> Float[Array, "m k"]:
        dipoles = (faces * unit) @ rows[n:].reshape(n, d, -1)
        return xp.concatenate([rows[:n], dipoles.reshape(n * d, -1)])

    hessian = on_faces(on_faces(curvature.interaction).T)
    index = n + np.arange(n * d).reshape(n, d)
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
    ridge: XpScalar,
    limit: XpScalar,
) -> tuple[Float[Array, " m"], XpScalar]:
    """Lower the quadratic model from `weights`. Returns weights and dipoles, and whether it could.

    An atom that the step would empty cannot keep a dipole. So the step stops short of that, and is
    also tried again without the atom, up to `limit` times.
    """
    n, no_dipoles = len(current), xp.zeros(movable.size)
    origin = xp.concatenate([current, no_dipoles])
    is_weight = xp.concatenate([xp.ones(n), no_dipoles])

    def attempt(now: _Descent) -> _Descent:
        weights = now.weights
        base, support = xp.concatenate([weights, no_dipoles]), weights > 0
        free = xp.concatenate([support, (support[:, None] & movable).ravel()])
        slope = gradient + hessian @ (base - origin)
        step = newton_on_face(hessian, slope, free, is_weight, weights.argmax(), ridge)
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
    last = while_loop(lambda now: ~now.done & (now.attempts < limit), attempt, first)
    return last.best, last.solved


_faces_kernel = Wide(_descend_faces)


def _faces_on_device(
    hessian: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    current: Weights,
    weights: Weights,
    movable: Bool[Array, "n d"],
    ridge: XpScalar,
    limit: int,
) -> tuple[Float[Array, " m"], XpScalar]:
    """The same, compiled, with empty atoms after the others."""
    (n, d), slots = movable.shape, power_of_two(len(movable))
    size, rows = slots * (d + 1), np.r_[:n, slots : slots + n * d]
    whole = xp.zeros((size, size))
    parts = (slice(n), slice(n)), (slice(slots, slots + n * d), slice(n, None))
    for (i, own_i), (j, own_j) in itertools.product(parts, parts):
        whole[i, j] = hessian[own_i, own_j]
    current, weights, movable = (padded(x, slots, 0) for x in (current, weights, movable))
    gradient, ridge = put(np.zeros(size), rows, gradient), np.float64(ridge)
    best, solved = native(_faces_kernel(whole, gradient, current, weights, movable, ridge, limit))
    return best[rows], solved


def _absolute(matrices: Float[Array, "n d d"]) -> Float[Array, "n d d"]:
    """Flip negative eigenvalues, so that an atom on a ridge of h slides off it."""
    if matrices.shape[-1] == 1:
        return abs(matrices)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrices), matrices, 0))
    return (vectors * abs(values)[:, None]) @ vectors.mT
