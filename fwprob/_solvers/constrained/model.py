"""The quadratic model of the master, with each row linearised, scaled for the interior method."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._functionals import Atoms, Weights
from ..._numerics.active_set import from_active_set
from ..._numerics.interior_point import Optimum, Programme
from ..._numerics.precision import eps, finite_or_zero, tiny
from ..._numerics.row_generation import by_row_generation, on_rows
from ..._numerics.switch import cholesky_solve, cond, needed, put, select, submatrix, while_loop, xp
from ..._problem import Prices, Rows
from ..correction.newton import joint_model
from .master import Master, Point

_DEAREST = -0.65
"""A power of the rounding error. A scaled price beyond it would leave h too few digits."""
_MARGIN, _OF_THE_TARGET = 0.7, 0.1
"""The prices' duality gap is at most this power of the rounding error, and this of the target."""
_NEARLY_CONSTANT = 1e-2
"""Of a row's unit. A row that varies less on the support is taken about its mean."""
_LEAST_SPREAD = 0.3
"""A power of the rounding error. On a lone atom, or on twins, a row's spread is no length."""
_RIDGE = 256
"""In rounding errors. A scaled Hessian that this does not make definite is not convex."""
_LEAST_STIFFNESS = 0.5
"""A power of the rounding error. Where h is flat, this curvature keeps an atom from drifting."""


class Sliding(NamedTuple):
    movable: Bool[Array, "n d"]
    reach: Float[Array, " n"]
    """About the furthest that each atom should go in a step, in units of the domain."""
    damping: Any


class Proposal(NamedTuple):
    weights: Weights
    dipoles: Atoms
    """Weight times shift."""
    prices: Prices
    value: Any
    rows: Float[Array, " m"]
    """These two are as the linearisations predict."""
    motion: Any
    """About the most by which moving an atom lowers h."""


class _Model(NamedTuple):
    """In the weights and then the dipoles."""

    hessian: Float[Array, "v v"]
    cases: Float[Array, "cases v"]
    rows: Float[Array, "m v"]
    usable: Bool[Array, " v"]


def proposal(master: Master, at: Point, prices: Prices, sliding: Sliding | None) -> Proposal:
    """The optimum of the model. While `prices.restoring`, that of least violation."""
    (n, d), unit = at.atoms.shape, master.problem.domain._unit
    model, faces, stiffness = _model(master, at, prices, sliding)
    point, prices = _solved_or_relaxed(master, at, prices, model, may_relax=sliding is None)
    weights, dipoles, motion = point[:n] / point[:n].sum(), xp.zeros((n, d)), 0.0
    if sliding is not None:
        dipoles = (faces * point[n:].reshape(n, 1, d)).sum(axis=2)
        motion = (stiffness * dipoles**2 / xp.maximum(at.weights, tiny())[:, None]).sum(1).max()
    cases = xp.where(master.live_cases, at.cases.offsets + model.cases @ point, -np.inf)
    rows = at.rows.offsets + model.rows @ point
    return Proposal(weights, dipoles * unit, prices, cases.max(), rows, motion)


def _model(
    master: Master, at: Point, prices: Prices, sliding: Sliding | None
) -> tuple[_Model, Any, Any]:
    """Also returns each atom's projection on its face, and the curvature in its dipole."""
    (n, d), domain, restoring = at.atoms.shape, master.problem.domain, prices.restoring
    # A broken row keeps its curvature, although the last model could meet it at no price.
    broken = restoring & (master.excess(at) > 0)
    bent = prices._replace(multipliers=xp.where(broken, 1 / prices.units, prices.multipliers))
    curvature = master.lagrangian(bent).curvature(
        at.atoms, at.weights, master.live, sliding is not None
    )
    cases = at.cases._replace(columns=xp.where(restoring, 0, at.cases.columns))
    finite = xp.isfinite(cases.columns).all(axis=0) & xp.isfinite(at.rows.columns).all(axis=0)
    usable = master.live & (finite | (at.weights > 0))
    curvature = curvature._replace(interaction=_convex(curvature.interaction, at.weights))
    if sliding is None:
        columns = finite_or_zero(cases.columns), finite_or_zero(at.rows.columns)
        return _Model(curvature.interaction, *columns, usable), None, None
    movable, slope = sliding.movable & (at.weights > 0)[:, None], at.priced(prices, "slopes")
    least = eps() ** _LEAST_STIFFNESS * (at.weights @ finite_or_zero(at.terms(prices)) + tiny())
    floor = (least / sliding.reach**2)[:, None, None] * xp.eye(d)
    curvature = curvature._replace(local=curvature.local + floor / domain._unit**2)
    hessian, _, faces = joint_model(
        domain, at.atoms, at.weights, at.weights, slope, movable, curvature, sliding.reach
    )
    index, stiffness = np.arange(n, n + n * d), hessian.diagonal()[n:]
    hessian = put(hessian, (index, index), (1 + sliding.damping + _RIDGE * eps()) * stiffness)

    def with_dipoles(rows: Rows) -> Float[Array, "m v"]:
        by_dipoles = xp.einsum("nij,mni->mnj", faces, rows.slopes * domain._unit)
        return finite_or_zero(xp.hstack([rows.columns, by_dipoles.reshape(-1, n * d)]))

    usable = xp.append(usable, faces.any(axis=1))
    model = _Model(hessian, with_dipoles(cases), with_dipoles(at.rows), usable)
    return model, faces, stiffness.reshape(n, d)


def _convex(hessian: Float[Array, "v v"], weights: Weights) -> Float[Array, "v v"]:
    """As a form in the weights themselves rather than their change, and with no negative part."""
    is_weight: Any = 1.0 * (np.arange(len(hessian)) < len(weights))
    pull = weights @ hessian[: len(weights)]
    pull -= is_weight * (pull[: len(weights)] @ weights) / 2
    size = xp.sqrt(abs(hessian.diagonal()) + 2 * is_weight * abs(pull) + tiny())
    scaled = (
        (hessian - is_weight[:, None] * pull - pull[:, None] * is_weight) / size / size[:, None]
    )

    def clipped() -> Any:
        values, vectors = xp.linalg.eigh(finite_or_zero(scaled))
        return (vectors * xp.maximum(values, 0)) @ vectors.T

    ridged = scaled + _RIDGE * eps() * xp.eye(len(scaled))
    is_convex = xp.isfinite(cholesky_solve(ridged, is_weight)).all()
    return cond(is_convex, lambda: scaled, clipped) * size * size[:, None]


def _size_of_objective(model: _Model, weights: Weights, lengths: Float[Array, " n"]) -> Any:
    """How much J can change, when column i can take about 1 / lengths[i] of the mass."""
    n = len(weights)
    slopes, bends = abs(model.cases[:, :n]).max(axis=0), abs(model.hessian.diagonal()[:n])
    gains = slopes / xp.maximum(lengths, bends / xp.maximum(slopes, tiny()))
    size = xp.maximum(xp.where(model.usable[:n], gains, 0).max(), weights**2 @ bends)
    return xp.where(size > 0, size, 1)


def _solved_or_relaxed(
    master: Master, at: Point, prices: Prices, model: _Model, may_relax: bool
) -> tuple[Any, Prices]:
    """The atoms may be unable to meet a row any better than within its tolerance. Its price then
    soars, and the model is solved again with the bound moved to where the row is."""
    excess = master.excess(at)
    slight = (abs(excess) <= master.tolerance(at)) & (abs(excess) > 4 * eps() * at.sizes)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        relaxed = carry[0]
        shift = xp.where(slight & relaxed, excess, 0)
        point, better, soared = _solved(master, at, prices, model, shift)
        return np.True_, point, better, may_relax & ~relaxed & soared & slight.any()

    first = np.False_, xp.zeros(len(model.usable)), prices, np.True_
    return while_loop(lambda carry: carry[3], attempt, first)[1:3]


def _origins_and_spreads(
    master: Master, at: Point, model: _Model, units: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """What to subtract from each row, and the part of its unit that is then left.

    A moment about a distant origin is nearly constant on the support, and so nearly repeats the
    row of the total mass. Only their difference says anything.
    """
    columns = model.rows[:, : len(at.weights)]
    means = columns @ at.weights
    spreads = (abs(columns - means[:, None]) @ at.weights + abs(master.excess(at))) / units
    is_distant = (spreads < _NEARLY_CONSTANT) & (abs(means) > _NEARLY_CONSTANT * units)
    return is_distant * means, xp.where(is_distant, xp.maximum(spreads, eps() ** _LEAST_SPREAD), 1)


def _solved(
    master: Master, at: Point, prices: Prices, model: _Model, shift: Float[Array, " m"]
) -> tuple[Any, Prices, Any]:
    """The variables are the model's, and a level above every case. The rows are the total mass,
    the cases, the upper bounds and equalities, and the lower bounds."""
    n, count, m, units = len(at.weights), len(model.cases), len(model.rows), prices.units
    constraints = master.problem._constraints
    restoring, is_weight = prices.restoring, np.arange(len(model.usable)) < n
    origins, spreads = _origins_and_spreads(master, at, model, units)
    rows, offsets = model.rows - origins[:, None] * is_weight, at.rows.offsets + origins
    units = units * spreads
    rows /= units[:, None]
    lengths = xp.maximum(abs(rows).max(axis=0, initial=0), is_weight)
    size = xp.where(restoring, 1, _size_of_objective(model, at.weights, lengths[:n]))
    cases, hessian = model.cases / size, model.hessian / size
    lengths = xp.maximum(
        xp.maximum(lengths, abs(cases).max(axis=0)), abs(hessian.diagonal()) ** 0.5
    )
    scale = model.usable / xp.maximum(lengths, tiny())
    margin = xp.minimum(eps() ** _MARGIN, _OF_THE_TARGET * master.target / size)
    margin = xp.where(restoring, eps() ** _MARGIN, xp.maximum(margin, 4 * eps()))

    lower, upper = (x + shift for x in (constraints.lower, constraints.upper))
    sides = (xp.stack([upper, -lower]) - xp.stack([offsets, -offsets])) / units
    target = xp.concatenate([xp.ones(1), (at.value - at.cases.offsets) / size, sides.ravel()])
    is_equality, dearest = lower == upper, xp.where(restoring, 1, eps() ** _DEAREST)
    present = xp.isfinite(target) & xp.concatenate(
        [xp.ones(1, bool), master.live_cases & ~restoring, xp.ones(m, bool), ~is_equality]
    )
    level = np.concatenate([[0], -np.ones(count), np.zeros(2 * m)])
    matrix = xp.column_stack([xp.vstack([is_weight, cases, rows, -rows]) * scale, level])
    most = xp.concatenate(
        [xp.array([1 / eps()]), xp.full(count, 4.0), xp.tile(dearest * spreads, 2)]
    )
    two_sided = xp.concatenate([xp.ones(1, bool), xp.zeros(count, bool), is_equality, is_equality])

    # Among equally good measures, a slight tilt picks one with few atoms, and keeps the old ones.
    tilt = margin * ~restoring * ((np.arange(n) * 0.618) % 1 + (at.weights == 0)) * scale[:n]
    cost = xp.concatenate([tilt + ~model.usable[:n], xp.zeros(len(scale) - n), ~restoring[None]])
    idle = xp.append(~model.usable & ~is_weight, restoring)
    hessian = xp.pad(hessian * scale * scale[:, None], (0, 1)) + xp.diag(1.0 * idle)
    kept, variables = needed(present), needed(xp.append(model.usable, True))
    programme = Programme(
        submatrix(hessian, variables),
        cost[variables],
        matrix[:, variables],
        target,
        -most * two_sided,
        most,
        (scale + ~model.usable)[:n][needed(model.usable[:n])],
    )
    programme = on_rows(programme, present)
    priced = xp.stack([prices.multipliers, -prices.multipliers]) * units / size
    binding = xp.concatenate([xp.ones(1), prices.shares, priced.ravel()]) > eps() ** 0.5
    # With nothing positive the guess fails at once. A certificate needs central prices.
    positive = ((at.weights > 0) & ~restoring)[needed(model.usable[:n])]
    guess, is_optimal = from_active_set(programme, positive, binding[kept])
    found: Optimum = cond(
        is_optimal, lambda: guess, lambda: by_row_generation(programme, binding[kept], margin)
    )
    point = put(xp.zeros(len(cost)), variables, found.point)[:-1] * scale
    dual = put(xp.zeros(len(target)), kept, found.prices) * present
    shares, (above, below) = dual[1 : 1 + count], dual[1 + count :].reshape(2, m)
    total = xp.where(restoring, 1, shares.sum())
    better = Prices(shares / total, (above - below) * size / units / total, prices.units)
    usable = xp.isfinite(point).all() & (point[:n].sum() > 0) & (total > 0)
    unchanged = xp.pad(at.weights, (0, len(scale) - n)), prices
    soared = ~usable | (abs(above - below) / spreads > eps() ** (_DEAREST / 2)).any()
    return *select(usable, (point, better), unchanged), soared
