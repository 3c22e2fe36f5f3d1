"""Which way an atom can move, learnt from the domain's projection and from h."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ..._domains import Domain
from ..._domains.custom import tangent_step
from ..._functionals import Atoms
from ..._functionals.row_layout import SMALLEST_SUBSAMPLE
from ..._numerics.precision import difference_step, eps, tiny
from ..._numerics.switch import XpArray, XpScalar, select, while_loop, xp
from .subproblem import Iterate, Subproblem

_CLEAR_OF_ROUNDING = 16
"""Far from the origin, a push must be this many rounding errors long to move an atom at all."""
_CLEAR_OF_THE_STEP = 4
"""Where the projection's derivative is a difference, a free atom is pushed this many steps."""
_ON_A_FACE = 64
"""In rounding errors. An atom that is further inside is free, since its well may be that narrow."""
_LEAST_JUMP = 1e-6
"""Of the size of h. A smaller rise is no reason to hold an atom still."""
_HALVINGS = 16
"""A rise that survives this many halvings of its interval is a jump. A smooth one would shrink."""


def along_faces(
    domain: Domain, atoms: Atoms, slope: Float[Array, "n d"], movable: Bool[Array, "n d"]
) -> tuple[Callable[[XpArray], XpArray], Float[Array, " n"]]:
    """The derivative P of the projection at x − α∇h, just off the domain, and each atom's α.

    P removes the directions that a face blocks, and (P − P²)/α is the curvature that a curved face
    adds to h. Everything is in coordinates scaled by the domain's unit.
    """
    unit, steepness = domain.unit, xp.maximum(abs(slope).max(axis=1), tiny())
    rounding = _CLEAR_OF_ROUNDING * eps() * (abs(atoms) / unit).max(axis=1)
    least = (_ON_A_FACE * eps() + rounding) / steepness
    nudged = atoms - least[:, None] * slope * unit
    is_free = (domain.retract(nudged) == nudged).all(axis=1)
    # A difference must not straddle the face, and must be short beside the push.
    step = tangent_step(domain)
    inward, outward = _CLEAR_OF_THE_STEP * step / steepness, (eps() + step) ** 0.5 + rounding
    rate = xp.where(is_free, least + inward, outward / steepness)
    pushed = atoms - rate[:, None] * slope * unit

    def restrict(directions: Float[Array, "... n d"]) -> Float[Array, "... n d"]:
        restricted = domain.tangent(pushed, directions * unit) / unit
        return xp.where(xp.isfinite(restricted), restricted, directions) * movable

    return restrict, rate


class _Bracket(NamedTuple):
    """The interval of each atom's way downhill over which h rises the most."""

    halvings: XpScalar
    near: Float[Array, " n"]
    """How far from the atom the interval begins, in units of the domain."""
    h_near: Float[Array, " n"]
    h_far: Float[Array, " n"]
    least: Float[Array, " n"]
    """The smallest rise that counts as a jump."""
    may_jump: Bool[Array, " n"]


def pinned_at_jumps(sub: Subproblem, at: Iterate) -> tuple[Subproblem, Iterate]:
    """Hold still each atom whose slope leads into a jump of h, as at an indicator's edge.

    The wall of a narrow well looks the same from afar, but its rise shrinks with the interval.
    """
    domain, slope = sub.domain, at.gradient.slope * sub.domain.unit
    downhill = -slope / xp.maximum(abs(slope).max(axis=1, keepdims=True), tiny()) * domain.unit
    here, h = sub.derivatives.head(SMALLEST_SUBSAMPLE).influence(at.atoms, at.weights)

    def halved(now: _Bracket) -> _Bracket:
        middle = now.near + difference_step() * 0.5**now.halvings
        value = h(domain.retract(at.atoms + middle[:, None] * downhill))
        beyond = (now.halvings > 0) & (now.h_far - value > value - now.h_near)
        near, h_near, h_far = select(
            beyond, (middle, value, now.h_far), (now.near, now.h_near, value)
        )
        least = xp.where(now.halvings > 0, now.least, xp.fmax(now.least, (h_far - h_near) / 2))
        may_jump = now.may_jump & (h_far - h_near >= least)
        return _Bracket(now.halvings + 1, near, h_near, h_far, least, may_jump)

    zero = xp.zeros(len(at.weights))
    least = zero + _LEAST_JUMP * sub.h_size + sub.value_noise
    first = _Bracket(0, zero, here.h, here.h, least, sub.live)
    last = while_loop(lambda now: now.may_jump.any() & (now.halvings <= _HALVINGS), halved, first)
    sub = sub._replace(movable=sub.movable & ~last.may_jump[:, None])
    return sub, sub.iterate(*at)
