"""Solving the master's quadratic model, as a programme whose entries are all of about unit size.

The programme's variables are the model's, and then a level above every case. Its rows are the total
mass, the cases, the upper bounds and equalities, and the lower bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._functionals import Weights
from ..._numerics.active_set import from_active_set
from ..._numerics.interior_point import Optimum, Programme
from ..._numerics.precision import eps, tiny
from ..._numerics.row_generation import by_row_generation, on_rows
from ..._numerics.switch import XpScalar, cond, needed, put, select, submatrix, while_loop, xp
from ..._state import Duals
from .master import Master, Point

_MOST_MULTIPLIER_POWER = -0.65
"""A power of the rounding error. A scaled multiplier beyond it would leave h too few digits."""
_MOST_SHARE = 4.0
"""A bound on the dual of a case. Those sum to one, so it never binds."""
_MARGIN_POWER = 0.7
"""A power of the rounding error. The programme is solved to that duality gap, or a smaller one."""
_OF_THE_TARGET = 0.1
"""That duality gap adds to the master's gap, so it may be at most this part of the target."""
_ROUNDING_ERRORS = 4
"""A duality gap or a row's excess within this many cannot be told from zero."""
_NEARLY_CONSTANT = 1e-2
"""Of a row's unit. A row that varies less on the support is taken about its mean."""
_LEAST_SPREAD_POWER = 0.3
"""A power of the rounding error. On a lone atom, or on twins, a row's spread is no length."""
_GOLDEN_RATIO = 0.618
"""Its multiples, modulo one, are well spread, so they break ties between any two atoms."""


class Model(NamedTuple):
    """In the weights, and then in the dipoles if atoms slide."""

    hessian: Float[Array, "v v"]
    cases: Float[Array, "cases v"]
    rows: Float[Array, "m v"]
    usable: Bool[Array, " v"]
    """The other variables stay at zero."""


class _Scaled(NamedTuple):
    """The model with J divided by `size`, and each row centred and divided by its unit."""

    model: Model
    offsets: Float[Array, " m"]
    """Of the centred rows, before that division."""
    units: Float[Array, " m"]
    spreads: Float[Array, " m"]
    """The part of each row's unit that centring has left."""
    size: XpScalar
    column_scales: Float[Array, " v"]
    """The model's variables are the programme's times these."""
    margin: XpScalar
    """The duality gap that is allowed."""


class _Attempt(NamedTuple):
    point: Float[Array, " v"]
    duals: Duals
    relaxes_next: XpScalar
    done: XpScalar


def optimum(
    master: Master, at: Point, duals: Duals, model: Model, may_relax: bool
) -> tuple[Float[Array, " v"], Duals]:
    """The model's optimum and its duals, or those of `at` if there is none.

    The atoms may be unable to meet a row any better than within its tolerance. Its multiplier then
    blows up, and if `may_relax`, the model is solved again with the bound moved to the row's value.
    """
    excess = master.excess(at)
    rounding = _ROUNDING_ERRORS * eps() * at.sizes
    slight = (abs(excess) <= master.tolerance(at)) & (abs(excess) > rounding)

    def attempt(now: _Attempt) -> _Attempt:
        shift = xp.where(slight & now.relaxes_next, excess, 0)
        point, better, blew_up = _solved(master, at, duals, model, shift)
        again = may_relax & ~now.relaxes_next & blew_up & slight.any()
        return _Attempt(point, better, np.True_, ~again)

    first = _Attempt(xp.zeros(len(model.usable)), duals, np.False_, np.False_)
    last = while_loop(lambda now: ~now.done, attempt, first)
    return last.point, last.duals


def _solved(
    master: Master, at: Point, duals: Duals, model: Model, shift: Float[Array, " m"]
) -> tuple[Float[Array, " v"], Duals, XpScalar]:
    """The optimum with the bounds moved by `shift`, its duals, and whether those have blown up."""
    n, count, m = len(at.weights), len(model.cases), len(model.rows)
    scaled = _scaled(master, at, duals, model)
    programme, present = _programme(master, at, duals, scaled, shift)
    found = _from_warm_start(programme, present, at, duals, scaled)

    point = found.point[:-1] * scaled.column_scales
    shares, (above, below) = found.duals[1 : 1 + count], found.duals[1 + count :].reshape(2, m)
    total = xp.where(duals.seeks_feasibility, 1, shares.sum())
    multipliers = (above - below) * scaled.size / scaled.units / total
    better = Duals(shares / total, multipliers, duals.units)

    is_valid = xp.isfinite(point).all() & (point[:n].sum() > 0) & (total > 0)
    is_vast = abs(above - below) / scaled.spreads > eps() ** (_MOST_MULTIPLIER_POWER / 2)
    unchanged = xp.pad(at.weights, (0, len(point) - n)), duals
    return *select(is_valid, (point, better), unchanged), ~is_valid | is_vast.any()


def _scaled(master: Master, at: Point, duals: Duals, model: Model) -> _Scaled:
    n = len(at.weights)
    is_weight = np.arange(len(model.usable)) < n
    origins, spreads = _origins_and_spreads(master, at, model, duals.units)
    units = duals.units * spreads
    rows = (model.rows - origins[:, None] * is_weight) / units[:, None]

    lengths = xp.maximum(abs(rows).max(axis=0, initial=0), is_weight)
    size = xp.where(duals.seeks_feasibility, 1, _size_of_objective(model, at.weights, lengths[:n]))
    cases, hessian = model.cases / size, model.hessian / size
    lengths = xp.maximum(lengths, abs(cases).max(axis=0))
    lengths = xp.maximum(lengths, abs(hessian.diagonal()) ** 0.5)

    widest = eps() ** _MARGIN_POWER
    margin = xp.minimum(widest, _OF_THE_TARGET * master.target / size)
    margin = xp.maximum(margin, _ROUNDING_ERRORS * eps())
    return _Scaled(
        Model(hessian, cases, rows, model.usable),
        offsets=at.rows.offsets + origins,
        units=units,
        spreads=spreads,
        size=size,
        column_scales=model.usable / xp.maximum(lengths, tiny()),
        margin=xp.where(duals.seeks_feasibility, widest, margin),
    )


def _origins_and_spreads(
    master: Master, at: Point, model: Model, units: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """What to subtract from each row, and the part of its unit that is then left.

    A moment about a distant origin is nearly constant on the support, and so nearly repeats the
    row of the total mass. Only their difference says anything.
    """
    columns = model.rows[:, : len(at.weights)]
    means = columns @ at.weights
    spreads = (abs(columns - means[:, None]) @ at.weights + abs(master.excess(at))) / units
    is_distant = (spreads < _NEARLY_CONSTANT) & (abs(means) > _NEARLY_CONSTANT * units)
    spreads = xp.maximum(spreads, eps() ** _LEAST_SPREAD_POWER)
    return is_distant * means, xp.where(is_distant, spreads, 1)


def _size_of_objective(model: Model, weights: Weights, lengths: Float[Array, " n"]) -> XpScalar:
    """How much J can change, when column i can take about 1 / lengths[i] of the mass."""
    n = len(weights)
    slopes, curvatures = abs(model.cases[:, :n]).max(axis=0), abs(model.hessian.diagonal()[:n])
    gains = slopes / xp.maximum(lengths, curvatures / xp.maximum(slopes, tiny()))
    size = xp.maximum(xp.where(model.usable[:n], gains, 0).max(), weights**2 @ curvatures)
    return xp.where(size > 0, size, 1)


def _programme(
    master: Master, at: Point, duals: Duals, scaled: _Scaled, shift: Float[Array, " m"]
) -> tuple[Programme, Bool[Array, " rows"]]:
    """The programme in the usable variables, and which of its rows are present."""
    (hessian, cases, rows, usable), scales = scaled.model, scaled.column_scales
    n, count, m = len(at.weights), len(cases), len(rows)
    constraints, minimises = master.problem.constraints, ~duals.seeks_feasibility
    is_weight = np.arange(len(usable)) < n

    level = np.concatenate([[0], -np.ones(count), np.zeros(2 * m)])
    matrix = xp.column_stack([xp.vstack([is_weight, cases, rows, -rows]) * scales, level])
    lower, upper = constraints.lower + shift, constraints.upper + shift
    sides = (xp.stack([upper, -lower]) - xp.stack([scaled.offsets, -scaled.offsets])) / scaled.units
    of_cases = (at.value - at.cases.offsets) / scaled.size
    target = xp.concatenate([xp.ones(1), of_cases, sides.ravel()])
    is_equality = lower == upper
    present = xp.isfinite(target) & xp.concatenate(
        [xp.ones(1, bool), master.live_cases & minimises, xp.ones(m, bool), ~is_equality]
    )

    # Bounds on the duals. In the feasibility phase they make the cost a sum of scaled violations.
    of_rows = xp.where(minimises, eps() ** _MOST_MULTIPLIER_POWER, constraints.priorities)
    of_rows = of_rows * scaled.spreads
    most = xp.concatenate([xp.array([1 / eps()]), xp.full(count, _MOST_SHARE), xp.tile(of_rows, 2)])
    two_sided = xp.concatenate([xp.ones(1, bool), xp.zeros(count, bool), is_equality, is_equality])

    # Among equally good measures, a slight tilt picks one with few atoms, and keeps the old ones.
    tie_break = (np.arange(n) * _GOLDEN_RATIO) % 1 + (at.weights == 0)
    tilt = scaled.margin * minimises * tie_break * scales[:n]
    cost = xp.concatenate([tilt + ~usable[:n], xp.zeros(len(scales) - n), minimises[None]])
    idle = xp.append(~usable & ~is_weight, duals.seeks_feasibility)
    hessian = xp.pad(hessian * scales * scales[:, None], (0, 1)) + xp.diag(1.0 * idle)

    variables = needed(xp.append(usable, True))
    programme = Programme(
        hessian=submatrix(hessian, variables),
        cost=cost[variables],
        matrix=matrix[:, variables],
        target=target,
        least=-most * two_sided,
        most=most,
        unit=(scales + ~usable)[:n][needed(usable[:n])],
    )
    return on_rows(programme, present), present


def _from_warm_start(
    programme: Programme, present: Bool[Array, " rows"], at: Point, duals: Duals, scaled: _Scaled
) -> Optimum:
    """By the last active set if that is still optimal, and otherwise by the interior method.

    Variables that are not usable, and the duals of rows that are not present, come back as zeros.
    """
    usable, rows = scaled.model.usable, needed(present)
    of_bounds = xp.stack([duals.multipliers, -duals.multipliers]) * scaled.units / scaled.size
    binding = (xp.concatenate([xp.ones(1), duals.shares, of_bounds.ravel()]) > eps() ** 0.5)[rows]
    # With nothing positive the guess fails at once. A certificate needs central duals.
    positive = ((at.weights > 0) & ~duals.seeks_feasibility)[needed(usable[: len(at.weights)])]
    guess, is_optimal = from_active_set(programme, positive, binding)
    found = cond(
        is_optimal, lambda: guess, lambda: by_row_generation(programme, binding, scaled.margin)
    )
    return Optimum(
        put(xp.zeros(len(usable) + 1), needed(xp.append(usable, True)), found.point),
        put(xp.zeros(len(present)), rows, found.duals) * present,
    )
