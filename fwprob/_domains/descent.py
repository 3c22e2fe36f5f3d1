"""Projected descent on h from many starts at once, in coordinates scaled to the domain."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.device import on_accelerator
from .._numerics.kernels import Kernel
from .._numerics.precision import eps, finite_or_zero, nan_to_inf, tiny
from .._numerics.sequences import Seed, low_discrepancy
from .._numerics.switch import (
    XpScalar,
    in_batches,
    is_eager,
    needed,
    put,
    put_where,
    select,
    while_loop,
    xp,
)
from .base import Domain
from .warping import Landscape, warped

_POLL_AFTER = 3
"""Trials in a row without a gain, after which every other trial is a poll in case h jumps."""
_GIVE_UP_AFTER = 40
"""Trials in a row without a gain, after which a walker stops."""
_LOST_AFTER = 10
"""Trials in a row without a gain, after which a walker that has climbed goes back."""
_POLL_GROWTH = 2
"""The factor on a poll's radius after a gain."""
_POLL_DECAY = 0.85
"""The factor on a poll's radius after no gain, near 1 so that several directions are tried."""
_SHORTEST_POLL = 0.75
"""A power of the rounding error, for starts that coincide."""
_CONCAVE_GROWTH = 4
"""The factor on the last step where h is concave, so that its curvature suggests no length."""
_LEAST_RETREAT = 0.5
"""After a trial is refused, the next step is at most this share of it."""
_MOST_RETREAT = 0.1
"""After a trial is refused, the next step is at least this share of it."""
_LONGEST_STEP = 100
"""In sizes of the domain. Projection cuts it short, and so it reaches a vertex in one trial."""
_LONGEST_TURN = 0.25
"""Of a period. No projection cuts a step short, and a whole turn would pass for a standstill."""
_QUICK_ERROR_ABOVE_ZERO = 1e-3
"""The relative error allowed in a positive minimum, which does not touch the gap."""
_PATIENT_ERROR_ABOVE_ZERO = 1e-6
"""The relative error allowed in a positive minimum that must be told from the others."""
_CONFIRMATIONS = 3
"""Small steps in a row that locate a minimum. On a line there is no valley, so one will do."""
_HURRIED_ITERATIONS = 24
"""After this many, a quick search waits only for its lowest start."""
_HURRIED_SHARE = 8
"""A quick search does not wait for the slowest one in this many of its starts."""
_WORTH_COMPILING = 60_000
"""Starts times dimensions. On a CPU, so many save about the second or two that compiling takes."""
_TRACED_BATCH = 32
"""Under a trace no start can drop out, but a batch ends as soon as its own have settled."""
_POLLS_IN_A_KERNEL = 256
"""It has room for so many iterations, so that quick and patient descents compile only once."""


class Minima(NamedTuple):
    """Local minima of h. In a state they are distinct and lowest first.

    Attributes:
        points: of shape (b, d).
        values: h at each. It is infinite in unused rows.
    """

    points: Float[Array, "b d"]
    values: Float[Array, " b"]

    def lowest(self, count: int = 1) -> Float[Array, "count d"]:
        """The `count` points at which h is lowest."""
        return self.points[:count]


class Starts(NamedTuple):
    points: Float[Array, "b d"]
    spacing: Float[Array, " b"]
    """About how far the minimum may be, in scaled coordinates."""
    wanted: Bool[Array, " b"]


class _Walkers(NamedTuple):
    """One row for each start. Slopes and lengths are in scaled coordinates."""

    point: Float[Array, "b d"]
    value: Float[Array, " b"]
    slope: Float[Array, "b d"]
    best_point: Float[Array, "b d"]
    best_value: Float[Array, " b"]
    best_slope: Float[Array, "b d"]
    ceiling: Float[Array, " b"]
    """Trials up to this value are accepted: spectral steps need to climb now and then."""
    rate: Float[Array, " b"]
    stride: Float[Array, "b d"]
    """Added to the step down the slope, to follow a valley."""
    radius: Float[Array, " b"]
    """Of polls, which are trials at random."""
    flat: Bool[Array, " b"]
    failures: Int[Array, " b"]
    small_steps: Int[Array, " b"]
    first_value: Float[Array, " b"]


_Carry: TypeAlias = tuple[XpScalar, _Walkers, Bool[Array, " b"], Bool[Array, " b"]]
"""The iteration, the walkers, which of them are busy, and which have met a NaN."""


def _along_valley(
    move: Float[Array, "b d"],
    slope: Float[Array, "b d"],
    change: Float[Array, "b d"],
    curvature: Float[Array, " b"],
) -> tuple[Float[Array, " b"], Float[Array, "b d"]]:
    """The rate and the stride of a BFGS step that remembers only the last move.

    Where an atom is about to split, its well is a valley in which gradient steps take hundreds.
    """
    rate, along = curvature / (change * change).sum(axis=1), (move * slope).sum(axis=1) / curvature
    back = rate * (change * slope).sum(axis=1) / curvature - 2 * along
    return rate, (rate * along)[:, None] * change + back[:, None] * move


def _after(
    now: _Walkers,
    point: Float[Array, "b d"],
    value: Float[Array, " b"],
    slope: Float[Array, "b d"],
    move: Float[Array, "b d"],
    polled: Bool[Array, " b"],
    is_free: Bool[Array, " b"],
    precision: tuple[XpScalar, XpScalar, float],
    longest: XpScalar,
) -> _Walkers:
    """Accept or refuse each trial, and choose the next rate by Barzilai and Borwein's rule.

    A trial `is_free` if the domain did not cut it short.
    """
    absolute, relative, above_zero = precision
    squared, promised = (move * move).sum(axis=1), -(move * now.slope).sum(axis=1)
    curvature = (move * slope).sum(axis=1) + promised
    # Just off a crest the slope steepens, while the fall is still lost in the rounding of h.
    ceiling = now.ceiling + xp.where((curvature < 0) & (promised > 0), absolute, 0)
    accepted, gained = value <= xp.where(polled, now.value, ceiling), value < now.best_value
    convex, still = curvature > 0, squared == 0
    # The rate, less what projection cut off. Onto a set that is not convex, it may lead uphill.
    taken = xp.where(promised < 0, now.rate, squared / xp.maximum(promised, tiny()))
    # Up the tail of a narrow well the slope multiplies, and the same rate would leap far past it.
    steepening = xp.fmax(abs(slope).max(axis=1) / abs(now.slope).max(axis=1), 1)
    rate = xp.where(
        convex, squared / curvature, _CONCAVE_GROWTH * taken / xp.where(accepted, steepening, 1)
    )
    retreat = xp.minimum(xp.maximum(rate, _MOST_RETREAT * taken), _LEAST_RETREAT * taken)
    rate = xp.where(polled, now.rate, xp.where(accepted, rate, retreat))
    next_rate, stride = rate, now.stride
    if move.shape[1] > 1:
        secant = _along_valley(move, slope, slope - now.slope, curvature)
        shortened = jax.tree.map(lambda x: (x.T * rate / taken).T, (now.rate, stride))
        otherwise = select(is_free & ~accepted & stride.any(axis=1), shortened, (rate, 0 * stride))
        next_rate, stride = select(is_free & accepted & convex, secant, otherwise)

    on_smooth_minimum = now.flat & ~accepted & slope.any(axis=1)
    best_point, best_slope = select(gained, (point, slope), (now.best_point, now.best_slope))
    best_value = xp.minimum(value, now.best_value)
    point, slope = (
        xp.where(accepted[:, None], *x) for x in ((point, now.point), (slope, now.slope))
    )
    value = xp.where(accepted, value, now.value)
    steepness = xp.maximum(abs(slope).max(axis=1), tiny())
    restarts = (polled & accepted) | still
    rate, next_rate = (xp.where(restarts, now.radius / steepness, x) for x in (rate, next_rate))

    # On the far tail of a narrow well, the fall so far is less than the value.
    rough = above_zero * xp.fmin(value, now.first_value - best_value)
    enough = xp.maximum(absolute, xp.maximum(rough, relative * abs(value)))
    remaining = xp.fmax(abs(promised) * xp.fmax(1, accepted * rate / taken), now.value - value)
    small = still | ((remaining <= enough) & (convex | ~accepted))
    radius = xp.where(polled, now.radius, 2 * xp.sqrt(squared))
    radius = xp.where(now.flat, xp.where(gained, _POLL_GROWTH, _POLL_DECAY) * now.radius, radius)
    return _Walkers(
        point,
        value,
        slope,
        best_point,
        best_value,
        best_slope,
        ceiling=value if move.shape[1] == 1 else (now.ceiling + value) / 2,
        rate=xp.minimum(next_rate, longest / steepness),
        stride=finite_or_zero(stride),
        radius=xp.minimum(radius, 1),
        flat=steepness <= tiny(),
        failures=(now.failures + 1) * ~gained,
        small_steps=xp.where(
            polled, now.small_steps + on_smooth_minimum, (now.small_steps + 1) * small
        ),
        first_value=now.first_value,
    )


def _back_if_lost(now: _Walkers, domain: Domain, precision: XpScalar) -> _Walkers:
    """A climb can cross into a shallower well, and leave the best point short of its minimum."""
    has_given_up = (now.small_steps > 0) | (now.failures >= _LOST_AFTER)
    is_lost = has_given_up & (now.value - now.best_value > precision)
    if is_eager() and not is_lost.any():  # Under a trace, selecting needs no branch.
        return now
    strayed = domain.displacement(now.best_point, now.point) / domain.unit
    radius = _MOST_RETREAT * abs(strayed).max(axis=1)
    back = now._replace(
        point=now.best_point,
        value=now.best_value,
        slope=now.best_slope,
        ceiling=now.best_value,
        rate=radius / xp.maximum(abs(now.best_slope).max(axis=1), tiny()),
        stride=0 * now.stride,
        radius=radius,
        failures=0 * now.failures,
        small_steps=0 * now.small_steps,
    )
    return select(is_lost, back, now)


def descend(
    h: Landscape,
    domain: Domain,
    starts: Starts,
    seed: Seed,
    precision: tuple[XpScalar, XpScalar],
    patient: bool,
    max_iterations: int,
    expected_starts: XpScalar = 0,
) -> tuple[Minima, XpScalar]:
    """Gradient steps that need no learning rate, and polls at random where h is flat or jumps.

    Each start stops within `precision` of its minimum: the first number in h, or the second
    relative to the depth. Returns the minima, and whether h was NaN anywhere.
    `expected_starts` is how many the whole search is likely to take, if these are only a part.
    """
    starts = jax.tree.map(lambda x: x[needed(starts.wanted)], starts)
    warp, domain = warped(h, domain)
    h, rows = warp, xp.column_stack([starts.spacing, starts.wanted, warp.forth(starts.points)])
    run, size, most = _descent, len(rows), _TRACED_BATCH if patient else len(rows)
    polls = max_iterations
    is_long = is_eager() and expected_starts * domain.dim >= _WORTH_COMPILING
    if compiled := (is_long or on_accelerator()) and h.for_one_kernel():
        size = most = compiled[1]
        if is_eager():  # A trace is one program already, and its batches are not padded.
            run, h, polls = _descent_kernel, compiled[0], max(max_iterations, _POLLS_IN_A_KERNEL)
            precision = np.float64(precision[0]), np.float64(precision[1])

    def of_batch(rows: Float[Array, "b d+2"]) -> tuple[Minima, Bool[Array, " b"]]:
        some = Starts(rows[:, 2:], rows[:, 0], rows[:, 1] > 0)
        return run(h, domain, some, seed, precision, patient, max_iterations, most_polls=polls)

    found, saw_nan = in_batches(of_batch, rows, size, most)
    return found._replace(points=warp.back(found.points)), saw_nan.any()


def _descent(
    h: Landscape,
    domain: Domain,
    starts: Starts,
    seed: Seed,
    precision: tuple[XpScalar, XpScalar],
    patient: XpScalar,
    max_iterations: XpScalar,
    *,
    most_polls: int,
) -> tuple[Minima, Bool[Array, " b"]]:
    (count, dim), unit = starts.points.shape, domain.unit
    movable, confirmations = unit * domain.continuous, _CONFIRMATIONS if dim > 1 else 1
    polls = (2 * low_discrepancy(seed, most_polls, dim) - 1) * movable
    wraps, longest = domain.periodic.any(), xp.where(domain.periodic, _LONGEST_TURN * unit, xp.inf)
    furthest = _LONGEST_STEP * domain.reach
    above_zero = xp.where(patient, _PATIENT_ERROR_ABOVE_ZERO, _QUICK_ERROR_ABOVE_ZERO)[()]
    enough = precision[0], xp.maximum(precision[1], eps() ** 0.5), above_zero

    def unsettled(walkers: _Walkers) -> Bool[Array, " b"]:
        # A start on a far tail of a smooth h is flat too, and is not worth polling for.
        worthwhile = ~walkers.flat | walkers.flat[walkers.best_value.argmin()]
        return (
            worthwhile & (walkers.small_steps < confirmations) & (walkers.failures < _GIVE_UP_AFTER)
        )

    def unfinished(carry: _Carry) -> XpScalar:
        iteration, walkers, busy, _ = carry
        if patient is True:
            return (iteration < max_iterations) & busy.any()
        crowded = (iteration < _HURRIED_ITERATIONS) & (busy.sum() > count // _HURRIED_SHARE)
        is_awaited = busy[walkers.best_value.argmin()] | crowded | (patient & busy.any())
        return (iteration < max_iterations) & is_awaited

    def iterate(carry: _Carry) -> _Carry:
        iteration, now, busy, saw_nan = carry
        polled = now.flat | ((now.failures >= _POLL_AFTER) & (iteration % 2 == 0))
        poll = now.radius[:, None] * polls[iteration]
        step = (now.stride - now.rate[:, None] * now.slope) * unit
        downhill = now.point + step
        aimed = now.point + xp.clip(step, -longest, longest) if wraps else downhill
        rows = needed(busy)
        tried = domain.retract(xp.where(polled[:, None], now.point + poll, aimed)[rows])
        values, slopes = h.with_slope(tried)
        # A settled start tries its own point again, which changes nothing.
        trial, own = (tried, nan_to_inf(values), finite_or_zero(slopes * movable)), now[:3]
        point, value, slope = (put_where(busy, *pair) for pair in zip(own, trial, strict=True))
        saw_nan = put(saw_nan, rows, saw_nan[rows] | xp.isnan(values))
        move = domain.displacement(now.point, point) / unit
        is_free = ~polled & (point == downhill).all(axis=1)
        walkers = _after(now, point, value, slope, move, polled & busy, is_free, enough, furthest)
        walkers = _back_if_lost(walkers, domain, precision[0]) if dim > 1 else walkers
        return iteration + 1, walkers, busy & unsettled(walkers), saw_nan

    values, slopes = h.with_slope(starts.points)
    value, slope = nan_to_inf(values), finite_or_zero(slopes * movable)
    radius = xp.maximum(starts.spacing / 2, eps() ** _SHORTEST_POLL)
    steepness, none = xp.maximum(abs(slope).max(axis=1), tiny()), xp.zeros(count, int)
    points, rate, flat = starts.points, radius / steepness, steepness <= tiny()
    here = points, value, slope, points, value, slope, value
    walkers = _Walkers(*here, rate, 0 * slope, radius, flat, none, none, value)
    first = 1, walkers, starts.wanted & unsettled(walkers), xp.isnan(values)
    _, walkers, _, saw_nan = while_loop(unfinished, iterate, first)
    return Minima(walkers.best_point, walkers.best_value), saw_nan


_descent_kernel = Kernel(_descent)
