"""Choosing where to start descent, from many cheap values of h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._derivatives import Influence
from .._domains import Domain
from .._numerics import low_discrepancy, select, squared_distances

NEIGHBOURS = 8
_HINTS_ALWAYS_TRIED = 4096


class Leads(NamedTuple):
    """What is known of where the wells of h are."""

    atoms: Float[Array, "n d"]
    live_count: Int[Array, ""]
    """How many of the atoms, from the first, hold all the mass."""
    previous: Float[Array, "b d"]
    """The last search's minima. Their number is the number of starts."""
    hints: Float[Array, "h d"] | None
    costly: bool
    """Whether each value of h is a pass over a large data set."""
    jagged: Bool[Array, ""]
    """Whether h jumps. Each hint may then be a minimum that no descent leads to."""


class Minima(NamedTuple):
    points: Float[Array, "b d"]
    values: Float[Array, " b"]
    """Infinite where h was NaN."""
    saw_nan: Bool[Array, ""]

    def lowered(self, points: Float[Array, "b d"], values: Float[Array, " b"]) -> "Minima":
        """Each row replaced where the new value is no higher."""
        lower = nan_to_inf(values) <= self.values
        points, lowest = select(lower, (points, nan_to_inf(values)), (self.points, self.values))
        return Minima(points, lowest, self.saw_nan | jnp.isnan(values).any())


def nan_to_inf(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def _fresh_counts(leads: Leads) -> tuple[int, int, int]:
    starts, dim = leads.previous.shape
    hinted = 0 if leads.hints is None else max(64, starts)
    # Only in one or two dimensions can even points be dense enough to fall in every well.
    spread = max(160 - hinted, 4 * starts if dim <= 2 else starts // 4)
    return spread, max(32, starts // 4 if dim <= 2 else starts // 2), hinted


def _fresh_points(domain: Domain, leads: Leads, key: PRNGKeyArray, turn: Array) -> Array:
    """Even points, points around and between the atoms, and this turn's share of the hints."""
    spread, near, hinted = _fresh_counts(leads)
    even = domain.spread(key, spread)
    cube = low_discrepancy(key, near, domain.dim + 1)
    origins = atoms_in_turn(leads, near, turn)
    partners = leads.atoms[(cube[:, -1] * leads.live_count).astype(int)]
    between = origins + 0.5 * cube[:, :1] * (partners - origins)
    # The longest of these moves leave the domain, so its faces are screened too.
    nearby = origins + 3 * 1e-4 ** cube[:, :1] * (2 * cube[:, 1:] - 1) * domain.unit
    hints = [] if leads.hints is None else [hints_in_turn(leads.hints, hinted, turn)]
    return jnp.concatenate([even, nearby, between, *hints])


def atoms_in_turn(leads: Leads, size: int, turn: Array) -> Float[Array, "size d"]:
    return leads.atoms[(turn * size + jnp.arange(size)) % leads.live_count]


def hints_in_turn(hints: Float[Array, "h d"], size: int, turn: Array) -> Float[Array, "size d"]:
    return hints[(turn * size + jnp.arange(size)) % len(hints)]


def screen(
    h: Influence, domain: Domain, leads: Leads, key: PRNGKeyArray, turn: Array, number: Array
) -> Minima:
    """h at the known points and at fresh ones. Round `number` 1 keeps the lowest of many passes.

    Further passes try the hints that remain, since nothing else would find a cusp at one.
    """
    starts, deep = len(leads.previous), number == 1
    h = h.abridged(deep | (leads.costly & (number == 0)))  # Later rounds always see h itself.
    atoms = atoms_in_turn(leads, starts, turn)
    known = jnp.concatenate([atoms, leads.previous])
    if domain.dim > 2:
        # There a screen is too sparse to outline the wells, and the atoms would take every start.
        known = jnp.concatenate([atoms[:2], leads.previous[: starts // 4]])

    spread, near, hinted = _fresh_counts(leads)
    size, dim = len(known) + spread + 2 * near + hinted, domain.dim
    mixed = jnp.where(deep, min(24, max(2, (1280 if leads.costly else 6144) // size)), 1)
    hints = 0 if leads.hints is None or h.is_sampled else len(leads.hints)
    due = jnp.where(leads.jagged, hints, deep * min(hints, _HINTS_ALWAYS_TRIED))
    extra = -(-jnp.maximum(due - mixed * hinted, 0) // size)

    def one_pass(index: Array, lowest: Minima) -> Minima:
        fresh = _fresh_points(domain, leads, jax.random.fold_in(key, index), turn + index)
        points = jnp.concatenate([known, fresh])
        if leads.hints is not None and hints > hinted:
            rows = (turn + mixed) * hinted + (index - mixed) * size + jnp.arange(size)
            points = jnp.where(index < mixed, points, leads.hints[rows % hints])
        points = domain.retract(points)
        return lowest.lowered(points, h(points))

    empty = Minima(jnp.zeros((size, dim)), jnp.full(size, jnp.inf), jnp.array(False))
    return jax.lax.fori_loop(0, mixed + extra, one_pass, empty)


def between_neighbours(
    h: Influence, domain: Domain, leads: Leads, turn: Array
) -> Float[Array, "b d"]:
    """The lowest of the points about midway from this turn's atoms to their nearest neighbours.

    In many dimensions the last wells to be filled lie there, in basins that other starts miss.
    """
    starts, dim = leads.previous.shape
    origins = atoms_in_turn(leads, starts, turn)
    scaled = ((x - leads.atoms[0]) / domain.unit for x in (origins, leads.atoms))
    live = jnp.arange(len(leads.atoms)) < leads.live_count
    closeness = jnp.where(live, -squared_distances(*scaled), -jnp.inf).astype(jnp.float32)
    neighbours = leads.atoms[jax.lax.top_k(closeness, 1 + NEIGHBOURS)[1][:, 1:].T]
    # Short of halfway, so that each pair gives two different starts.
    points = jax.vmap(domain.retract)(origins + 0.45 * (neighbours - origins))
    values = nan_to_inf(jax.lax.map(h, points))
    return points.reshape(-1, dim)[jnp.argsort(values.ravel())[:starts]]


def exhaust(h: Influence, points: Float[Array, "m d"], keep: int) -> Minima:
    """h at every point of a finite domain, keeping the lowest of each of `keep` stretches."""
    values = jax.lax.map(
        h, jnp.resize(points, (-(-len(points) // 4096), min(len(points), 4096), points.shape[1]))
    )
    values = values.ravel()[: len(points)]
    length = -(-len(points) // keep)
    stretches = jnp.resize(nan_to_inf(values), (keep, length))
    rows = (length * jnp.arange(keep) + stretches.argmin(axis=1)) % len(points)
    return Minima(points[rows], stretches.min(axis=1), jnp.isnan(values).any())


def choose_starts(
    screened: Minima, unit: Float[Array, " d"], starts: int
) -> tuple[Int[Array, " b"], Float[Array, " b"]]:
    """The rows to descend from, lowest first, and the distance from each to its neighbour.

    A point is favoured for being low, and for having many neighbours nearer than any lower point.
    The second finds one start in every well, however many points lie in the deepest.
    """
    values, index = screened.values, jnp.arange(len(screened.values))
    scaled = (screened.points - screened.points[0]) / unit
    distances = squared_distances(scaled, scaled)
    earlier = index < index[:, None]
    # A tie counts against both points, so that a plateau does not look like many wells.
    rivals = jnp.where(distances > 0, values <= values[:, None], earlier)
    nearest_rival = jnp.min(jnp.where(rivals, distances, jnp.inf), axis=1)
    isolation = jnp.sum(
        (distances < nearest_rival[:, None]) & (distances > 0), axis=1, dtype=jnp.int32
    )
    rank = jnp.sum(
        (values < values[:, None]) | ((values == values[:, None]) & earlier),
        axis=1,
        dtype=jnp.int32,
    )
    cost = (rank + len(index) / 8) / (1 + jnp.minimum(isolation, 8)) ** 2
    cost = jnp.where(rank == 0, -1, jnp.where(nearest_rival == 0, jnp.inf, cost))
    rows = jax.lax.top_k(-cost.astype(jnp.float32), starts)[1]
    around = squared_distances(scaled[rows], scaled)
    return rows, jnp.sqrt(jnp.min(jnp.where(around > 0, around, 1), axis=1))
