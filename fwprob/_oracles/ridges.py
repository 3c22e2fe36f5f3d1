"""Descents that stopped short, on a kink of h or in a narrow valley, taken on to their minima.

Steps down the slope cross such a ridge and back, and hardly move along it. Shor's r-algorithm
shortens later steps in the direction in which the slope changed at each crossing, until they
follow the ridge. It reads slopes alone, so it can start exactly on a kink.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._domains import Domain
from .._functionals import Influence
from .._numerics.precision import eps, finite_or_zero, nan_to_inf
from .._numerics.switch import XpScalar, cond, needed, put, select, while_loop, xp
from .edges import direction, is_stuck
from .minima import Minima

_DIMENSIONS = range(2, 65)
"""A line has no ridges. Beyond these, a matrix for each walker is too costly."""
_MOST_STEPS = 4096
"""On a straight ridge, each digit takes some four steps for each axis. A curved one takes more."""
_FOLLOWED_BELOW = 16
"""Once a walker is low enough to settle the search, only this many of the lowest go on."""
_FIRST_STEP = 0.01
"""Of the distance to the nearest other atom."""
_DILATION = 3
"""A crossing shortens the steps across the ridge by this factor."""
_GROWTH = 1.3
"""Of all steps, for each one in a row after the first that crosses no ridge."""
_ROUGH_ABOVE_ZERO = 1e-6
"""Of a positive minimum, which only has to be told from the others."""
_PENALTY = 2
"""Outside the domain, h rises this many times as steeply as it can fall inside."""


class _Walkers(NamedTuple):
    """One row for each. Slopes and steps are in scaled coordinates."""

    point: Float[Array, "b d"]
    best: Minima
    slope: Float[Array, "b d"]
    """Where the present direction was chosen."""
    basis: Float[Array, "b d d"]
    """It maps the unit sphere to the steps that may be taken."""
    is_straight: Bool[Array, " b"]
    """Whether the last step crossed no ridge."""
    small_steps: Int[Array, " b"]


def along_ridges(
    h: Influence,
    domain: Domain,
    found: Minima,
    counted: int,
    spacing: Float[Array, " b"],
    precision: XpScalar,
    within: XpScalar,
) -> Minima:
    """The same minima, or lower ones. `spacing` is each one's distance to another atom, and a
    value below `-within` settles the search.

    Any of the first `counted` may be followed, and as many of the lowest others. There can be
    thousands of those, as in a placement, whose h has a kink at every point of demand.
    """
    if domain.dim not in _DIMENSIONS:
        return found
    stuck, dim = is_stuck(h, domain, found, spacing, _enough(found.values, precision)), domain.dim
    is_other = xp.arange(len(stuck)) >= counted
    rank = xp.argsort(xp.argsort(xp.where(stuck & is_other, found.values, np.inf)))
    stuck &= ~is_other | (rank < counted)

    def is_busy(walkers: _Walkers) -> Bool[Array, " b"]:
        lowest = xp.sort(walkers.best.values)[:_FOLLOWED_BELOW]
        matters = (lowest[0] >= -within) | (walkers.best.values <= lowest[-1])
        return matters & (walkers.small_steps < dim)

    def step(carry: tuple[XpScalar, _Walkers]) -> tuple[XpScalar, _Walkers]:
        steps, walkers = carry
        busy = is_busy(walkers)
        rows = needed(busy)
        now = jax.tree.map(lambda x: x[rows], walkers)
        new = select(busy[rows], _after_step(h, domain, now, precision), now)
        return steps + 1, jax.tree.map(lambda old, x: put(old, rows, x), walkers, new)

    def is_unfinished(carry: tuple[XpScalar, _Walkers]) -> XpScalar:
        return (carry[0] < _MOST_STEPS) & is_busy(carry[1]).any()

    def finished() -> Minima:
        rows = needed(stuck)
        points, values = (x[rows] for x in found)
        basis = _FIRST_STEP * spacing[rows, None, None] * np.diag(1.0 * domain.continuous)
        slope, is_wanted = _penalised(h, domain, points)[1], stuck[rows]
        first = _Walkers(points, Minima(points, values), slope, basis, ~is_wanted, dim * ~is_wanted)
        ends = while_loop(is_unfinished, step, (0, first))[1].best
        return Minima(*(put(old, rows, new) for old, new in zip(found, ends, strict=True)))

    return cond(stuck.any(), finished, lambda: found)


def _enough(values: Float[Array, " b"], precision: XpScalar) -> Float[Array, " b"]:
    return xp.maximum(precision, xp.maximum(_ROUGH_ABOVE_ZERO * values, -(eps() ** 0.5) * values))


def _after_step(h: Influence, domain: Domain, now: _Walkers, precision: XpScalar) -> _Walkers:
    move = -_step_along(now.basis, now.slope)[0]
    point = now.point + move * domain.unit
    inside, slope = _penalised(h, domain, point)
    best = select(inside.values < now.best.values, inside, now.best)
    is_straight = (move * slope).sum(axis=1) < 0

    across, normal = _step_along(now.basis, slope - now.slope)
    dilated = now.basis - (1 - 1 / _DILATION) * across[:, :, None] * normal[:, None]
    grown = xp.where(now.is_straight, _GROWTH, 1)[:, None, None] * now.basis
    basis, slope = select(is_straight, (grown, now.slope), (dilated, slope))

    promised = -(move * now.slope).sum(axis=1)
    is_small = promised <= _enough(best.values, precision)
    # Cancellation in a user's function can leave slopes that the values of h do not bear out.
    is_small |= abs(inside.values - now.best.values) < eps() ** 0.5 * promised
    is_small |= abs(move).max(axis=1) <= eps() * abs(point / domain.unit).max(axis=1)
    small_steps = (now.small_steps + 1) * is_small
    return _Walkers(point, best, slope, basis, is_straight, small_steps)


def _step_along(
    basis: Float[Array, "b d d"], slope: Float[Array, "b d"]
) -> tuple[Float[Array, "b d"], Float[Array, "b d"]]:
    """The step that climbs this slope the most, and the unit vector that the basis maps to it."""
    vector = direction((slope[:, None] @ basis)[:, 0])
    return (basis @ vector[..., None])[..., 0], vector


def _penalised(
    h: Influence, domain: Domain, points: Float[Array, "b d"]
) -> tuple[Minima, Float[Array, "b d"]]:
    """h at the nearest points of the domain, and a slope in which a face is one more ridge."""
    inside = domain.retract(points)
    values, slopes = h.with_slope(inside)
    slopes = finite_or_zero(slopes * domain.unit * domain.continuous)
    steepness = xp.linalg.norm(slopes, axis=1, keepdims=True)
    slopes += _PENALTY * steepness * direction(domain.displacement(inside, points) / domain.unit)
    return Minima(inside, nan_to_inf(values)), slopes
