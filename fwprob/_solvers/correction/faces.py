"""Which way an atom can move, learnt from the domain's projection and from h."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._domains import Domain
from ..._functionals import Atoms
from ..._functionals.row_layout import SMALLEST_SUBSAMPLE
from ..._numerics.precision import difference_step, eps, tiny
from ..._numerics.switch import xp
from .subproblem import Iterate, Subproblem

_CLEAR_OF_ROUNDING = 16
"""Far from the origin, a push must be this many rounding errors long to move an atom at all."""
_JUMP, _LEAST_JUMP = 10, 1e-6
"""A rise is a jump if it is the first times the next one, and over the second of the size of h."""


def along_faces(
    domain: Domain, atoms: Atoms, slope: Float[Array, "n d"], movable: Bool[Array, "n d"]
) -> tuple[Callable[[Any], Any], Float[Array, " n"]]:
    """The derivative P of the projection at x − α∇h, just off the domain, and each atom's α.

    P removes the directions that a face blocks, and (P − P²)/α is the curvature that a curved face
    adds to h. Everything is in coordinates scaled by the domain's unit.
    """
    unit = domain._unit
    reach = eps() ** 0.5 + _CLEAR_OF_ROUNDING * eps() * (abs(atoms) / unit).max(axis=1)
    rate = reach / xp.maximum(abs(slope).max(axis=1), tiny())
    pushed = atoms - rate[:, None] * slope * unit

    def restrict(directions: Float[Array, "... n d"]) -> Float[Array, "... n d"]:
        restricted = domain._tangent(pushed, directions * unit) / unit
        return xp.where(xp.isfinite(restricted), restricted, directions) * movable

    return restrict, rate


def pinned_at_jumps(sub: Subproblem, at: Iterate) -> tuple[Subproblem, Iterate]:
    """Hold still each atom whose slope leads into a jump of h, as at an indicator's edge."""
    domain, slope = sub.domain, at.gradient.slope * sub.domain._unit
    downhill = -slope / xp.maximum(abs(slope).max(axis=1, keepdims=True), tiny())
    lengths = difference_step() * np.arange(3)[:, None, None]
    points = domain._retract((at.atoms + lengths * downhill * domain._unit).reshape(-1, domain.dim))
    _, h = sub.derivatives.head(SMALLEST_SUBSAMPLE).influence(at.atoms, at.weights)
    here, near, far = h(points).reshape(3, -1)
    jumps = near - here > _JUMP * abs(far - near) + _LEAST_JUMP * sub.h_size + sub.value_noise
    sub = sub._replace(movable=sub.movable & ~jumps[:, None])
    return sub, sub.iterate(*at)
