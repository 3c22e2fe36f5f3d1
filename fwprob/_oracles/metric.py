"""Lengths for the axes in which the wells of h are about round."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._domains.stretched import Stretched
from .._functionals import Influence
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.switch import xp

_WELLS, _MOST_AXES = 7, 256
"""The curvature is measured at that many atoms, along each axis, unless those are too many."""
_SHORT_STEP, _CLEAR_OF_ROUNDING = 0.6, 64
"""A power and a multiple of the rounding error."""
_ROUND_ENOUGH = 3
"""A ratio of lengths that slows no descent much, and may be the measurement's own noise."""


def fitted_to_wells(
    h: Influence, domain: Domain, atoms: Float[Array, "n d"], count: Any, h_size: Any
) -> Domain:
    """One outlier can stretch a box along one axis, so that in its units each well is a ravine.

    The first `count` atoms hold the mass. No axis gets shorter, so a move can still cross the box.
    """
    axes, unit = np.flatnonzero(domain._separable), domain._unit
    if not 1 < len(axes) <= _MOST_AXES:
        return domain
    atoms = atoms[(2 * xp.arange(_WELLS) + 1) * count // (2 * _WELLS)]
    along = (np.arange(domain.dim) == axes[:, None])[:, None]
    steps = (eps() ** _SHORT_STEP * unit + _CLEAR_OF_ROUNDING * eps() * abs(atoms)) * along
    forth, back = (domain._retract((atoms + s).reshape(-1, domain.dim)) for s in (steps, -steps))
    moved = xp.where(forth == (atoms + steps).reshape(forth.shape), forth, back)
    moves = moved.reshape(steps.shape) - atoms
    halfway = (atoms + moves / 2).reshape(moved.shape)
    points = xp.concatenate([atoms, halfway, moved])
    slopes = unit * h.with_slope(points)[1].reshape(-1, *atoms.shape)
    middle, end = slopes[1:].reshape(2, *steps.shape)
    # A kink would pass for a vast curvature, but it lies in only one half of the move.
    change = 2 * xp.minimum(abs(middle - slopes[0]), abs(end - middle))
    bends = (finite_or_zero(change * unit / abs(moves)) * along).sum(axis=0)
    bends = (bends + finite_or_zero(abs(slopes[0])) + h_size + tiny()) * domain._separable
    ratios = xp.sort(bends / bends.max(axis=1, keepdims=True), axis=0)[_WELLS // 2]
    stretch = xp.maximum(xp.sqrt(ratios.max() / ratios) / _ROUND_ENOUGH, 1)
    return Stretched(domain, unit * xp.where(domain._separable & xp.isfinite(stretch), stretch, 1))
