"""What a search finds."""

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._domains.descent import Minima
from .._numerics.distances import has_earlier_within, two_least_squares
from .._numerics.precision import eps
from .._numerics.switch import padded, xp

_SAME_WELL = 1e-3
"""A repeat is nearer to a lower minimum than this, in squared distance, beside any atom."""
_ON_AN_ATOM = 1e3
"""The same for repeats on an atom, beside the next atom, in rounding errors."""


def joined(*parts: Minima) -> Minima:
    return Minima(*map(xp.concatenate, zip(*parts, strict=True)))


def distinct(found: Minima, atoms: Float[Array, "n d"], domain: Domain, count: int) -> Minima:
    """The lowest `count`, in order and without repeats."""
    order = xp.argsort(found.values, stable=True)[: 2 * count]
    points, values = found.points[order], found.values[order]
    scaled, atoms = domain.embedded(points, atoms[0]), domain.embedded(atoms, atoms[0])
    closest, second = two_least_squares(scaled, atoms).T[..., None]
    second = xp.minimum(second, 1)
    reach = _SAME_WELL * closest + _ON_AN_ATOM * eps() * second
    values = xp.where(has_earlier_within(scaled, reach), np.inf, values)
    order = xp.argsort(values, stable=True)
    return Minima(padded(points[order], count), padded(values[order], count, np.inf))
