"""Where a problem lies along the axes that have an infinite end, and how long they are.

Nothing is assumed of the units. Even measures of every width are tried, and the data as atoms. The
result need only be right to a factor of a thousand, since a solve copes with a domain that is too
wide, and atoms may leave a window that is too narrow.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._domains import Domain
from .._domains.window import Corners, ends_of, framed, infinite_ends, window_of
from .._functionals import Derivatives, Influence
from .._numerics.precision import eps, finite_or_zero, is_double, tiny
from .._numerics.sequences import FIXED_SEED
from .._numerics.sizes import size_class
from .._numerics.switch import XpScalar, cond, mapped, select, while_loop, xp
from .hints import Points
from .rows import Constraints

_RATIO = 4.0
"""Of each length that is tried to the last. A window reaches one such step beyond its length."""
_STEPS_IN_FLOAT64 = 30
"""On either side of 1, so that lengths run from 1e-18 to 1e18."""
_STEPS_IN_FLOAT32 = 15
"""From 1e-9 to 1e9, whose fourth powers do not overflow."""
_SHAPES = np.array([[-1.0, 1.0], [0.0, 1.0], [-1.0, 0.0]])
"""The ends of an even measure, in lengths from its base. Only one that lies to one side shows where
a lone well is."""
_CLEAR_OF_ROUNDING = 0.6
"""A power of the rounding error. Values or places that differ by less than this are the same."""
_MOST_AXES = 8
"""Each gets a length of its own. Any more share one."""
_OF_THE_FALL = 0.5
"""The first minimum that gains this share is taken, since a later one may gain by chance."""
_KNEE = 1.5
"""A power of the length rises by a steady factor. One that changes by this has met a length."""
_STEADY_STEPS = 4
"""After so many, a score is clear of its rounding error, however small it is."""
_MODERATE = 100
"""Times their size in the window. Where h or a constraint is larger, a datum is no likely place."""
_SLOPING = 1e-3
"""Of that size, across the window. Where h is flatter, nothing happens at the datum."""

_Lengths = Float[Array, " d"]
_Curves = Float[Array, "rows shapes k"]
"""Each score, for each shape of even measure, at each length."""


class Guess(NamedTuple):
    window: Corners
    """It has no width along an axis of which nothing is known."""
    value: XpScalar
    """The least J that was seen."""
    atoms: Points
    """Of a measure in the window, or failing that anywhere, at which J is finite."""


@dataclasses.dataclass(frozen=True)
class Gauge:
    """Reads J and the constraints at equal weights on a few atoms."""

    objective: Derivatives
    constraints: Constraints
    ends: Corners
    is_open: Bool[np.ndarray, " d"]
    template: Points
    """Even points of the domain, but of the unit interval along the open axes."""
    has_mass: bool

    @classmethod
    def of(
        cls, objective: Derivatives, constraints: Constraints, domain: Domain, has_mass: bool
    ) -> "Gauge":
        is_open, small = infinite_ends(domain).any(axis=0), in_unit_window(domain)
        lower, upper = window_of(small)
        even = small.retract(small.spread(FIXED_SEED, size_class(1)))
        template = xp.where(is_open, (even - lower) / (upper - lower + ~is_open), even)
        return cls(objective, constraints, ends_of(domain), is_open, template, has_mass)

    @property
    def weights(self) -> Float[Array, " n"]:
        return xp.full(len(self.template), 1 / len(self.template))

    def placed(self, points: Points) -> Points:
        """On the domain, with the open axes as near to these as they can be."""
        others = self.template[np.arange(len(points)) % len(self.template)]
        return xp.where(self.is_open, xp.clip(points, *self.ends), others)

    def even(self, window: Corners) -> Points:
        lower, upper = xp.clip(window, *self.ends)
        return self.placed(lower + self.template * (upper - lower))

    def scores(self, atoms: Points) -> Float[Array, " rows"]:
        """J, and how far each constraint is from its nearer bound."""
        found, held = (
            xp.atleast_1d(self.objective.gradient(atoms, self.weights).value),
            self.constraints,
        )
        if held:
            values = xp.concatenate([rows.values for rows in held.rows(atoms, self.weights)])
            found = xp.append(found, xp.minimum(abs(values - held.lower), abs(values - held.upper)))
        return xp.where(xp.isfinite(found), found, np.inf)

    def influences(self, atoms: Points) -> list[Influence]:
        """That of J, and then those of the constraints."""
        held = self.constraints
        parts = [self.objective, *map(Derivatives, held.functionals)]
        return [part.influence(atoms, self.weights)[1] for part in parts]

    def sizes(self, atoms: Points, columns: Float[Array, "rows m"]) -> Float[Array, "rows 1"]:
        """Of those columns near these atoms. With a mass, what is searched is h plus a level."""
        sizes = finite_or_zero(abs(columns)).max(axis=1, keepdims=True)
        if not self.has_mass:
            return sizes
        whole, half = (self.objective.gradient(atoms, x * self.weights).value for x in (1, 0.5))
        return sizes + 2 * finite_or_zero(abs(whole - half)) * (np.arange(len(sizes)) == 0)[:, None]

    def columns(self, influences: list[Influence], points: Points) -> Float[Array, "rows m"]:
        """Each of those at the points, and each moment's function."""
        found = [h.with_slope(points)[0][None] for h in influences]
        if self.constraints.g is not None:
            moments = dataclasses.replace(self.constraints, functionals=())
            found.append(moments.rows(points, xp.zeros(len(points)))[0].columns)
        return xp.concatenate(found)


def _origin_of(domain: Domain) -> Float[Array, " d"]:
    return xp.clip(0.0, *ends_of(domain))


def in_unit_window(domain: Domain) -> Domain:
    """With a first window, for want of any knowledge."""
    origin = _origin_of(domain)
    window = xp.clip(origin + _SHAPES[0, :, None] * xp.maximum(abs(origin), 1), *ends_of(domain))
    return framed(domain, window, window)


def window_for(
    gauge: Gauge, domain: Domain, own: Points | None, tables: list[Points], named: Points
) -> Guess:
    """The objective's `own` hints are believed. `tables` of data may hold points, and so may the
    numbers that are `named` in its program."""
    if own is not None:
        guess = _from_points(gauge, own)
    else:
        guess = _from_lengths(gauge, _origin_of(domain))
        guess = _with_data(gauge, guess, tables, named)
    lower, upper = guess.window
    centre = (lower + upper) / 2
    is_known = (upper - lower > eps() ** _CLEAR_OF_ROUNDING * abs(centre)) | ~gauge.is_open

    def with_lengths() -> Guess:
        more = _from_lengths(gauge, centre)
        lengths = xp.maximum(1, eps() ** (_CLEAR_OF_ROUNDING / 2) * abs(centre))
        default = centre + _SHAPES[0, :, None] * lengths
        window = xp.where(more.window[1] > more.window[0], more.window, default)
        return guess._replace(window=xp.where(is_known, guess.window, window))

    guess = cond(is_known.all(), lambda: guess, with_lengths)
    return guess._replace(window=xp.clip(guess.window, *gauge.ends))


def _from_points(gauge: Gauge, points: Points) -> Guess:
    points = gauge.placed(points)
    atoms = points[np.arange(len(gauge.template)) % len(points)]
    return Guess(xp.stack([points.min(axis=0), points.max(axis=0)]), gauge.scores(atoms)[0], atoms)


def _with_data(gauge: Gauge, guess: Guess, tables: list[Points], named: Points) -> Guess:
    """A table of data if it does better as atoms. Otherwise the window takes in any data at which h
    wants mass; or, if it has seen nothing, it moves to where h is most unusual."""
    data = gauge.placed(xp.concatenate([*tables, guess.window[:1]]))
    influences = gauge.influences(guess.atoms)
    near = gauge.columns(influences, gauge.even(guess.window))
    sizes = abs(near).max(axis=1, keepdims=True)
    is_moderate = abs(gauge.columns(influences, data)) <= _MODERATE * sizes
    h, slopes = influences[0].with_slope(data)
    rises = abs(slopes * (guess.window[1] - guess.window[0]) * gauge.is_open).max(axis=1)
    # A power of x is vast at any far datum, but unlike a well it does not fade beyond that.
    centre = guess.window.mean(axis=0)
    beyond = influences[0].with_slope(gauge.placed(centre + _RATIO * (data - centre)))[0]
    is_well = ~is_moderate[0] & (abs(beyond) < abs(h) / _RATIO)
    is_likely = is_well | (is_moderate[0] & (rises > _SLOPING * sizes[0]))
    is_wanted = is_likely & is_moderate[1:].all(axis=0) & (h < 0)
    points = xp.vstack([guess.window, xp.where(is_wanted[:, None], data, guess.window[0])])
    window = xp.stack([points.min(axis=0), points.max(axis=0)])

    places = xp.vstack([guess.window[:1], data, gauge.placed(named)])
    h = influences[0].with_slope(gauge.placed(places))[0]
    surprise = finite_or_zero(abs(h - h[0]))
    # A power of x has no length either, but it does not stay level.
    is_level = (
        xp.ptp(influences[0].with_slope(gauge.even(guess.window + _SHAPES[0, :, None]))[0])
        <= tiny()
    )
    is_blind = (window[0] == window[1])[gauge.is_open].all() & is_level
    guess = guess._replace(window=xp.where(is_blind, places[surprise.argmax()], window))
    for table in tables:
        other = _from_points(gauge, table)
        is_wider = xp.ptp(other.window, axis=0).sum() > xp.ptp(guess.window, axis=0).sum()
        is_better = (other.value < guess.value) | ((guess.value == np.inf) & is_wider)
        guess = select(is_better, other, guess)
    return guess


def _from_lengths(gauge: Gauge, base: Float[Array, " d"]) -> Guess:
    """One length for all the open axes, and then each in turn with the others held."""
    steps = _STEPS_IN_FLOAT64 if is_double() else _STEPS_IN_FLOAT32
    ladder, axes = _RATIO ** np.arange(-steps, steps + 1), np.flatnonzero(gauge.is_open)
    alone = np.eye(len(base), dtype=bool)[axes[: len(axes) * (1 < len(axes) <= _MOST_AXES)]]
    turns = xp.asarray(np.vstack([gauge.is_open, alone]))
    trials = xp.asarray((_SHAPES[:, None] * ladder[:, None]).reshape(-1, 2, 1))

    def turn(carry: tuple[XpScalar, _Lengths, Corners, Guess]) -> tuple:
        number, lengths, held, best = carry

        def atoms_of(trial: Float[Array, "2 1"]) -> Points:
            return gauge.even(base + xp.where(turns[number], trial, held))

        scores = mapped(lambda trial: gauge.scores(atoms_of(trial)), trials)
        row = scores[:, 0].argmin()
        lowest = Guess(best.window, scores[row, 0], atoms_of(trials[row]))
        curves = scores.T.reshape(-1, len(_SHAPES), len(ladder))
        length = _length(curves, ladder, abs(base * turns[number]).max())
        shape = xp.asarray(_SHAPES)[row // len(ladder)][:, None]
        held = xp.where(turns[number], shape * xp.where(length > 0, length, 1), held)
        lengths = xp.where(turns[number], length, lengths)
        return number + 1, lengths, held, select(lowest.value < best.value, lowest, best)

    nothing = xp.zeros((2, len(base)))
    first = 0, nothing[0], nothing, Guess(nothing, np.float64(np.inf), gauge.even(base + nothing))
    _, lengths, held, best = while_loop(lambda carry: carry[0] < len(turns), turn, first)
    window = base + _RATIO * _SHAPES[0, :, None] * lengths
    atoms = gauge.even(base + held)
    return Guess(window, best.value, xp.where(gauge.scores(atoms)[0] < np.inf, atoms, best.atoms))


def _length(curves: _Curves, ladder: Float[np.ndarray, " k"], offset: XpScalar) -> XpScalar:
    """The longest that J or any constraint shows, at its minimum or else at its first knee. Failing
    that it is zero, or the nearest to 1 at which they are finite if 1 will not do."""
    lengths, found = xp.asarray(ladder), 0.0
    for shows in _knees(curves, ladder > eps() ** _CLEAR_OF_ROUNDING * offset), _minima(curves):
        found = xp.where(shows.any(axis=1), lengths[shows.argmax(axis=1)], found)
    is_usable = (curves < np.inf).all(axis=0).any(axis=0)
    nearest = lengths[xp.where(is_usable, abs(np.log(ladder)), np.inf).argmin()]
    return xp.where(xp.any(found), xp.max(found), nearest * (is_usable.any() & (nearest != 1)))


def _minima(curves: _Curves) -> Bool[Array, "rows k"]:
    """Those that lie well below both ends, for the shape that goes lowest."""
    last_finite = ((curves < np.inf) * np.arange(curves.shape[2])).argmax(axis=2)
    last = xp.take_along_axis(curves, last_finite[..., None], axis=2)
    first, least = curves[..., :1], curves.min(axis=2, keepdims=True)
    has_minimum = least + eps() ** _CLEAR_OF_ROUNDING * abs(least) < xp.minimum(first, last)
    is_best = least == xp.where(has_minimum, least, np.inf).min(axis=1, keepdims=True)
    enough = least + finite_or_zero((1 - _OF_THE_FALL) * (first - least))
    is_dip = (curves <= enough) & (curves <= xp.roll(curves, -1, axis=2))
    return (has_minimum & is_best & is_dip).any(axis=1)


def _knees(curves: _Curves, is_resolved: Bool[Array, " k"]) -> Bool[Array, "rows k"]:
    """Where a score stops going as a power of the length."""
    rises, error = abs(xp.diff(curves)), eps() ** _CLEAR_OF_ROUNDING
    is_real = (rises > error * abs(curves[..., 1:]) + tiny()) & (rises < np.inf) & is_resolved[:-1]
    factors = rises[..., 1:] / rises[..., :-1]
    change = factors[..., 1:] / factors[..., :-1]
    is_seen = is_real[..., :-2] & is_real[..., 1:-1] & (curves[..., 3:] < np.inf)
    is_steady = is_seen & (change < _KNEE) & (change > 1 / _KNEE)
    # Terms that cancel, as in log(exp(x)), leave a score near zero that starts in erratic steps.
    largest = finite_or_zero(rises).max(axis=2, keepdims=True)
    is_sure = (rises[..., 1:-1] > error * xp.minimum(largest, 1)) | (
        is_steady.cumsum(axis=2) >= _STEADY_STEPS
    )
    return xp.pad((is_seen & is_sure & ~is_steady).any(axis=1), ((0, 0), (2, 1)))
