"""Starts that differ from an atom in one coordinate.

The wells of a design in d factors lie near a lattice of 3^d points or more, mostly on faces of the
domain. No screen covers those, but the atoms show the lattice's levels.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._domains import Domain
from .._functionals import Influence
from .._numerics.distances import nearest
from .._numerics.precision import nan_to_inf
from .._numerics.sequences import Seed, low_discrepancy
from .._numerics.switch import XpScalar, needed, xp

_LEVELS = 5
"""The values that a coordinate may be exchanged for. A quartic's design has that many."""
_MOST_AXES = 12
"""Along which one atom is moved. Beyond that, each atom takes its own run of the axes."""
_SAME_WELL = 0.25
"""Of the atoms' spacing. Points that are nearer to each other are taken to be in one well."""
_KEPT_PER_ATOM = 8
"""Of the lowest points, before thinning, since several atoms lead to each vacant well."""
_STARTS_PER_ATOM = 2
"""Near a degenerate optimum, more wells than there are atoms may be almost level with them."""
_RIVALS = 8
"""A point is dropped if one of this many nearest to it is lower and in the same well."""


def has_levels(atoms: Float[Array, "n d"], live: Bool[Array, " n"]) -> XpScalar:
    """Whether most of the atoms' coordinates are ties at the ends of their range."""
    atoms = xp.where(live[:, None], atoms, atoms[0])
    at_an_end = live[:, None] & ((atoms == atoms.min(axis=0)) | (atoms == atoms.max(axis=0)))
    return at_an_end.sum(axis=0).mean() > 2 + live.sum() / 2


def exchanged(
    h: Influence,
    domain: Domain,
    atoms: Float[Array, "n d"],
    live: Bool[Array, " n"],
    spacing: Float[Array, " n"],
    seed: Seed,
) -> tuple[Float[Array, "m d"], Bool[Array, " m"]]:
    """The lowest such points, and which of them have a well to themselves."""
    atoms, reach = xp.where(live[:, None], atoms, atoms[0]), (_SAME_WELL * spacing) ** 2
    points, is_new = _moves(domain, atoms, reach, seed)
    is_new = (is_new & live[:, None, None]).ravel()
    points, is_new = points[needed(is_new)], is_new[needed(is_new)]
    scaled, occupied = (domain.embedded(x, atoms[0]) for x in (points, atoms))
    closest = nearest(scaled, occupied, 1)[:, 0]
    vacant = ((scaled - occupied[closest]) ** 2).sum(axis=1) > reach[closest]
    values = xp.where(is_new & vacant, nan_to_inf(h(points)), np.inf)

    kept = xp.argsort(values)[: _KEPT_PER_ATOM * len(atoms)]
    scaled = scaled[kept]
    rivals = nearest(scaled, scaled, min(_RIVALS, len(scaled)))
    beside = ((scaled[rivals] - scaled[:, None]) ** 2).sum(axis=2) <= reach[closest[kept], None]
    repeats = (beside & (rivals < xp.arange(len(kept))[:, None])).any(axis=1)
    values = xp.where(repeats, np.inf, values[kept])
    rows = xp.argsort(values)[: _STARTS_PER_ATOM * len(atoms)]
    return points[kept[rows]], values[rows] < np.inf


def _moves(
    domain: Domain, atoms: Float[Array, "n d"], reach: Float[Array, " n"], seed: Seed
) -> tuple[Float[Array, "m d"], Bool[Array, "n axes levels"]]:
    """For each atom, axis and level: the point, and whether it is clear of the level below."""
    (n, dim), low, high = atoms.shape, atoms.min(axis=0), atoms.max(axis=0)
    targets = low + np.linspace(0, 1, _LEVELS)[:, None] * (high - low)
    levels = atoms[abs(atoms[:, None] - targets).argmin(axis=0), np.arange(dim)]
    rises = xp.diff(levels / domain.unit, axis=0, prepend=-np.inf).T
    first_axes = (low_discrepancy(seed, n, 1) * dim).astype(int)
    axes = (first_axes + np.arange(min(dim, _MOST_AXES))) % dim
    points = xp.where(axes[:, :, None, None] == np.arange(dim), levels, atoms[:, None, None])
    return domain.retract(points.reshape(-1, dim)), rises[axes] ** 2 > reach[:, None, None]
