"""A problem in shares of a total, whose rest lies on a *void*: a point where mass changes nothing.

Atoms gain a last coordinate that is 1, or 0 at the void. No further kernel is needed.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float

from .._domains import Domain, Points, Product
from .._functionals import Atoms, Curvature, Derivatives, Functional, Gradient, Weights
from .._functionals.base import negligible_weight
from .._numerics.precision import eps
from .._numerics.switch import XpScalar, xp
from .._problem import Rows
from .._problem.mass import of_shares, uncentred
from .._state import StandIn

_VAST = -0.75
"""A power of the rounding error. A Hessian errs by its inverse, and empty slots stay negligible."""


class _WithVoid(Product):
    """Users never see its points, so its first factor may have names although the last has none."""

    def __init__(self, domain: Domain):
        super().__init__(domain, Points([0.0, 1.0]).frozen())


def with_void(domain: Domain) -> Domain:
    return _WithVoid(domain)


def as_real(points: Atoms) -> Atoms:
    return xp.column_stack([points, xp.ones(len(points))])


class VoidStandIn(StandIn):
    @property
    def objective(self) -> Derivatives:
        return WithVoid(self.functional)

    def with_multipliers(self, multipliers: Float[Array, " m"]) -> Derivatives:
        return WithVoid(StandIn(*self).with_multipliers(multipliers).functional)

    def rows(self, atoms: Atoms, weights: Weights) -> tuple[Rows, Rows]:
        is_real, halves = atoms[:, -1] > 0, weights * atoms[:, -1] / 2
        doubled = StandIn(*self).of_shares(np.float64(2))
        cases, rows = doubled.rows(atoms[:, :-1], xp.maximum(halves, negligible_weight()))

        def voided(rows: Rows, is_centred: Bool[np.ndarray, " m"] | bool) -> Rows:
            level = xp.where(halves > 0, rows.columns, 0) @ halves / (1 - halves.sum())
            level = xp.where(is_centred, level, 0)[:, None]
            slopes = xp.pad(rows.slopes * is_real[:, None] / 2, ((0, 0), (0, 0), (0, 1)))
            columns = xp.where(is_real, (rows.columns + level) / 2, 0) - level
            return rows._replace(columns=columns, slopes=slopes)

        return voided(cases, True), voided(rows, ~self.constraints.is_moment)


class WithVoid(Derivatives):
    def __init__(self, functional: Functional):
        super().__init__(functional)
        self._doubled = Derivatives(of_shares(functional, np.float64(2)))

    @property
    def can_hold(self) -> bool:
        return False

    def head(self, rows: int) -> "WithVoid":
        return WithVoid(self.functional.head(rows))

    def affords_curvature(self, n: int, d: int, move: bool) -> bool:
        return super().affords_curvature(n, d - 1, move)

    def uncentred(self, atoms: Atoms, shares: Weights) -> tuple[Gradient, XpScalar]:
        """With total · g in place of h; and ∫ g dν."""
        halves = xp.maximum(shares / 2, negligible_weight())
        return uncentred(self._doubled.gradient(atoms, halves), shares / 2)

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        return _centred(*self.uncentred(atoms[:, :-1], weights * atoms[:, -1]), atoms[:, -1] > 0)

    def influence(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, atoms: Atoms, weights: Weights
    ) -> tuple[Gradient, Callable[[Atoms], Float[Array, " m"]]]:
        halves = weights * atoms[:, -1] / 2
        at, h = self._doubled.influence(atoms[:, :-1], xp.maximum(halves, negligible_weight()))
        at, level = uncentred(at, halves)

        def at_points(points: Atoms) -> Float[Array, " m"]:
            return xp.where(points[:, -1] > 0, (h(points[:, :-1]) + level) / 2, 0) - level

        return _centred(at, level, atoms[:, -1] > 0), at_points

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        """The kernel's is for moving mass from the measure to an atom. In shares of a vast total,
        next to nothing is taken from the measure."""
        points, is_real = atoms[:, :-1], live & (atoms[:, -1] > 0)
        (n, d), vast = points.shape, eps() ** _VAST
        shares = xp.maximum(weights * atoms[:, -1] / vast, negligible_weight())
        derivatives = Derivatives(of_shares(self.functional, np.float64(vast)))
        interaction, local = derivatives.curvature(points, shares, is_real, move)
        whole = interaction / vast**2
        if local is None:
            return Curvature(whole * xp.outer(is_real, is_real), None)
        # Each atom's dipole gains a last entry, for the coordinate that never moves.
        places = np.append(np.arange(n), n + np.arange(n * d).reshape(n, d)[:, [*range(d), 0]])
        counts = xp.append(is_real, is_real[:, None] & (np.arange(d + 1) < d))
        local = xp.pad(local * is_real[:, None, None] / vast, ((0, 0), (0, 1), (0, 1)))
        return Curvature(whole[places][:, places] * xp.outer(counts, counts), local)


def _centred(at: Gradient, level: XpScalar, is_real: Bool[Array, " n"]) -> Gradient:
    slope = xp.pad(xp.where(is_real[:, None], at.slope, 0), ((0, 0), (0, 1)))
    return Gradient(at.value, xp.where(is_real, at.h, 0) - level, slope)
