"""What h shows around the atoms before they slide: which share a well, and which sit on a kink."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._domains import Domain
from ..._functionals import Atoms, Influence, Weights
from ..._numerics.distances import nearest_heavier
from ..._numerics.precision import eps
from ..._numerics.sequences import FIXED_SEED, low_discrepancy
from ..._numerics.switch import xp
from ..correction.merge import last_hosts

_NEARBY, _CLEAR_OF_ROUNDING = 0.36, 64
"""A power and a multiple of the rounding error. The search puts an atom nearer to its kink."""
_FURTHER = 8
"""A smooth h's second difference grows with the square of this ratio, and a kink's only with it."""


class Wells(NamedTuple):
    hosts: Int[Array, " n"]
    """The heaviest atom of each one's well."""
    can_slide: Bool[Array, " n"]
    reach: Float[Array, " n"]
    """A length for each atom, in units of the domain, which may be far wider than the measure."""


def wells_of(h: Influence, domain: Domain, atoms: Atoms, weights: Weights, noise: Any) -> Wells:
    """`noise` is the rounding error of h at each atom."""
    (n, d), unit, index = atoms.shape, domain._unit, xp.arange(len(weights))
    scaled = (atoms - weights @ atoms) / unit
    apart = xp.sqrt((scaled**2).sum(axis=1))
    reach = apart + weights @ apart
    reach = xp.where(reach > eps(), reach, 1)

    neighbour = nearest_heavier(scaled, weights)
    way = (1 + low_discrepancy(FIXED_SEED, n, d)) * domain._continuous
    nudge = way * (
        eps() ** _NEARBY * reach[:, None] * unit + _CLEAR_OF_ROUNDING * eps() * abs(atoms)
    )
    shifts = np.array([-_FURTHER, -1, 1, _FURTHER])[:, None, None] * nudge
    points = xp.concatenate([atoms, (atoms + atoms[neighbour]) / 2, *(atoms + shifts)])
    own, middle, *around = h(domain._retract(points)).reshape(6, n)

    near, far = around[1] + around[2] - 2 * own, around[0] + around[3] - 2 * own
    # A face bends the path, which makes a kink of its own. So each side must be smooth instead.
    inside = (domain._retract(points[2 * n :]) == points[2 * n :]).reshape(4, n, d).all(axis=(0, 2))
    is_smooth = ~inside | (abs(near) <= 4 * noise + abs(far) / _FURTHER**1.5)
    dips = middle < xp.minimum(own, own[neighbour]) - noise
    touches = ((scaled - scaled[neighbour]) ** 2).sum(axis=1) < eps() ** (2 * _NEARBY) * reach**2
    level = (atoms == atoms[neighbour]) | domain._continuous
    shares = (dips | touches) & is_smooth & is_smooth[neighbour] & level.all(axis=1)
    hosts = last_hosts(xp.where(shares & (weights > 0), neighbour, index))
    # A concave kink is the atom's own, as in an energy, and moves with it.
    return Wells(hosts, is_smooth | (near < 0), reach)
