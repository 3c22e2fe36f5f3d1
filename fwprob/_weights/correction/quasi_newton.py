"""L-BFGS on weights and atoms, for measures too large for a Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._domains import Domain
from ..._functionals import Atoms, Derivatives, Functional
from ..._numerics.clock import keep_if_interrupted
from ..._numerics.device import placed
from ..._numerics.kernels import Fetched, Kernel
from ..._numerics.lbfgs import Memory
from ..._numerics.precision import difference_step, eps, finite_or_zero, tiny
from ..._numerics.sequences import FIXED_SEED, branch, uniform
from ..._numerics.switch import XpScalar, native, padded, while_loop, xp
from .faces import along_faces
from .subproblem import Iterate, PathPoint, Subproblem, along_path

_WEIGHT_ITERATIONS = 200
"""On the weights alone. There are more than with moving atoms, since the gap relies on them."""
_JOINT_ITERATIONS = 100
"""With moving atoms. The next search will change the support, so more would be wasted."""
_FEW_ITERATIONS = 15
"""With moving atoms, where re-weighting and searching are cheap and it pays to return to them."""
_FEW_ATOMS = 256
"""With no more slots than this, re-weighting and searching are cheap."""
_FEW_ENTRIES = 128
"""If no more numbers than this go into h at a point, they are cheap however many the atoms."""
_TRIALS = 10
"""In a line search. A direction that needs more is poor, so the memory is cleared."""
_FAILURES = 2
"""Of the line search, in a row. The second is of steepest descent, so nothing is left to try."""
_WEIGHT_DIRECTIONS = 8
"""Random directions from which each weight's curvature is estimated. Each costs a gradient."""
_ATOM_DIRECTIONS = 2
"""The same for positions. Fewer suffice, since the estimates are pooled over atoms and axes."""
_STEP_POWER = 0.6
"""A power of the rounding error. So short a difference seldom crosses a kink of h."""
_CLEAR_OF_ROUNDING = 64
"""Far from the origin, a difference must be this many rounding errors long to have any digits."""
_LIGHTEST = 0.01
"""Of an equal share. A lighter atom is scaled as if it had this weight, to bound its moves."""
_FLATTEST = 1e-4
"""Of the size of h. This floor on a weight's curvature keeps its scale finite."""
_WORTH_A_KERNEL = 4096
"""Variables. With so many, NumPy takes longer over an iteration than an accelerator does."""
_ITERATIONS_PER_CALL = 20
"""Of the compiled loop. Between calls, a solve can be stopped."""


class _Progress(NamedTuple):
    at: Iterate
    roots: Float[Array, " n"]
    """The square roots of the weights, up to a common factor."""
    position: Float[Array, " m"]
    gradient: Float[Array, " m"]
    """This and `position` are in the scaled variables, and are from before the last move."""
    memory: Memory
    failures: XpScalar
    iteration: XpScalar
    done: XpScalar


class _Sum(NamedTuple):
    terms: XpScalar
    total: Float[Array, "n k"]


def _root_mean_square(
    response: Callable[[Float[Array, "n k"]], Float[Array, "n k"]],
    count: int,
    shape: tuple[int, ...],
) -> Float[Array, "n k"]:
    """Of the response to random signs. The length of a Hessian's row bounds its diagonal."""

    def add(now: _Sum) -> _Sum:
        signs = xp.sign(uniform(branch(FIXED_SEED, now.terms), *shape) - 0.5)
        return _Sum(now.terms + 1, now.total + finite_or_zero(response(signs)) ** 2 / count)

    return xp.sqrt(while_loop(lambda now: now.terms < count, add, _Sum(0, xp.zeros(shape))).total)


def _weight_curvature(sub: Subproblem, at: Iterate) -> Float[Array, " n"]:
    """About wᵢ ∂²J/∂wᵢ². Where atoms overlap or are light, it is far below the size of h."""
    roots, length = xp.sqrt(at.weights), difference_step()

    def response(signs: Float[Array, "n 1"]) -> Float[Array, "n 1"]:
        weights = at.weights + signs[:, 0] * xp.minimum(length * roots, at.weights / 2)
        h = sub.derivatives.gradient(at.atoms, weights / weights.sum()).h
        return (roots * (h - at.gradient.h) / length)[:, None]

    found = _root_mean_square(response, _WEIGHT_DIRECTIONS, (len(roots), 1))[:, 0]
    return found + abs(at.gradient.h) / 2 + _FLATTEST * sub.h_size


def _atom_curvature(sub: Subproblem, at: Iterate) -> Float[Array, "n d"]:
    """Of J per unit of mass moved: a factor for each axis times one for each atom's well."""
    unit = sub.domain.unit
    length = eps() ** _STEP_POWER + _CLEAR_OF_ROUNDING * eps() * abs(at.atoms) / unit

    def response(signs: Float[Array, "n d"]) -> Float[Array, "n d"]:
        atoms = sub.domain.retract(at.atoms + signs * length * unit * sub.movable)
        return (sub.evaluate(atoms, at.weights).gradient.slope - at.gradient.slope) * unit / length

    found = _root_mean_square(response, _ATOM_DIRECTIONS, at.atoms.shape)
    found += abs(at.gradient.slope * unit) + sub.h_size
    by_axis = at.weights @ (found / found.mean(axis=1, keepdims=True))
    return by_axis * (found / by_axis).mean(axis=1, keepdims=True)


def is_cheap(sub: Subproblem) -> bool:
    """Whether re-weighting and searching cost little beside sliding."""
    return len(sub.live) <= _FEW_ATOMS or sub.derivatives.costs.entries <= _FEW_ENTRIES


def quasi_newton(sub: Subproblem, start: Iterate, move: bool) -> Iterate:
    """Optimise the weights of the live atoms, and their positions too if `move`."""
    limit = _WEIGHT_ITERATIONS
    if move:
        limit = _FEW_ITERATIONS if is_cheap(sub) else _JOINT_ITERATIONS
    return descend(sub, start, scales(sub, start, move), limit)[0]


def _scaled_curvature(sub: Subproblem) -> XpScalar:
    """The curvature of J in the scaled variables. The 4 is (dw/du)² / w."""
    return 4 * xp.maximum(sub.h_size, tiny())


def scales(sub: Subproblem, at: Iterate, move: bool) -> Float[Array, "n columns"]:
    """Of u = √w, which needs no constraint, and then of each atom's move if it may `move`.

    They make the curvature about equal in all the variables, whatever the weights.
    """
    curvature = _scaled_curvature(sub)
    of_roots = xp.sqrt(curvature / 4 / _weight_curvature(sub, at)) * (at.weights > 0)
    lengths = finite_or_zero(of_roots)[:, None]
    if not move:
        return lengths
    mass = xp.maximum(at.weights, _LIGHTEST / sub.live.sum())[:, None]
    of_atoms = finite_or_zero(xp.sqrt(curvature / (mass * _atom_curvature(sub, at))))
    return xp.column_stack([lengths, of_atoms * sub.live[:, None]])


def descend(
    sub: Subproblem, start: Iterate, lengths: Float[Array, "n columns"], limit: int
) -> tuple[Iterate, XpScalar]:
    """At most `limit` iterations, in variables with these scales, and whether they sufficed."""
    is_large = lengths.size >= _WORTH_A_KERNEL or len(lengths) > sub.derivatives.costs.weights_limit
    if compiled := is_large and sub.derivatives.for_one_kernel(len(lengths)):
        return _on_device(sub, start, lengths, limit, *compiled)
    last = _advanced(sub, start.atoms, lengths, _begun(start, lengths), limit)
    return last.at, last.done


def _begun(start: Iterate, lengths: Float[Array, "n columns"]) -> _Progress:
    blank, memory, none = xp.zeros(lengths.size), Memory.empty(lengths.size), np.int32(0)
    return _Progress(start, xp.sqrt(start.weights), blank, blank, memory, none, none, np.False_)


def _advanced(
    sub: Subproblem,
    origin: Atoms,
    lengths: Float[Array, "n columns"],
    first: _Progress,
    limit: XpScalar,
) -> _Progress:
    domain, unit = sub.domain, sub.domain.unit
    curvature, move = _scaled_curvature(sub), lengths.shape[1] > 1

    def joined(
        of_roots: Float[Array, " n"], of_atoms: Float[Array, "n d"]
    ) -> Float[Array, "n columns"]:
        return xp.column_stack([of_roots, of_atoms]) if move else of_roots[:, None]

    def iterate(now: _Progress) -> _Progress:
        at, roots = now.at, now.roots
        slope = at.gradient.slope * unit
        restrict = along_faces(domain, at.atoms, slope, sub.movable)[0] if move else xp.zeros_like
        slope = restrict(slope)
        by_roots = xp.where(roots != 0, 2 * roots * at.gradient.h / (roots @ roots), 0)
        by_atoms = at.weights[:, None] * slope
        position = finite_or_zero(
            joined(roots, domain.displacement(origin, at.atoms) / unit) / lengths
        ).ravel()
        gradient = (joined(by_roots, by_atoms) * lengths / curvature).ravel()
        moved_by = (position - now.position) * (now.iteration > 0)
        memory = now.memory.after(moved_by, gradient - now.gradient)
        direction = memory.times_inverse(gradient)
        direction = xp.where(direction @ gradient > 0, direction, gradient)
        direction = -lengths * direction.reshape(lengths.shape)
        root_step, shifts = direction[:, 0], restrict(direction[:, 1:] if move else slope)

        def path(t: XpScalar) -> PathPoint:
            moved = roots + t * root_step
            weights, rates = moved**2 / (moved @ moved), 2 * moved * root_step / (moved @ moved)
            if not move:
                return PathPoint(at.atoms, weights, 0, rates)
            pushed = at.atoms + t * shifts * unit
            atoms = domain.retract(pushed)
            return PathPoint(atoms, weights, domain.tangent(pushed, shifts * unit), rates)

        descent = -(by_roots @ root_step) - (by_atoms * shifts).sum()
        moved, t = along_path(sub, at, path, descent, _TRIALS)
        failures = (now.failures + 1) * (t == 0)
        residual = sub.residual(moved)
        if move:
            # The drop in h that moving an atom would bring, by the curvature assumed above.
            drop = ((slope * lengths[:, 1:]) ** 2).sum(axis=1) * at.weights
            residual = xp.maximum(residual, drop.max() / curvature)
        return _Progress(
            moved,
            roots + t * root_step,
            position,
            gradient,
            memory._replace(stored=memory.stored * (t > 0)),
            failures,
            now.iteration + 1,
            (residual <= sub.target) | (failures >= _FAILURES),
        )

    return while_loop(lambda now: ~now.done & (now.iteration < limit), iterate, first)


def _on_device(
    sub: Subproblem,
    start: Iterate,
    lengths: Float[Array, "n columns"],
    limit: int,
    J: Functional,
    slots: int,
    gradients: int,
) -> tuple[Iterate, XpScalar]:
    """The same loop, compiled. Its memory never leaves the device."""
    n, stride = len(lengths), min(gradients, _ITERATIONS_PER_CALL)
    live, movable, lengths = (placed(padded(x, slots, 0)) for x in (sub.live, sub.movable, lengths))
    scalars = xp.array([sub.target, sub.h_size, sub.h_noise, sub.value_noise], float)
    now, done = _begun_kernel(start.in_slots(slots), lengths), np.False_
    fixed = J, sub.domain, live, movable, scalars, now.at.atoms, lengths
    for taken in range(0, limit, stride):
        done, now = _advanced_kernel(*fixed, now, np.int32(min(taken + stride, limit)))
        if sub.is_whole:
            keep_if_interrupted(now.at)
        if done:
            break
    return native(now.at).in_slots(n), done > 0


_begun_kernel = Kernel(_begun)


@Fetched
def _advanced_kernel(
    J: Functional,
    domain: Domain,
    live: Bool[Array, " n"],
    movable: Bool[Array, "n d"],
    scalars: Float[Array, "4"],
    origin: Atoms,
    lengths: Float[Array, "n columns"],
    first: _Progress,
    limit: XpScalar,
) -> tuple[Float[Array, ""], _Progress]:
    sub = Subproblem(Derivatives(J), domain, live, movable, *scalars, is_whole=False)
    last = _advanced(sub, origin, lengths, first, limit)
    return last.done.astype(float), last
