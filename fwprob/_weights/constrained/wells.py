"""What h shows around the atoms before they slide: which share a well, and which sit on a kink."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._domains import Domain
from ..._functionals import Atoms, Influence, Weights
from ..._gap.kinks import SecondDifferences, around
from ..._numerics.distances import nearest_heavier
from ..._numerics.precision import eps
from ..._numerics.sequences import FIXED_SEED, low_discrepancy
from ..._numerics.switch import xp
from ..correction.merge import last_hosts

_NEARBY_POWER = 0.36
"""A power of the rounding error. The search puts an atom nearer than that to its kink."""
_CLEAR_OF_ROUNDING = 64
"""Far from the origin, a nudge must be this many rounding errors long to move an atom reliably."""


class Wells(NamedTuple):
    hosts: Int[Array, " n"]
    """The heaviest atom of each one's well."""
    can_slide: Bool[Array, " n"]
    reach: Float[Array, " n"]
    """A length for each atom, in units of the domain, which may be far wider than the measure."""


def wells_of(
    h: Influence, domain: Domain, atoms: Atoms, weights: Weights, noise: Float[Array, " n"] | float
) -> Wells:
    """`noise` is the rounding error of h at each atom."""
    (n, d), unit, index = atoms.shape, domain.unit, xp.arange(len(weights))
    scaled = domain.embedded(atoms, domain.barycentre(atoms, weights))
    apart = xp.sqrt((scaled**2).sum(axis=1))
    reach = apart + weights @ apart
    reach = xp.where(reach > eps(), reach, 1)

    neighbour = nearest_heavier(scaled, weights)
    direction = (1 + low_discrepancy(FIXED_SEED, n, d)) * domain.continuous
    nearby = eps() ** _NEARBY_POWER * reach[:, None] * unit
    nudge = direction * (nearby + _CLEAR_OF_ROUNDING * eps() * abs(atoms))
    halfway = atoms + domain.displacement(atoms, atoms[neighbour]) / 2
    points = xp.concatenate([atoms, halfway, *around(atoms, nudge)])
    values = h(domain.retract(points)).reshape(6, n)
    (own, middle), differences = values[:2], SecondDifferences.of(values[0], values[2:])

    # A face turns the path, which makes a kink of its own. So each side must be smooth instead.
    is_kept = (domain.retract(points[2 * n :]) == points[2 * n :]) | domain.periodic
    inside = is_kept.reshape(4, n, d).all(axis=(0, 2))
    is_smooth = ~(inside & differences.show_kink(noise))
    dips = middle < xp.minimum(own, own[neighbour]) - noise
    squares = ((scaled - scaled[neighbour]) ** 2).sum(axis=1)
    touches = squares < eps() ** (2 * _NEARBY_POWER) * reach**2
    same_level = (atoms == atoms[neighbour]) | domain.continuous
    shares_well = (dips | touches) & is_smooth & is_smooth[neighbour] & same_level.all(axis=1)
    hosts = last_hosts(xp.where(shares_well & (weights > 0), neighbour, index))
    # A concave kink is the atom's own, as in an energy, and moves with it.
    return Wells(hosts, is_smooth | (differences.near < 0), reach)
