"""Minima of h on a jump, where a slope only leads into the wall.

A cloud of points around each follows the wall instead. It is drawn from a normal law whose
covariance is learnt from its own lowest points, as in Hansen's CMA-ES, so it flattens against the
wall and stretches along it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._domains import Domain
from .._functionals import Influence
from .._numerics.precision import eps, finite_or_zero, nan_to_inf, tiny
from .._numerics.sequences import Seed, branch, low_discrepancy
from .._numerics.switch import XpScalar, cond, needed, normal_quantile, put, select, while_loop, xp
from .minima import Minima

_CLOUDS = 16
"""At most this many minima are followed, each by a cloud of its own."""
_CLOUD_SIZE = 32
"""The points drawn in each generation of a cloud."""
_ELITE = 6
"""A cloud learns from this many of its lowest points."""
_MOST_GENERATIONS = 200
"""A cloud that has not settled by then is stopped."""
_CALM_GENERATIONS = 3
"""A cloud has settled once its elite agree to within the precision so many times in a row."""
_FIRST_RADIUS = 0.01
"""Of a cloud, as a share of the distance to the nearest other atom."""
_SHORTEST_SECANT = 1e-4
"""For measuring curvature, as a share of the distance to the nearest other atom."""
_LEARNING_RATE = 0.6
"""The weight of each generation in the covariance."""
_LEARNING_RATE_ON_A_LINE = 0.9
"""The weight of each generation where there is only a width to learn."""
_WIDENING = 1.3
"""Without this factor on its steps, a cloud can shrink faster than it follows a curved wall."""
_UNFINISHED = 4
"""A minimum is followed if its slope promises this many times the precision."""
_OVER_KINKS = 1e3
"""h rises by this many precisions along the secant. Over a shorter one, a second kink would pass
for the curvature of a smooth minimum."""
_CLEAR_OF_ROUNDING = 16
"""In rounding errors of a coordinate."""
_ROUGH = 1e-3
"""Of a minimum's distance from zero. It then decides nothing, or will be searched again."""


class _Clouds(NamedTuple):
    """One row for each."""

    best: Float[Array, "b d"]
    lowest: Float[Array, " b"]
    centre: Float[Array, "b d"]
    factor: Float[Array, "b d d"]
    """Of the covariance, in scaled coordinates."""
    calm: Int[Array, " b"]


def followed(
    h: Influence,
    domain: Domain,
    found: Minima,
    spacing: Float[Array, " b"],
    seed: Seed,
    precision: XpScalar,
    rough: bool,
) -> Minima:
    """The lowest minima that are short of where their slopes lead, each moved along its wall."""
    stuck = is_stuck(h, domain, found, spacing, precision)
    rows = xp.argsort(xp.where(stuck, found.values, np.inf), stable=True)[:_CLOUDS]
    rows = rows[needed(stuck[rows])]
    (points, values), dim = (x[rows] for x in found), domain.dim
    factor = _FIRST_RADIUS * spacing[rows, None, None] * np.diag(1.0 * domain.continuous)
    rate, widening = (_LEARNING_RATE, _WIDENING) if dim > 1 else (_LEARNING_RATE_ON_A_LINE, 1.0)

    def evolve(carry: tuple[XpScalar, _Clouds]) -> tuple[XpScalar, _Clouds]:
        number, clouds = carry
        busy = needed(clouds.calm < _CALM_GENERATIONS)
        now = _Clouds(*(x[busy] for x in clouds))
        draws = normal_quantile(low_discrepancy(branch(seed, number), _CLOUD_SIZE, dim))
        tried = now.centre[:, None] + draws @ now.factor * domain.unit
        tried = domain.retract(tried.reshape(-1, dim)).reshape(tried.shape)
        values = nan_to_inf(h(tried.reshape(-1, dim))).reshape(-1, _CLOUD_SIZE)
        ranked = xp.arange(len(values))[:, None], xp.argsort(values, axis=1)[:, :_ELITE]
        elite, values = tried[ranked], values[ranked]
        moves = domain.displacement(now.centre[:, None], elite)
        centre, steps = now.centre + moves.mean(axis=1), moves / domain.unit
        parts = (1 - rate) ** 0.5 * now.factor, widening * (rate / _ELITE) ** 0.5 * steps
        best, lowest = select(values[:, 0] < now.lowest, (elite[:, 0], values[:, 0]), now[:2])
        enough = xp.maximum(precision, _ROUGH * xp.maximum(lowest, -lowest * rough * _ROUGH))
        calm = (now.calm + 1) * ~(values[:, -1] - values[:, 0] > enough)
        new = best, lowest, centre, xp.linalg.qr(xp.hstack(parts), mode="r"), calm
        new = select(now.calm < _CALM_GENERATIONS, _Clouds(*new), now)
        return number + 1, _Clouds(*(put(old, busy, x) for old, x in zip(clouds, new, strict=True)))

    def evolved() -> Minima:
        first = 0, _Clouds(points, values, points, factor, _CALM_GENERATIONS * ~stuck[rows])
        last = while_loop(
            lambda c: (c[0] < _MOST_GENERATIONS) & (c[1].calm < _CALM_GENERATIONS).any(),
            evolve,
            first,
        )
        return Minima(
            put(found.points, rows, last[1].best), put(found.values, rows, last[1].lowest)
        )

    return cond(stuck.any(), evolved, lambda: found)


def is_stuck(
    h: Influence, domain: Domain, found: Minima, spacing: Float[Array, " b"], precision: XpScalar
) -> Bool[Array, " b"]:
    """Whether h would fall further, if it went on as it does just behind the point."""
    unit, points = domain.unit, found.points

    def slope_at(points: Float[Array, "b d"]) -> Float[Array, "b d"]:
        return finite_or_zero(h.with_slope(points)[1] * unit * domain.continuous)

    slope, shortest = slope_at(points), (_SHORTEST_SECANT * spacing + eps() ** 0.75)[:, None]
    nearby = domain.retract(points - shortest * direction(slope) * unit)
    # On a face, only the part of the slope along it counts, and the projection's rounding does not.
    back = domain.displacement(nearby, points)
    is_real = abs(back) > _CLEAR_OF_ROUNDING * eps() * (abs(points) + unit)
    uphill = direction(is_real * back / unit)
    rate = xp.maximum((slope * uphill).sum(axis=1), tiny())
    length = xp.clip(_OVER_KINKS * precision / rate, shortest[:, 0], _FIRST_RADIUS * spacing)
    behind = slope_at(domain.retract(points + length[:, None] * uphill * unit))
    curvature = xp.sqrt(((behind - slope) ** 2).sum(axis=1)) / length
    return (found.values < np.inf) & (
        rate**2 > 2 * _UNFINISHED * precision * xp.maximum(curvature, rate)
    )


def direction(rows: Float[Array, "b d"]) -> Float[Array, "b d"]:
    """Each row at unit length, unless it is zero."""
    return rows / xp.sqrt(xp.maximum((rows**2).sum(axis=1, keepdims=True), tiny()))
