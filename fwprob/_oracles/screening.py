"""Choosing where to start descents, from values of h at many points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._domains import Domain
from .._domains.descent import Starts
from .._functionals import Influence
from .._numerics.distances import nearest
from .._numerics.precision import nan_to_inf
from .._numerics.sequences import Seed, low_discrepancy
from .._numerics.switch import XpArray, XpScalar, cond, needed, padded, xp
from .exchange import exchanged, has_levels

_NEIGHBOURS = 8
"""A point that is lower than this many of its nearest neighbours is taken to mark a well."""
_DENSE_DIMENSIONS = 2
"""Only up to here can even points be dense enough to fall in every well."""
_FEWEST_EVEN = 96
"""Even points in a quick screen, however small the measure."""
_FEWEST_NEARBY = 32
"""Points around the atoms in a quick screen, however small the measure."""
_FEWEST_HINTED = 64
"""Hints in a quick screen, however small the measure."""
_DISTANT = 64
"""Points towards the infinite ends in a quick screen. A thorough one takes them all."""
_DENSE_EVEN_PER_START = 4
"""Even points for each start, where they can fall in every well."""
_DENSE_NEARBY_PER_START = 1 / 4
"""Points around the atoms for each start, where even points do most of the work."""
_SPARSE_EVEN_PER_START = 1 / 4
"""Even points for each start, where few of them fall in a well."""
_SPARSE_NEARBY_PER_START = 1 / 2
"""Points around the atoms for each start, where those are far likelier to be in wells."""
_INNER = 3
"""A sparse screen also holds one in this many of its even points, drawn in towards the centre."""
_REVISITED = 4
"""A sparse screen holds one in this many of the last search's minima."""
_EXCHANGED_SHARE = 7 / 8
"""The most of a quick search's starts that go to exchanges, which only see the atoms' levels."""
_WIDER = 8
"""How many times more points a thorough screen takes than a quick one."""
_WIDER_IF_COSTLY = 2
"""The smaller factor that a thorough screen takes where h is costly or the screen is sparse."""
_DENSER_IF_MANY_WELLS = 64
"""On the points around and between the atoms. Such a search is made once, to report a gap."""
_LONGEST_MOVE = 3
"""From an atom, in sizes of the domain. Such moves leave it, so its faces are screened too."""
_SHORTEST_MOVE = 0.01
"""Of the way to the nearest other atom. Any nearer point is in the atom's own well."""
_SCALES_PER_NEARBY = 2
"""Points at geometrically falling distances from `Landmarks.centre`, for each near an atom."""
_SMALLEST_SCALE = 1e-8
"""The least distance from `Landmarks.centre` that is screened, in sizes of the domain."""
_SHORT_OF_HALFWAY = 0.45
"""So that each pair of atoms gives two different starts."""
_MOST_HINTED = 2048
"""Descents from hints in a thorough search. Each is costly, so the lowest hints are taken."""
_SAME_SLOPE = 0.5
"""One hint leads to another only if their slopes differ by less than this, relatively."""
_STRAIGHT_DOWN = 0.9
"""One hint leads to another only if the way there has this cosine with the way down, or more."""


class Landmarks(NamedTuple):
    """What is known of where the wells of h are."""

    atoms: Float[Array, "n d"]
    count: XpScalar  # pyright: ignore[reportIncompatibleMethodOverride]
    """How many of the atoms, from the first, hold all the mass."""
    previous: Float[Array, "b d"]
    """The last search's minima. Their number is the number of starts."""
    hints: Float[Array, "h d"] | None
    h_size: XpScalar
    costly: bool
    """Whether each value of h is a pass over many rows or draws."""
    has_many_wells: bool
    """Whether h is known to have far more wells among the atoms than there are starts."""
    centre: Float[Array, " d"] | None = None
    """The heaviest atom, if moments may confine the mass to a tiny part of the domain. The atoms'
    spacing then says nothing of the wells', since a trace of mass may lie very far off."""
    jumps: bool = False
    """Whether h may have jumps that a descent cannot follow."""
    renewed_hints: Callable[[], Float[Array, "h d"] | None] | None = None
    """For a thorough search, if the hints have moved since they were found."""
    distant: Float[Array, "f d"] | None = None
    """Points at every distance towards the domain's infinite ends."""


def misses_wells(known: Landmarks) -> bool:
    """Whether a quick search has only a sparse screen to go by, and a thorough one is cheap."""
    return known.atoms.shape[1] > _DENSE_DIMENSIONS and _has_few_hints(known) and not known.costly


def _has_few_hints(known: Landmarks) -> bool:
    return known.hints is None or 2 * len(known.hints) < len(known.previous)


def _in_turn(
    points: Float[Array, "n d"], count: XpScalar, size: int, turn: XpScalar
) -> Float[Array, "size d"]:
    return xp.asarray(points)[(turn * size + xp.arange(size)) % count]


def _candidates(
    domain: Domain, known: Landmarks, seed: Seed, turn: XpScalar, factor: int
) -> list[Float[Array, "_ d"]]:
    """Even points, and points around and between the atoms."""
    (starts, dim), dense = known.previous.shape, domain.dim <= _DENSE_DIMENSIONS
    even_per_start = _DENSE_EVEN_PER_START if dense else _SPARSE_EVEN_PER_START
    nearby_per_start = _DENSE_NEARBY_PER_START if dense else _SPARSE_NEARBY_PER_START
    even = max(_FEWEST_EVEN, int(even_per_start * starts))
    near = factor * max(_FEWEST_NEARBY, int(nearby_per_start * starts))
    scales = np.geomspace(1, _SMALLEST_SCALE, _SCALES_PER_NEARBY * near)[:, None]
    near *= _DENSER_IF_MANY_WELLS if known.has_many_wells else 1
    cube = low_discrepancy(seed, near, dim + 1)
    origins = _in_turn(known.atoms, known.count, near, turn)
    partners = known.atoms[(cube[:, -1] * known.count).astype(int)]
    between = origins + cube[:, :1] / 2 * domain.displacement(origins, partners)
    shortest = _SHORTEST_MOVE * to_other_atoms(domain, known, origins)[:, None]
    lengths = _LONGEST_MOVE * (shortest / _LONGEST_MOVE) ** cube[:, :1]
    nearby = origins + lengths * (2 * cube[:, 1:] - 1) * domain.unit
    points = [spread := domain.spread(seed, factor * even), nearby, between]
    if not dense:  # Even points then lie near the boundary, and none is near the centre.
        inner = spread[: len(spread) // _INNER]
        points.append(
            towards(domain, spread.mean(axis=0), inner, xp.linspace(0, 1, len(inner))[:, None])
        )
    if known.centre is not None:
        ways = domain.displacement(known.centre, domain.spread(seed, len(scales)))
        points.append(known.centre + scales * ways)
    return points


def towards(
    domain: Domain,
    centres: Float[Array, "... d"],
    points: Float[Array, "m d"],
    share: Float[Array, "m 1"],
) -> Float[Array, "m d"]:
    """Each point at that share of its distance from its centre, along the axes that slide."""
    drawn_in = centres + share * domain.displacement(centres, points)
    return xp.where(domain.continuous, drawn_in, points)


def quick_starts(
    h: Influence, domain: Domain, known: Landmarks, seed: Seed, turn: XpScalar
) -> tuple[Starts, XpScalar]:
    """As many starts as the last search had minima, and whether h was NaN anywhere."""
    starts, hints, dense = len(known.previous), known.hints, domain.dim <= _DENSE_DIMENSIONS

    def screened() -> tuple[Starts, XpScalar]:
        atoms = _in_turn(known.atoms, known.count, starts, turn)
        # A sparse screen does not outline the wells, and the atoms would take every start.
        few = [atoms[:2], known.previous[: starts // _REVISITED]]
        points = [atoms, known.previous] if dense else few
        points += _candidates(domain, known, seed, turn, 1)
        if known.distant is not None:
            points.append(_in_turn(known.distant, len(known.distant), _DISTANT, turn))
        if hints is not None:
            points.append(_in_turn(hints, len(hints), max(_FEWEST_HINTED, starts), turn))
        return screen(h, domain, domain.retract(xp.concatenate(points)), starts)

    if misses_wells(known) and len(known.atoms) > 1:
        (found, saw_nan), live = screened(), xp.arange(len(known.atoms)) < known.count

        def with_exchanges() -> Starts:
            more = _exchanges(h, domain, known, known.atoms, live, seed)
            is_taken = more.wanted & (more.wanted.cumsum() <= _EXCHANGED_SHARE * starts)
            both = Starts(*map(xp.concatenate, zip((*more[:2], is_taken), found, strict=True)))
            rows = xp.argsort(~both.wanted, stable=True)[:starts]
            return Starts(*(field[rows] for field in both))

        return cond(has_levels(known.atoms, live), with_exchanges, lambda: found), saw_nan
    if dense or hints is None or _has_few_hints(known):
        return screened()
    # In many dimensions, h at a hint says little about the depth of the nearest well.
    hinted = _in_turn(hints, len(hints), starts, turn // 2)
    return cond(turn % 2 == 0, screened, lambda: (starts_at(domain, known, hinted), np.False_))


def thorough_starts(
    h: Influence, domain: Domain, known: Landmarks, seed: Seed
) -> tuple[Starts, XpScalar]:
    """From a wider screen, from every atom, from between neighbours, and from the hints or, for
    want of those, from exchanges of coordinates."""
    known = known._replace(hints=known.renewed_hints()) if known.renewed_hints else known
    rows = needed(xp.arange(len(known.atoms)) < known.count)
    atoms, live = known.atoms[rows], xp.arange(len(known.atoms))[rows] < known.count
    factor = _WIDER_IF_COSTLY if known.costly or domain.dim > _DENSE_DIMENSIONS else _WIDER
    points = _candidates(domain, known, seed, 0, factor)
    points += [known.hints] if known.hints is not None and known.costly else []
    points += [] if known.distant is None else [known.distant]
    points += [isolated] if (isolated := domain.isolated()) is not None else []
    starts = len(known.previous) * (1 if known.costly else 2)
    found, saw_nan = screen(h, domain, domain.retract(xp.concatenate(points)), starts)
    parts = [found, starts_at(domain, known, atoms)._replace(wanted=live)]
    if len(atoms) > 1:
        parts.append(starts_at(domain, known, _between_neighbours(h, domain, atoms, live)))
    if len(atoms) > 1 and domain.dim > _DENSE_DIMENSIONS and _has_few_hints(known):
        parts.append(_exchanges(h, domain, known, atoms, live, seed))
    if known.hints is not None and not known.costly:
        parts.append(_hinted(h, domain, known, domain.retract(known.hints)))
    return Starts(*map(xp.concatenate, zip(*parts, strict=True))), saw_nan


def _exchanges(
    h: Influence,
    domain: Domain,
    known: Landmarks,
    atoms: Float[Array, "n d"],
    live: Bool[Array, " n"],
    seed: Seed,
) -> Starts:
    points, wanted = exchanged(h, domain, atoms, live, to_other_atoms(domain, known, atoms), seed)
    return starts_at(domain, known, points)._replace(wanted=wanted)


def _hinted(h: Influence, domain: Domain, known: Landmarks, hints: Float[Array, "m d"]) -> Starts:
    """Every hint, whatever h is there, unless its descent would only lead to another."""
    hints = hints[xp.argsort(hints[:, 0], stable=True)]
    values, slopes = h.with_slope(hints)
    others, slopes = _neighbours(domain.embedded(hints, hints[0])), slopes * domain.unit
    offsets = domain.displacement(hints[:, None], hints[others]) / domain.unit
    steepness = (slopes**2).sum(axis=1, keepdims=True)
    squares, fall = (offsets**2).sum(axis=2), -(offsets * slopes[:, None]).sum(axis=2)
    alike = ((slopes[others] - slopes[:, None]) ** 2).sum(axis=2) < _SAME_SLOPE**2 * steepness
    below = (values[others] < values[:, None]) & (
        fall > _STRAIGHT_DOWN * (squares * steepness) ** 0.5
    )
    repeats = (squares == 0) & (others < xp.arange(len(hints))[:, None])
    wanted = ~((alike & below) | repeats).any(axis=1)
    # A NaN comes first, so that its descent reports it.
    rows = xp.argsort(xp.where(wanted, xp.fmax(values, -np.inf), np.inf))[:_MOST_HINTED]
    return starts_at(domain, known, hints[rows])._replace(wanted=wanted[rows])


def starts_at(domain: Domain, known: Landmarks, points: Float[Array, "m d"]) -> Starts:
    """Each of these points, with a first step that stops well short of any other atom."""
    points = domain.retract(points)
    spacing = to_other_atoms(domain, known, points) / _NEIGHBOURS
    return Starts(points, spacing, xp.ones(len(points), bool))


def to_other_atoms(
    domain: Domain, known: Landmarks, points: Float[Array, "m d"]
) -> Float[Array, " m"]:
    scaled, atoms = (domain.embedded(x, known.atoms[0]) for x in (points, known.atoms))
    return _spacing(scaled[:, None] - atoms[nearest(scaled, atoms, min(2, len(atoms)))])


def _spacing(offsets: Float[Array, "m k e"]) -> Float[Array, " m"]:
    squares = (offsets**2).sum(axis=2)
    return xp.sqrt(xp.where(squares > 0, squares, 1).min(axis=1))


def _between_neighbours(
    h: Influence, domain: Domain, atoms: Float[Array, "n d"], live: Bool[Array, " n"]
) -> Float[Array, "n d"]:
    """The lowest of the points about midway from each atom to its nearest neighbours.

    The last wells to be filled often lie there, in basins that other starts miss.
    """
    (n, dim), scaled = atoms.shape, domain.embedded(atoms, atoms[0])
    far_off = scaled + 2 * dim * ~live[:, None]
    neighbours = atoms[nearest(scaled, far_off, min(1 + min(_NEIGHBOURS, 2 * dim), n))[:, 1:].T]
    midway = atoms + _SHORT_OF_HALFWAY * domain.displacement(atoms, neighbours)
    points = domain.retract(midway.reshape(-1, dim))
    return points[xp.argsort(nan_to_inf(h(points)))[:n]]


def _neighbours(scaled: Float[Array, "m e"]) -> XpArray:
    """The rows of some points near each. On a line, sorting finds those on either side."""
    if scaled.shape[1] > 1:
        return nearest(scaled, scaled, min(1 + _NEIGHBOURS, len(scaled)))[:, len(scaled) > 1 :]
    offsets = np.arange(1, 1 + _NEIGHBOURS // 2).repeat(2) * np.resize([-1, 1], _NEIGHBOURS)
    return np.clip(np.arange(len(scaled))[:, None] + offsets, 0, len(scaled) - 1)


def screen(
    h: Influence, domain: Domain, points: Float[Array, "m d"], starts: int
) -> tuple[Starts, XpScalar]:
    values = h(points)
    rows, spacing = choose_starts(points, nan_to_inf(values), domain, starts)
    return Starts(points[rows], spacing, xp.arange(starts) < len(points)), xp.isnan(values).any()


def choose_starts(
    points: Float[Array, "m d"], values: Float[Array, " m"], domain: Domain, starts: int
) -> tuple[Int[Array, " starts"], Float[Array, " starts"]]:
    """The rows to descend from, and the distance from each to its neighbour.

    A point is favoured for being low, and for having many neighbours nearer than any lower one.
    The second finds a start in every well, however many points lie in the deepest.
    """
    order = xp.argsort(points[:, 0], stable=True)
    points, values, index = points[order], values[order], xp.arange(len(points))
    scaled = domain.embedded(points, points[0])
    neighbours = _neighbours(scaled)
    offsets = scaled[neighbours] - scaled[:, None]
    coincide = ~offsets.any(axis=2)
    # A tie counts against both points, so that a plateau does not look like many wells.
    rivals = xp.where(coincide, neighbours < index[:, None], values[neighbours] <= values[:, None])
    isolation = xp.where(rivals.any(axis=1), rivals.argmax(axis=1), _NEIGHBOURS)
    rank = xp.searchsorted(xp.sort(values), values)
    cost = (rank + len(index) / _NEIGHBOURS) / (1 + isolation) ** 2
    cost = xp.where(
        index == values.argmin(), -1, xp.where((rivals & coincide).any(axis=1), np.inf, cost)
    )
    rows = padded(xp.argsort(cost), starts)
    return order[rows], _spacing(offsets[rows])
