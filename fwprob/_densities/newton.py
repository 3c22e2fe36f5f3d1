"""The corrective step on a density: the linear step again, with J's curvature added.

The Hessian is learnt one product at a time, each along the step that the last model proposed. A
loss of a few integrals needs no more products than it has integrals, however many the nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._functionals.hessian_products import hessian_product
from .._numerics.backtracking import Backtracked, backtrack
from .._numerics.precision import eps
from .._numerics.switch import XpArray, XpScalar, padded
from .._problem import Problem
from .._state import State, stand_in
from .._weights.constrained.master import Point
from .dual import Optimum, Programme, solved
from .iterate import fit_of, nodes_of, own_weights
from .linear_step import LinearStep
from .nodes import slots_for
from .penalty import AtNodes
from .subset import Subset, is_worth_gathering
from .tangent import tangent

_MODEL_ENTRIES = 2**23
"""The model keeps a row for each product. This bounds its memory, at about 64 MB."""
_MOST_PRODUCTS = 128
"""Each product adds a dual variable, and a Newton step on those is cubic in their number."""
_FEWEST_PRODUCTS = 16
"""So many are allowed however many the nodes, since fewer would say little of the Hessian."""
_LOOSEST = 1e-2
"""The part of the gap that the model's own error may leave. It then falls with the gap, so that
convergence is superlinear."""
_TIGHTEST = 1e-6
"""It falls no further than this, where another step costs less than more products."""
_ROUNDING_ERRORS = 1e3
"""Curvature that the model lacks is noise, within so many rounding errors of the whole."""
_CONCAVE = 1e-3
"""Curvature below minus this part of the gap is not rounding."""
_HALVINGS = 23
"""Of a step. One that is shorter still would gain next to nothing."""
_SUFFICIENT = 1e-2
"""Armijo's condition: the part of its promised fall that a step must achieve."""
_OVER_THE_MULTIPLIER = 2
"""A violation costs this many times its multiplier, so that no step gains by one."""
_BLOWN_UP = 10
"""A step that makes h so many times deeper has starved some observation, which recovers slowly."""


class _Model(NamedTuple):
    """The linear step's programme on some of the nodes, with a square for each product."""

    programme: Programme
    optimum: Optimum
    least_curvature: XpScalar = 0.0
    """Of J, along the steps that were proposed."""


def newton_step(problem: Problem, state: State) -> tuple[Point, bool]:
    """J and the constraints at the next weights; and whether J was seen to be concave."""
    fit, nodes, rounding = fit_of(state), nodes_of(state), state.rounding
    at, step, weights = fit.at, fit.linear.step, own_weights(state)
    n, subset = len(weights), Subset.of(state)
    model = _quadratic_model(problem, state, subset)
    is_concave = model.least_curvature < -_CONCAVE * fit.linear.soft_gap - rounding.value_noise
    multipliers = abs(step.duals(model.optimum, len(at.cases.values)).multipliers)

    def on_all_nodes(optimum: Optimum) -> AtNodes:
        return subset.spread(optimum.weights / optimum.weights.sum(), n)

    def trial(weights: AtNodes) -> Point:
        return tangent(problem, state, nodes.measure(weights))

    def merit(cases: XpArray, rows: XpArray, weights: XpArray) -> XpScalar:
        excess = abs(problem.constraints.excess(rows))
        penalty = step.programme.penalty.integral(weights, nodes.volumes)
        if step.seeks_feasibility:
            return penalty + ((excess / step.units) ** 2).sum() / 2
        return penalty + cases.max() + _OVER_THE_MULTIPLIER * multipliers @ excess

    target, start = on_all_nodes(model.optimum), merit(at.cases.values, at.rows.values, weights)
    cases, rows = (x.offsets + x.columns[:, :n] @ target for x in (at.cases, at.rows))
    promised = max(start - merit(cases, rows, target), 0)
    noise = rounding.value_noise + multipliers @ problem.constraints.rounding(at.sizes)
    deepest = _BLOWN_UP * min(at.cases.columns.min(), -rounding.h_size)

    def is_acceptable(there: Point, length: float) -> XpScalar:
        value = merit(there.cases.values, there.rows.values, there.weights[:n])
        is_sound = step.seeks_feasibility or there.cases.columns.min() >= deepest or length < 1
        return np.bool_(is_sound and value <= start - _SUFFICIENT * length * promised + noise)

    if is_acceptable(whole := trial(target), 1):
        return whole, is_concave
    if len(at.cases.values) > 1 or problem.constraints.functionals:
        corrected = _second_order_correction(model.programme, step, at, whole)
        again = solved(corrected, model.optimum.duals, is_warm=True)
        if again.is_met and is_acceptable(whole := trial(on_all_nodes(again)), 1):
            return whole, is_concave

    def attempt(so_far: Backtracked[Point]) -> tuple[Point, XpScalar, float]:
        there = trial((1 - so_far.length) * weights + so_far.length * target)
        return there, is_acceptable(there, so_far.length), 0.5

    there, _, _, is_accepted = backtrack(attempt, at, _HALVINGS, first_length=0.5)
    return there if is_accepted else at, is_concave


def _hessian_product(
    problem: Problem, state: State, subset: Subset
) -> Callable[[AtNodes], AtNodes]:
    """From other weights on the subset, to the change in h there."""
    points, weights = nodes_of(state).points, own_weights(state)
    rows, gathered = subset.gathered()
    if is_worth_gathering(len(rows), state):
        points = padded(points.take(rows, axis=0), slots_for(len(rows)))
        weights, subset = weights[rows], gathered
    J = stand_in(problem, state).curved_part.functional
    product = hessian_product(J, points, padded(weights, len(points), 0))

    def on_the_subset(others: AtNodes) -> AtNodes:
        whole: XpArray = subset.spread(others, len(points))
        return subset.means(np.asarray(product(whole)))

    return on_the_subset


def _quadratic_model(problem: Problem, state: State, subset: Subset) -> _Model:
    """By symmetric rank-one updates, which for a convex J approach its Hessian from below."""
    step, gap = fit_of(state).linear.step, fit_of(state).linear.soft_gap
    programme = subset.restricted(step.programme)
    optimum = step.optimum._replace(weights=subset.sums(step.optimum.weights))
    if step.seeks_feasibility and not problem.constraints.functionals:  # Moments are linear.
        return _Model(programme, optimum)

    weights, product = subset.sums(own_weights(state)), _hessian_product(problem, state, subset)
    enough = np.clip(gap / state.rounding.h_size, _TIGHTEST, _LOOSEST) * gap
    linear_rows, least = len(programme.targets), 0.0
    for _ in range(np.clip(_MODEL_ENTRIES // len(weights), _FEWEST_PRODUCTS, _MOST_PRODUCTS)):
        target, learnt = optimum.weights / optimum.weights.sum(), programme.rows[linear_rows:]
        move, change = target - weights, product(target)
        missed = change - (learnt @ move) @ learnt
        curvature, least = move @ missed, min(least, move @ change)
        is_noise = not curvature > _ROUNDING_ERRORS * eps() * (abs(move) @ abs(change))
        if is_noise or curvature + _response_curvature(programme, target, missed) <= 2 * enough:
            break
        row = missed / curvature**0.5
        larger = programme.with_square(row, row @ weights)
        found = solved(larger, np.append(optimum.duals, 0), is_warm=True)
        if not found.is_met:
            break
        programme, optimum = larger, found
    return _Model(programme, optimum, least)


def _response_curvature(programme: Programme, weights: AtNodes, error: AtNodes) -> XpScalar:
    """Twice the gap that an error in h would leave, through the density's response to it."""
    penalty, p = programme.penalty, weights / programme.volumes
    is_free = (p > 0) & (p < penalty.cap * (1 - eps() ** 0.5))
    rates = programme.volumes * penalty.response_slope(p) * is_free
    return rates @ (error - (rates @ error) / (rates.sum() or 1)) ** 2


def _second_order_correction(
    programme: Programme, step: LinearStep, at: Point, there: Point
) -> Programme:
    """With each case and constraint raised by what its tangent missed there. A step along a curved
    constraint breaks it to second order, however good the step is."""
    cases, rows = (
        new.values - old.offsets - old.columns @ there.weights
        for old, new in ((at.cases, there.cases), (at.rows, there.rows))
    )
    missed = np.concatenate([[0], cases[: programme.is_case.sum()], step.sides @ rows])
    missed = padded(np.nan_to_num(missed, posinf=0), len(programme.targets), 0)
    return programme._replace(targets=programme.targets - missed)
