"""Lengths for the axes in which the wells of h are about round."""

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._domains.stretched import Stretched
from .._functionals import Influence
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.switch import XpScalar, xp

_WELLS = 7
"""The curvature is measured at this many atoms, and the median is taken."""
_MOST_AXES = 256
"""Each axis needs its own probes, so with more than this the lengths are left alone."""
_STEP_POWER = 0.6
"""A probe's step, in sizes of the domain, is the rounding error to this power."""
_CLEAR_OF_ROUNDING = 64
"""A probe's step is lengthened by this many rounding errors of its coordinate."""
_ROUND_ENOUGH = 3
"""A ratio of lengths that slows no descent much, and may be the measurement's own noise."""


def fitted_to_wells(
    h: Influence, domain: Domain, atoms: Float[Array, "n d"], count: XpScalar, h_size: XpScalar
) -> Domain:
    """One outlier can stretch a box along one axis, so that in its units each well is a ravine.

    The first `count` atoms hold the mass. No axis gets shorter, so a move can still cross the box.
    """
    axes, unit = np.flatnonzero(domain.separable), domain.unit
    if not 1 < len(axes) <= _MOST_AXES:
        return domain
    atoms = atoms[(2 * xp.arange(_WELLS) + 1) * count // (2 * _WELLS)]
    along = (np.arange(domain.dim) == axes[:, None])[:, None]
    steps = (eps() ** _STEP_POWER * unit + _CLEAR_OF_ROUNDING * eps() * abs(atoms)) * along
    forth, back = (domain.retract((atoms + s).reshape(-1, domain.dim)) for s in (steps, -steps))
    moved = xp.where(forth == (atoms + steps).reshape(forth.shape), forth, back)
    moves = domain.displacement(atoms, moved.reshape(steps.shape))
    halfway = (atoms + moves / 2).reshape(moved.shape)
    points = xp.concatenate([atoms, halfway, moved])
    slopes = unit * h.with_slope(points)[1].reshape(-1, *atoms.shape)
    middle, end = slopes[1:].reshape(2, *steps.shape)
    # A kink would pass for a vast curvature, but it lies in only one half of the move.
    change = 2 * xp.minimum(abs(middle - slopes[0]), abs(end - middle))
    curvatures = (finite_or_zero(change * unit / abs(moves)) * along).sum(axis=0)
    curvatures = (curvatures + finite_or_zero(abs(slopes[0])) + h_size + tiny()) * domain.separable
    ratios = xp.sort(curvatures / curvatures.max(axis=1, keepdims=True), axis=0)[_WELLS // 2]
    stretch = xp.maximum(xp.sqrt(ratios.max() / ratios) / _ROUND_ENOUGH, 1)
    return Stretched(domain, unit * xp.where(domain.separable & xp.isfinite(stretch), stretch, 1))
