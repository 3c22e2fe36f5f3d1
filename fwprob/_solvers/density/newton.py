"""The corrective step on a density: the linear step again, with J's curvature added.

The Hessian is learnt one product at a time, each along the step that the last model proposed. A
loss of a few integrals needs no more products than it has integrals, however many the nodes.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._functionals import Functional
from ..._functionals.hessian_products import hessian_product
from ..._numerics.precision import eps
from ..._numerics.switch import padded
from ..._problem import Problem
from ..constrained.master import Point
from ..state import State
from .dual import Optimum, Programme, solved
from .linear_step import LinearStep
from .nodes import slots_for
from .tangent import tangent

_MOST_PRODUCTS, _FEWEST_PRODUCTS, _MODEL_ENTRIES = 128, 16, 2**23
"""The model keeps a row for each product. Between the first two, it holds about so many numbers."""
_TIGHTEST, _LOOSEST = 1e-6, 1e-2
"""The part of the gap that the model's own error may leave. It falls with the gap."""
_ROUNDING_ERRORS = 1e3
"""Curvature that the model lacks is not learnt from within so many of the whole curvature."""
_NEIGHBOURS, _WORTH_A_SUBSET = 2, 4
"""A step may see only the nodes with mass, and the first times as many of the lowest, if they fit
in the second times fewer slots."""
_CONCAVE = 1e-3
"""Of the gap. Curvature below minus this is not rounding."""
_HALVINGS, _SUFFICIENT = 24, 1e-2
_OVER_THE_PRICE = 2
"""A violation costs this many times its price, so that no step gains by one."""
_BLOWN_UP = 10
"""A step that makes h so many times deeper has starved some observation, which recovers slowly."""


def newton_step(problem: Problem, state: State) -> tuple[Point, bool]:
    """The next weights, measured; and whether J was seen to be concave."""
    it = state.density
    nodes, at, step, gap, n = it.nodes, it.at, it.step, it.soft_gap, len(it.nodes.volumes)
    weights: Any = at.weights[:n]
    rows = _candidates(step, weights, it.h, len(nodes.points))
    points = nodes.points
    if len(rows) < n:
        points = padded(points[rows], slots_for(len(rows)))
    forcing = np.clip(gap / state.rounding.h_size, _TIGHTEST, _LOOSEST)
    model, optimum, least = _with_curvature(
        _curved_part(problem, state),
        points,
        weights[rows],
        step.programme.on(rows),
        step.optimum._replace(weights=step.optimum.weights[rows]),
        forcing * gap,
    )

    def spread(optimum: Optimum) -> Any:
        return np.bincount(rows, optimum.weights / optimum.weights.sum(), n)

    def trial(weights: Any) -> Point:
        return tangent(problem, state, nodes.measure(weights))

    prices = step.prices(optimum, len(at.cases.values))
    merit = _merit(problem, step, abs(prices.multipliers))
    target, start = spread(optimum), merit(at.cases.values, at.rows.values, weights)
    linear = (x.offsets + x.columns[:, :n] @ target for x in (at.cases, at.rows))
    promised = max(start - merit(*linear, target), 0)
    noise = state.rounding.value_noise + abs(prices.multipliers) @ problem._constraints.rounding(
        at.sizes
    )
    deepest = _BLOWN_UP * min(at.cases.columns.min(), -state.rounding.h_size)
    is_concave = bool(least < -_CONCAVE * gap - state.rounding.value_noise)

    def is_acceptable(there: Point, length: float) -> Any:
        value = merit(there.cases.values, there.rows.values, there.weights[:n])
        is_sound = step.is_restoring or there.cases.columns.min() >= deepest or length < 1
        return is_sound and value <= start - _SUFFICIENT * length * promised + noise

    if is_acceptable(whole := trial(target), 1):
        return whole, is_concave
    if len(at.cases.values) > 1 or problem._constraints.functionals:
        again = solved(_corrected(model, step, at, whole), optimum.prices, is_warm=True)
        if again.is_met and is_acceptable(whole := trial(spread(again)), 1):
            return whole, is_concave
    for length in 0.5 ** np.arange(1, _HALVINGS):
        if is_acceptable(there := trial((1 - length) * weights + length * target), length):
            return there, is_concave
    return at, is_concave


def _curved_part(problem: Problem, state: State) -> Functional | None:
    """Of the Lagrangian. Moments are linear."""
    surrogate = state.surrogate
    if problem._constraints.functionals:
        return problem._derivatives(surrogate).functional
    return None if surrogate.prices.restoring else problem._smooth(surrogate).functional


def _candidates(step: LinearStep, weights: Any, h: Any, slots: int) -> Any:
    is_held = (weights > 0) | (step.optimum.weights > 0)
    count = _NEIGHBOURS * is_held.sum()
    if _WORTH_A_SUBSET * slots_for(int(count + is_held.sum())) > slots:
        return np.arange(len(weights))
    is_held[np.argpartition(h, count)[:count]] = True
    return np.flatnonzero(is_held)


def _with_curvature(
    J: Functional | None,
    points: Any,
    weights: Float[np.ndarray, " n"],
    programme: Programme,
    optimum: Optimum,
    enough: float,
) -> tuple[Programme, Optimum, float]:
    """Symmetric rank-one updates, which for a convex J approach its Hessian from below.

    Also returns the least curvature seen along a step.
    """
    (n,), known, least = weights.shape, len(programme.targets), 0.0
    if J is None:
        return programme, optimum, least
    product, penalty = (
        hessian_product(J, points, padded(weights, len(points), 0)),
        programme.penalty,
    )
    for _ in range(np.clip(_MODEL_ENTRIES // n, _FEWEST_PRODUCTS, _MOST_PRODUCTS)):
        target, learnt = optimum.weights / optimum.weights.sum(), programme.rows[known:]
        move, change = target - weights, product(padded(target, len(points), 0))[:n]
        missed = change - (learnt @ move) @ learnt
        energy, least = move @ missed, min(least, move @ change)
        # The error in h is felt again, in the response to it.
        p = target / programme.volumes
        rates = (
            programme.volumes * penalty.rate(p) * (p > 0) * (p < penalty.cap * (1 - eps() ** 0.5))
        )
        echo = rates @ (missed - (rates @ missed) / (rates.sum() or 1)) ** 2
        if (
            not energy > _ROUNDING_ERRORS * eps() * (abs(move) @ abs(change))
            or energy + echo <= 2 * enough
        ):
            break
        row = missed / energy**0.5
        larger = programme.with_square(row, row @ weights)
        found = solved(larger, np.append(optimum.prices, 0), is_warm=True)
        if not found.is_met:
            break
        programme, optimum = larger, found
    return programme, optimum, least


def _corrected(model: Programme, step: LinearStep, at: Point, there: Point) -> Programme:
    """With each case and constraint raised by what its tangent missed there. A step along a curved
    constraint breaks it to second order, however good the step is."""
    cases, rows = (
        new.values - old.offsets - old.columns @ there.weights
        for old, new in ((at.cases, there.cases), (at.rows, there.rows))
    )
    missed = np.concatenate([[0], cases[: model.is_case.sum()], step.sides @ rows])
    return model._replace(
        targets=model.targets - padded(np.nan_to_num(missed, posinf=0), len(model.targets), 0)
    )


def _merit(problem: Problem, step: LinearStep, prices: Any) -> Any:
    penalty, volumes = step.programme[:2]

    def merit(cases: Any, rows: Any, weights: Any) -> Any:
        excess, own = abs(problem._constraints.excess(rows)), penalty.integral(weights, volumes)
        if step.is_restoring:
            return own + ((excess / step.units) ** 2).sum() / 2
        return own + cases.max() + _OVER_THE_PRICE * prices @ excess

    return merit
