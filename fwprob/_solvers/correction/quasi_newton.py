"""L-BFGS on weights and atoms, for measures too large for a Hessian."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.lbfgs import Memory
from ..._numerics.precision import difference_step, eps, finite_or_zero, tiny
from ..._numerics.sequences import FIXED_SEED, branch, uniform
from ..._numerics.switch import while_loop, xp
from .faces import along_faces
from .subproblem import Iterate, Subproblem, backtrack

_WEIGHT_ITERATIONS, _ITERATIONS, _FEW_ITERATIONS = 200, 100, 15
_FEW_ATOMS, _FEW_ENTRIES = 256, 128
"""With either, re-weighting and searching are cheap, so it pays to return to them sooner."""
_TRIALS, _FAILURES = 10, 2
"""A line search that fails clears the memory. If plain descent fails too, the run ends."""
_WEIGHT_DIRECTIONS, _ATOM_DIRECTIONS = 8, 2
"""How many random directions the curvature of each variable is estimated from."""
_SHORT_STEP, _CLEAR_OF_ROUNDING = 0.6, 64
"""A power and a multiple of the rounding error. So short a step seldom crosses a kink of h."""
_LIGHTEST, _FLATTEST = 0.01, 1e-4
"""Floors, on a weight beside an equal share, and on its curvature beside the size of h."""


class _Progress(NamedTuple):
    at: Iterate
    roots: Float[Array, " n"]
    position: Float[Array, " m"]
    gradient: Float[Array, " m"]
    """These two are scaled, and are from before the last move."""
    memory: Memory
    failures: Any
    iteration: Any
    done: Any


def _mean_square(response: Any, count: int, shape: Any) -> Any:
    """Of the response to random signs. The length of a Hessian's row bounds its diagonal."""

    def add(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        signs = xp.sign(uniform(branch(FIXED_SEED, carry[0]), *shape) - 0.5)
        return carry[0] + 1, carry[1] + finite_or_zero(response(signs)) ** 2 / count

    return while_loop(lambda carry: carry[0] < count, add, (0, xp.zeros(shape)))[1]


def _weight_curvature(sub: Subproblem, at: Iterate) -> Float[Array, " n"]:
    """About wᵢ ∂²J/∂wᵢ². Where atoms overlap or are light, it is far below the size of h."""
    roots, length = xp.sqrt(at.weights), difference_step()

    def response(signs: Any) -> Any:
        weights = at.weights + signs[:, 0] * xp.minimum(length * roots, at.weights / 2)
        h = sub.derivatives.gradient(at.atoms, weights / weights.sum()).h
        return (roots * (h - at.gradient.h) / length)[:, None]

    found = xp.sqrt(_mean_square(response, _WEIGHT_DIRECTIONS, (len(roots), 1))[:, 0])
    return found + abs(at.gradient.h) / 2 + _FLATTEST * sub.h_size


def _atom_curvature(sub: Subproblem, at: Iterate) -> Float[Array, "n d"]:
    """Of J per unit of mass moved: a factor for each axis times one for each atom's well."""
    unit = sub.domain._unit
    length = eps() ** _SHORT_STEP + _CLEAR_OF_ROUNDING * eps() * abs(at.atoms) / unit

    def response(signs: Any) -> Any:
        atoms = sub.domain._retract(at.atoms + signs * length * unit * sub.movable)
        return (sub.evaluate(atoms, at.weights).gradient.slope - at.gradient.slope) * unit / length

    found = xp.sqrt(_mean_square(response, _ATOM_DIRECTIONS, at.atoms.shape))
    found += abs(at.gradient.slope * unit) + sub.h_size
    by_axis = at.weights @ (found / found.mean(axis=1, keepdims=True))
    return by_axis * (found / by_axis).mean(axis=1, keepdims=True)


def is_light(sub: Subproblem) -> bool:
    return len(sub.live) <= _FEW_ATOMS or sub.derivatives.costs.entries <= _FEW_ENTRIES


def quasi_newton(sub: Subproblem, start: Iterate, move: bool) -> Iterate:
    limit = (_FEW_ITERATIONS if is_light(sub) else _ITERATIONS) if move else _WEIGHT_ITERATIONS
    return descend(sub, start, scales(sub, start, move), limit)[0]


def _bend(sub: Subproblem) -> Any:
    """The curvature of J in the scaled variables. The 4 is (dw/du)² / w."""
    return 4 * xp.maximum(sub.h_size, tiny())


def scales(sub: Subproblem, at: Iterate, move: bool) -> Float[Array, "n columns"]:
    """Of u = √w, which needs no constraint, and then of each atom's move if it may `move`.

    They make the curvature about equal in all the variables, whatever the weights.
    """
    of_roots = xp.sqrt(_bend(sub) / 4 / _weight_curvature(sub, at)) * (at.weights > 0)
    lengths = finite_or_zero(of_roots)[:, None]
    if not move:
        return lengths
    mass = xp.maximum(at.weights, _LIGHTEST / sub.live.sum())[:, None]
    of_atoms = finite_or_zero(xp.sqrt(_bend(sub) / (mass * _atom_curvature(sub, at))))
    return xp.column_stack([lengths, of_atoms * sub.live[:, None]])


def descend(
    sub: Subproblem, start: Iterate, lengths: Float[Array, "n columns"], limit: int
) -> tuple[Iterate, Any]:
    """At most `limit` iterations, in variables with these scales, and whether they sufficed."""
    domain, unit, bend, move = sub.domain, sub.domain._unit, _bend(sub), lengths.shape[1] > 1

    def joined(of_roots: Any, of_atoms: Any) -> Float[Array, "n columns"]:
        return xp.column_stack([of_roots, of_atoms]) if move else of_roots[:, None]

    def iterate(progress: _Progress) -> _Progress:
        at, roots = progress.at, progress.roots
        slope = at.gradient.slope * unit
        restrict = along_faces(domain, at.atoms, slope, sub.movable)[0] if move else xp.zeros_like
        slope = restrict(slope)
        by_roots = xp.where(roots != 0, 2 * roots * at.gradient.h / (roots @ roots), 0)
        by_atoms = at.weights[:, None] * slope
        position = finite_or_zero(joined(roots, (at.atoms - start.atoms) / unit) / lengths).ravel()
        gradient = (joined(by_roots, by_atoms) * lengths / bend).ravel()
        moved_by = (position - progress.position) * (progress.iteration > 0)
        memory = progress.memory.after(moved_by, gradient - progress.gradient)
        direction = memory.times_inverse(gradient)
        direction = xp.where(direction @ gradient > 0, direction, gradient)
        direction = -lengths * direction.reshape(lengths.shape)
        root_step, shifts = direction[:, 0], restrict(direction[:, 1:] if move else slope)

        def path(t: Any) -> tuple[Any, ...]:
            moved = roots + t * root_step
            weights, rates = moved**2 / (moved @ moved), 2 * moved * root_step / (moved @ moved)
            if not move:
                return at.atoms, weights, 0, rates
            pushed = at.atoms + t * shifts * unit
            return domain._retract(pushed), weights, domain._tangent(pushed, shifts * unit), rates

        descent = -(by_roots @ root_step) - (by_atoms * shifts).sum()
        moved, t = backtrack(sub, at, path, descent, _TRIALS)
        failures, left = (progress.failures + 1) * (t == 0), sub.residual(moved)
        if move:
            # The drop in h that moving an atom would bring, by the curvature assumed above.
            drop = ((slope * lengths[:, 1:]) ** 2).sum(axis=1) * at.weights
            left = xp.maximum(left, drop.max() / bend)
        return _Progress(
            moved,
            roots + t * root_step,
            position,
            gradient,
            memory._replace(stored=memory.stored * (t > 0)),
            failures,
            progress.iteration + 1,
            (left <= sub.target) | (failures >= _FAILURES),
        )

    blank, memory = xp.zeros(lengths.size), Memory.empty(lengths.size)
    first = _Progress(start, xp.sqrt(start.weights), blank, blank, memory, 0, 0, np.False_)
    last = while_loop(lambda p: ~p.done & (p.iteration < limit), iterate, first)
    return last.at, last.done
