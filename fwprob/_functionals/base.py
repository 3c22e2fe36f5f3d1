"""What each kind of objective must give to the kernels. All of it is pure JAX."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.precision import is_double
from .._numerics.switch import XpScalar

Atoms = Float[Array, "n d"]
Weights = Float[Array, " n"]


def negligible_weight() -> float:
    """The weight of probes and empty slots: far below rounding, with a square that is not zero.

    At exactly zero, `log(w)` has a NaN derivative and `logsumexp(b=w)` a silently wrong one.
    """
    return 1e-100 if is_double() else 1e-16


def occupied(weights: Weights) -> Weights:
    return jnp.maximum(weights, negligible_weight())


class Gradient(NamedTuple):
    """J, and h and ∇h at the atoms."""

    value: XpScalar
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


class Costs(NamedTuple):
    """What the solvers need to know to spend their time well."""

    entries: int
    """About how many numbers go into h at one point."""
    uses_probes: bool
    joint_limit: int
    """The most variables for which the Hessian in weights and atoms is worth forming."""
    weights_limit: int
    """The most atoms for which the Hessian in the weights is."""
    has_open_loop: bool = False
    """Whether a sum has a length that is not fixed, which reverse mode cannot cross."""
    revisits_atoms: bool = True
    """Whether h takes all the atoms again with each batch of points."""
    runs_solver: bool = False
    """Whether each value takes a solver, such as an ODE's, which is slow and may raise an error."""
    is_pairwise: bool = False
    """Whether it has a term for each pair of atoms, as an energy does."""
    is_costly: bool = False
    """Whether each value of h is a pass over many rows or draws."""
    has_many_rows: bool = False


class Functional(abc.ABC):
    """An objective with its arguments bound, as a pytree. Weights may be zero throughout."""

    @property
    @abc.abstractmethod
    def costs(self) -> Costs: ...

    @property
    def whole(self) -> "Functional":
        """Without the cheaper forms that it keeps beside itself."""
        return self

    def with_whole(self, whole: "Functional") -> "Functional":
        """Another functional of the same shapes, to be treated as this one is."""
        return whole

    @property
    def summary(self) -> "Functional | None":
        """Nearly the same functional, on a few weighted rows."""
        return None

    @property
    def row_hints(self) -> Float[Array, "rows d"] | None:
        """One for each row. If a summary has them, every row is smooth between its own."""
        return None

    def traced_at(self, size: int) -> "Functional":
        """The form that a kernel takes, in order to evaluate J on `size` atoms and probes."""
        return self

    def with_probes(self, slots: int, points: int) -> "Functional":
        """The form that a kernel takes, in order to evaluate h at that many points."""
        return self.traced_at(slots + points)

    def near(self, points: Atoms, order: int) -> "Functional":
        """The form that a kernel takes, for derivatives in x up to that order at the points."""
        return self

    def near_params(self, params: Float[Array, " k"], atoms: Atoms) -> "Functional":
        """The same, for the derivative in the parameters."""
        return self

    def head(self, rows: int) -> "Functional":
        """A cheap stand-in with like sizes and rounding errors, from the first rows or draws."""
        return self

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        """J and its gradient in the parameters, which the objective alone has."""
        raise NotImplementedError

    def sharpest(
        self, linearisation: PyTree, hints: Float[Array, "rows d"], count: int
    ) -> tuple[Float[Array, "count d"], Float[Array, " count"]]:
        """For a functional with `row_hints`: those at which a row alone adds least to h."""
        raise NotImplementedError

    @abc.abstractmethod
    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        """Also returns J's linearisation at the measure, which is all that `influence` needs."""

    @abc.abstractmethod
    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        """h and ∇h at the points."""

    @abc.abstractmethod
    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        """Only the entries of `live` atoms are meaningful."""
