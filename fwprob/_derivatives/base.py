"""The derivatives of an objective, as the search and the solvers see them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from .._compile import compiled

Atoms = Float[Array, "n d"]
Weights = Float[Array, " n"]


def negligible_weight(array: Array) -> float:
    """The weight of probes and empty slots: far below rounding, with a square that is not zero.

    At exactly zero, `log(w)` has a NaN derivative and `logsumexp(b=w)` a silently wrong one.
    """
    return 1e-100 if array.dtype == jnp.float64 else 1e-16


def occupied(weights: Weights) -> Weights:
    return jnp.maximum(weights, negligible_weight(weights))


class Gradient(NamedTuple):
    """J, and h and ∇h at the atoms."""

    value: Scalar
    h: Float[Array, " n"]
    slope: Float[Array, "n d"]


class Curvature(NamedTuple):
    """Second derivatives of J.

    `interaction` is the Hessian in the n weights, followed (if the atoms move) by the n·d dipoles
    wᵢ δxᵢ. It is positive semidefinite for a convex J. `local` is ∇²h at each atom. Moving atom i
    costs ½ wᵢ δxᵢᵀ localᵢ δxᵢ on top of the interaction.
    """

    interaction: Float[Array, "m m"]
    local: Float[Array, "n d d"] | None


class Traits(NamedTuple):
    joint_limit: int
    """The most variables for which the Hessian in weights and atoms is worth forming."""
    weights_limit: int
    """The most atoms for which the Hessian in the weights is."""
    uses_probes: bool


class Influence(eqx.Module):
    """The influence function h of an objective at one measure."""

    @abc.abstractmethod
    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]: ...

    @property
    def is_sampled(self) -> bool:
        return False

    def abridged(self, when: Bool[Array, ""]) -> "Influence":
        """`when` true, a cheap stand-in that shows any deep well."""
        return self

    def sharpest(self, hints: Float[Array, "rows d"], count: int) -> Float[Array, "count d"]:
        """Of one hint for each row of the data, those most likely to lie in a narrow well."""
        return hints[:count]

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        """h and ∇h at each point."""
        values, pull_back = jax.vjp(self.__call__, points)
        return values, pull_back(jnp.ones_like(values))[0]


@compiled
def evaluate_influence(h: Influence, points: Any) -> Float[Array, " m"]:
    return h(points)


class Derivatives(eqx.Module):
    """An objective with its arguments bound. Weights may be zero throughout."""

    fingerprint: bytes = eqx.field(static=True, default=b"", kw_only=True)
    """Of the values that the objective closes over. Compiled code is reused only if it matches."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...

    def abridged(self) -> "Derivatives":
        """A cheap stand-in with the same sizes and rounding errors."""
        return self

    @abc.abstractmethod
    def value(self, atoms: Atoms, weights: Weights) -> Scalar: ...

    @abc.abstractmethod
    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient: ...

    @abc.abstractmethod
    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, Influence]:
        """J and h. A sound h does not change when probes are `probe_factor` times heavier."""

    @abc.abstractmethod
    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        """Only the entries of `live` atoms are meaningful."""

    @abc.abstractmethod
    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        """About wᵢ ∂²J/∂wᵢ², at the cost of a few gradients."""


def centred(value: Scalar, by_atoms: Atoms, by_weights: Weights, weights: Weights) -> Gradient:
    """h and ∇h from the partial derivatives of J at positive weights."""
    return Gradient(value, by_weights - jnp.sum(by_weights * weights), by_atoms / weights[:, None])


def along_each_axis(function: Callable[[Atoms], Array], atoms: Atoms) -> Float[Array, "d ..."]:
    """The derivatives of `function` as all the atoms move together along each axis in turn."""

    def along(axis: Array) -> Array:
        return jax.jvp(function, (atoms,), (jnp.broadcast_to(axis, atoms.shape),))[1]

    return jax.vmap(along)(jnp.eye(atoms.shape[1]))


def no_curvature(atoms: Atoms, move: bool) -> Curvature:
    n, d = atoms.shape
    size = n + n * d * move
    return Curvature(jnp.zeros((size, size)), jnp.zeros((n, d, d)) if move else None)
