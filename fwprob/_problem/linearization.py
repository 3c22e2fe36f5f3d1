"""J and its influence function at one measure, as users see them."""

from collections.abc import Callable

import jax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Scalar

from .._domains import View
from .._functionals import Atoms, Derivatives, Functional, Weights
from .._functionals.base import negligible_weight
from .._functionals.sharding import own_mesh
from .._inputs import UserArray, on_device
from .._inputs.working_precision import for_the_caller, working_precision
from .._measure import Measure
from .._numerics.switch import XpScalar, xp
from .mass import of_shares, uncentred

WithSlope = Callable[[Atoms], tuple[Float[Array, " m"], Float[Array, "m d"]]]


def centred(functional: Functional, mu: Measure) -> tuple[XpScalar, WithSlope]:
    at, h = Derivatives(functional).influence(mu.atoms, mu.weights)
    return at.value, h.with_slope


class InAddedMass:
    """g, the derivative of J as mass is added at a point. It is used as an `Influence` is."""

    def __init__(self, functional: Functional, atoms: Atoms, weights: Weights):
        self._total = 2 * (weights.sum() + (weights.sum() == 0))
        halves = xp.maximum(weights / self._total, negligible_weight())
        at, self._h = Derivatives(of_shares(functional, self._total)).influence(atoms, halves)
        self.value, self._level, self.trace = at.value, uncentred(at, halves)[1], self._h.trace

    def __call__(self, points: Atoms) -> Float[Array, " m"]:
        return (self._h(points) + self._level) / self._total

    def with_slope(self, points: Atoms) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        values, slopes = self._h.with_slope(points)
        return (values + self._level) / self._total, slopes / self._total


def in_added_mass(functional: Functional, mu: Measure) -> tuple[XpScalar, WithSlope]:
    g = InAddedMass(functional, mu.atoms, mu.weights)
    return g.value, g.with_slope


def at_users_points(
    h: WithSlope, view: View, points: UserArray
) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
    """h, and ∇h in the form of the points."""
    values, slopes = h(view.probes("points", points))
    return on_device(values), jax.tree.map(on_device, view.point(slopes))


class Linearization:
    """A problem's objective to first order about one measure.

    Attributes:
        value: J at the measure.
    """

    def __init__(
        self,
        value: Scalar,
        h: WithSlope,
        view: View,
        objective: object,
        dtype: DTypeLike,
    ):
        self.value = value
        self._h, self._view, self._objective, self._dtype = h, view, objective, dtype

    def influence(self, points: UserArray) -> Float[Array, " m"]:
        """h at points of shape (m, d), or (m,) for d = 1."""
        return self._with_slope(points)[0]

    def slope(self, points: UserArray) -> Float[Array, "m d"]:
        """∇h at those points."""
        return self._with_slope(points)[1]

    def _with_slope(self, points: UserArray) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        with working_precision(self._dtype), own_mesh(self._objective):
            found = at_users_points(self._h, self._view, points)
        return for_the_caller(found)
