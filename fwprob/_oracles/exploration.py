"""Descents from independent starts, for as long as they still lead somewhere new.

After Good and Turing, the share of them whose minimum was seen only once estimates the chance that
one more would find another. So a few wells cost few starts, and many wells cost many.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._domains import Domain
from .._domains.descent import Minima, Starts, descend
from .._functionals import Influence
from .._numerics.distances import nearest, squared_distances
from .._numerics.sequences import Seed, branch, uniform
from .._numerics.switch import XpScalar, needed, padded, put, room_for, while_loop, xp
from .edges import is_stuck
from .minima import joined
from .ridges import along_ridges
from .screening import Landmarks, starts_at, to_other_atoms, towards

UNEXPLORED = 1e-3
"""A search goes on until the chance that one more start finds a new minimum is below this."""
_ITERATIONS = 200
"""A descent that stops short counts as a new minimum, so these may be long."""
_LARGEST_ROUND = 1024
"""Each round doubles the starts, up to here. Its minima are compared with all the earlier ones."""
_STILL_TO_COME = 6
"""A search that has not ended is likely to need this many times the starts that it has taken."""
_SURE_SHARE = 8
"""One part in this many of the budget may go on starts that are expected to find nothing."""
_SAME_PLACE = 0.03
"""Of the atoms' spacing there. Descents that end on a jump agree no better."""
_SAME_LEVEL = 1e-4
"""Minima that agree to this relative error are copies by symmetry, or lie on one ridge."""
_SAME_WALL = 1e-2
"""Of the size of h. A descent stops wherever it meets a jump, so its value there is only rough."""
_CLOSEST = 1e-4
"""Of the domain's size. Some starts are drawn as near as this to an atom."""
_KEPT = 4
"""Times the minima that a state holds. Many of the lowest are repeats."""
_BLOCK = 256
"""Rows of the table of minima that a trace compares at once. It has a row for every start in the
budget, and most searches fill only the first block."""


class Search(NamedTuple):
    """The search that confirmed a gap.

    Attributes:
        starts: how many descents it ran from independent random points. On a finite domain it is
            the number of points, all of which are tried.
        minima: how many distinct minima of h those descents reached.
        unexplored: the estimated share of starts that would lead to a minimum not yet seen. It is
            1 if the search saw nothing that it could learn from.
    """

    starts: XpScalar = np.int32(0)
    minima: XpScalar = np.int32(0)
    unexplored: XpScalar = np.float64(1)

    def typed(self) -> Search:
        """With the dtypes of the defaults, as both branches of a `cond` must have."""
        starts, minima = (xp.asarray(x, np.int32)[()] for x in self[:2])
        return Search(starts, minima, xp.asarray(self.unexplored, float)[()])


class Effort(NamedTuple):
    first_starts: int
    most_starts: int
    per_minimum: int
    """The fewest starts for each minimum above the atoms' level, up to a part of the budget."""
    within: XpScalar
    """A minimum below the negative of this settles the matter, and ends the search."""
    resolution: XpScalar
    """Values of h that are closer than this are alike."""


class _Seen(NamedTuple):
    """One row for each minimum. Spare rows have an infinite value."""

    scaled: Float[Array, "n e"]
    values: Float[Array, " n"]
    is_counted: Bool[Array, " n"]
    """Whether an independent start was the first of those to end there."""
    is_single: Bool[Array, " n"]


class _Progress(NamedTuple):
    record: Search
    seen: _Seen
    lowest: Minima
    saw_nan: XpScalar


def explore(
    h: Influence,
    domain: Domain,
    known: Landmarks,
    guided: Starts,
    seed: Seed,
    precision: XpScalar,
    effort: Effort,
) -> tuple[Minima, XpScalar, Search]:
    """The lowest minima from the `guided` starts and from independent ones; whether h was NaN
    anywhere; and the record. The atoms, the hints and what the guided starts find count as seen.
    """
    kept = 2 * _KEPT * len(known.previous)
    hints = known.atoms[:0] if known.hints is None else known.hints
    atoms, hints = (domain.embedded(x, known.atoms[0]) for x in (known.atoms, hints))
    most = len(atoms) + 2 * len(guided.points) + effort.most_starts + effort.first_starts
    capacity = most + -most % _BLOCK

    def is_unfinished(now: _Progress) -> XpScalar:
        # A few starts that find nothing new say little, once there are known to be other wells.
        others = (now.seen.is_counted & (now.seen.values > effort.resolution)).sum()
        fewest = xp.minimum(effort.per_minimum * others, effort.most_starts // _SURE_SHARE)
        is_early = (now.record.unexplored > UNEXPLORED) | (now.record.starts < fewest)
        may_go_on = (now.lowest.values[0] >= -effort.within) & is_early
        return (now.record.starts == 0) | (may_go_on & (now.record.starts < effort.most_starts))

    def one_round(now: _Progress) -> _Progress:
        done = now.record.starts
        size = room_for(effort.first_starts, xp.clip(done, effort.first_starts, _LARGEST_ROUND))
        fresh = starts_at(domain, known, _independent(domain, known, branch(seed, done), size))
        others = guided._replace(wanted=guided.wanted & (done == 0))
        starts = Starts(*map(xp.concatenate, zip(fresh, others, strict=True)))
        enough, expected = (precision, 0), _STILL_TO_COME * done
        found, saw_nan = descend(h, domain, starts, seed, enough, True, _ITERATIONS, expected)
        spacing = to_other_atoms(domain, known, found.points)
        found = along_ridges(h, domain, found, size, spacing, precision, effort.within)
        ends = xp.where(starts.wanted[needed(starts.wanted)], found.values, np.inf)
        scaled = domain.embedded(found.points, known.atoms[0])
        filled = room_for(len(atoms) + done + len(guided.points) * (done > 0), len(now.seen.values))
        rows = filled + xp.arange(len(ends))
        is_counted = (ends < np.inf) & (xp.arange(len(ends)) < size)
        new = zip(now.seen, _Seen(scaled, ends, is_counted, is_counted), strict=True)
        length = room_for(capacity, filled + len(ends))
        seen = _Seen(*(put(padded(old, length), rows, more) for old, more in new))
        has_fallen = h(fresh.points) - ends[:size] > effort.resolution
        alike = xp.maximum(effort.resolution, _SAME_LEVEL * abs(ends[:size]))
        if known.jumps:
            own = Minima(found.points[:size], ends[:size])
            on_wall = is_stuck(h, domain, own, spacing[:size], precision)
            alike = xp.maximum(alike, on_wall * _SAME_WALL * known.h_size)
        seen = _without_repeats(seen, rows[:size], rows[-1], has_fallen, atoms, hints, alike)
        seen = _Seen(*(field[needed(seen.values < np.inf)] for field in seen))
        found = joined(now.lowest, found)
        order = xp.argsort(found.values, stable=True)[:kept]
        record = Search(done + size, seen.is_counted.sum(), seen.is_single.sum() / (done + size))
        lowest = Minima(found.points[order], found.values[order])
        return _Progress(record, seen, lowest, now.saw_nan | saw_nan)

    slots = room_for(capacity, len(atoms))
    levels = xp.where(xp.arange(slots) < known.count, 0.0, np.inf)
    none = Minima(padded(known.atoms[:1], kept), xp.full(kept, np.inf))
    seen = _Seen(padded(atoms, slots), levels, *[xp.zeros(slots, bool)] * 2)
    first = _Progress(Search(), seen, none, np.False_)
    last = while_loop(is_unfinished, one_round, first)
    return last.lowest, last.saw_nan, last.record


def _independent(domain: Domain, known: Landmarks, seed: Seed, count: int) -> Float[Array, "n d"]:
    """Half are uniform. In many dimensions those all lie near the boundary, and on a wide domain
    far from everything, so the others are drawn in towards the centre or towards an atom."""
    points = domain.draw(seed, count, evenly=False)
    share, host = uniform(branch(seed, 0), count, 2).T[..., None]
    kind = xp.arange(count)[:, None] % 4
    hosts = known.atoms[(host[:, 0] * known.count).astype(int)]
    centres = xp.where(kind == 3, hosts, points.mean(axis=0))
    share = xp.where(kind == 3, _CLOSEST**share**2, xp.where(kind == 2, share, 1))
    return towards(domain, centres, points, share)


class _Compared(NamedTuple):
    """Some descents' ends, with the rows of the table before `row`."""

    row: XpScalar
    is_single: Bool[Array, " n"]
    is_repeat: Bool[Array, " m"]
    is_known: Bool[Array, " m"]


def _without_repeats(
    seen: _Seen,
    own: Int[Array, " m"],
    last_row: XpScalar,
    has_fallen: Bool[Array, " m"],
    atoms: Float[Array, "n e"],
    hints: Float[Array, "h e"],
    alike: Float[Array, " m"],
) -> _Seen:
    """The rows `own` hold the ends of new independent descents. Each repeat leaves a spare row."""
    scaled, values, size = seen.scaled[own], seen.values[own], room_for(_BLOCK, len(seen.values))
    others = atoms[nearest(scaled, atoms, min(2, len(atoms)))[:, -1]]
    spacing = ((scaled - others) ** 2).sum(axis=1, keepdims=True)
    is_lone_atom = (atoms == atoms[0]).all()
    reach = _SAME_PLACE**2 * xp.where(is_lone_atom, xp.maximum(spacing, _CLOSEST), spacing)

    def with_block(now: _Compared) -> _Compared:
        rows = now.row + xp.arange(size)
        levels = seen.values[rows]
        is_other = (levels < np.inf) & (values[:, None] < np.inf) & (rows != own[:, None])
        is_near = is_other & (squared_distances(scaled, seen.scaled[rows]) <= reach)
        is_level = is_other & (abs(values[:, None] - levels) <= alike[:, None])
        matches = is_near | is_level
        is_same = is_near | (is_level & ~has_fallen[:, None])  # A plateau is one minimum.
        return _Compared(
            now.row + size,
            put(now.is_single, rows, now.is_single[rows] & ~matches.any(axis=0)),
            now.is_repeat | (is_same & seen.is_counted[rows] & (rows < own[:, None])).any(axis=1),
            now.is_known | matches.any(axis=1),
        )

    first = _Compared(0, seen.is_single, *[xp.zeros(len(own), bool)] * 2)
    _, is_single, is_repeat, is_known = while_loop(lambda c: c.row <= last_row, with_block, first)
    if len(hints):  # Where h jumps, each has a minimum of its own, and each has been tried.
        to_hint = ((scaled - hints[nearest(scaled, hints, 1)[:, 0]]) ** 2).sum(axis=1)
        is_known |= to_hint <= reach[:, 0]
    return _Seen(
        seen.scaled,
        put(seen.values, own, xp.where(is_repeat, np.inf, values)),
        put(seen.is_counted, own, (values < np.inf) & ~is_repeat),
        put(is_single, own, is_single[own] & ~is_known),
    )
