"""`WorstCase`, and the kernels that see it one case at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from .._domains import Domain, DomainLike, as_domain, stencil_of
from .._inputs import UserArray, require_function
from .._inputs.working_precision import methods_in_float64
from .._numerics.kernels import Kernel
from .._numerics.lifting import pytree
from .._numerics.modes import Mode, Stencil, value_and_jacobian
from .._numerics.shepard import Interpolant
from .._numerics.switch import XpScalar, native, padded, xp
from .base import Atoms, Costs, Functional, Gradient, Weights
from .derivatives import Derivatives, Influence
from .expectation import Expectation
from .plain import Plain
from .row_mean import RowMean

Cases = Float[Array, "cases k"]

_BATCH = 32
"""Cases in a call of the search. Each costs a whole evaluation of J."""


@methods_in_float64
class WorstCase(eqx.Module):
    """The objective max over θ in `over` of `objective(atoms, weights, θ, *args)`.

    The solution's `adversary` is the least favourable `Measure` on θ, and its gap holds over all of
    `over`.

    Args:
        objective: convex in the weights for each θ, which has shape (k,). It need not be concave in
            θ. It may be a `Composite` without data, whose functions then take θ before `args`.
        over: the domain of θ. For a finite list of cases, use `Points`.
        regret: subtract from each case its own least value over all measures, for the minimax
            regret. That takes a solve for each of some dozens of cases, and cannot be traced.
    """

    objective: Callable[..., Any]
    over: Domain
    regret: bool = eqx.field(static=True)

    def __init__(self, objective: Callable[..., Any], over: DomainLike, *, regret: bool = False):
        if isinstance(objective, Expectation):
            raise TypeError(
                "A WorstCase cannot hold an Expectation. Draw one large sample, pass it through "
                "args, and take the mean over it in the objective."
            )
        require_function("objective", objective, "objective(atoms, weights, theta)")
        self.regret = bool(regret)
        try:
            self.objective, self.over = objective, as_domain(over)
        except TypeError as error:
            raise TypeError(
                f"over must be a domain, such as fw.Box(lower, upper) or fw.Points(cases), but it "
                f"is {over!r:.80}."
            ) from error
        if self.over.named is not None:
            raise ValueError("θ is a vector. Give over as a Product without names.")

    def hints(self, *args: object) -> UserArray | None:
        inner: PyTree = self.objective
        return inner.hints(*args) if hasattr(inner, "hints") else None

    def smoothed(self, tau: Scalar) -> "WorstCase":
        inner: PyTree = self.objective
        smooth = inner.smoothed(tau) if hasattr(inner, "smoothed") else inner
        return self if smooth is inner else eqx.tree_at(lambda w: w.objective, self, smooth)


def _per_case(J: Functional) -> Plain | RowMean:
    """The functional of a `WorstCase`, whose rows are its cases."""
    assert isinstance(J, Plain | RowMean)
    return J


def mixed(J: Functional, cases: Cases, shares: Float[Array, " cases"]) -> Plain | RowMean:
    """Σ share · J(μ, θ). J may be infinite at a case that has no share."""
    return _per_case(J).on_rows(
        xp.where(shares[:, None] > 0, cases, cases[shares.argmax()]), len(cases) * shares
    )


def _at_case(J: Functional, case: Float[Array, " k"]) -> Plain | RowMean:
    return _per_case(J).on_rows(case[None], jnp.ones(1))


@Kernel
def _gradients(J: Functional, cases: Cases, atoms: Atoms, weights: Weights) -> Gradient:
    return jax.vmap(lambda case: _at_case(J, case).gradient(atoms, weights)[0])(cases)


@Kernel
def _least_values(least: Interpolant, cases: Cases) -> tuple[Array, Array]:
    values, errors = jax.vmap(least.at)(cases)
    return values - errors, errors


def least_values(
    least: Interpolant | None, cases: Cases
) -> tuple[Float[Array, " cases"], Float[Array, " cases"]]:
    """What a regret subtracts in each case, and by about how much that is too little."""
    return (xp.zeros(len(cases)),) * 2 if least is None else native(_least_values(least, cases))


def _in_slots(J: Functional, atoms: Atoms, weights: Weights) -> tuple[Functional, Atoms, Weights]:
    slots = Derivatives(J).slots(len(weights))
    J = _per_case(J).on_rows(None, None).traced_at(slots)
    return J, padded(atoms, slots, atoms[weights.argmax()]), padded(weights, slots, 0)


def gradients_by_case(J: Functional, cases: Cases, atoms: Atoms, weights: Weights) -> Gradient:
    """With a leading axis for the cases."""
    J, *measure = _in_slots(J, atoms, weights)
    value, h, slope = native(_gradients(J, cases, *measure))
    return Gradient(value, h[:, : len(weights)], slope[:, : len(weights)])


@pytree
@dataclasses.dataclass(frozen=True)
class _Adversary:
    """The adversary's objective is linear in its own measure, so its h is a level less J(μ, θ)."""

    J: Functional
    stencil: Stencil | None
    """For differences in θ, if J runs a solver."""

    @property
    def costs(self) -> Costs:
        return Costs(1, False, 0, 0)

    def near(self, cases: Cases, order: int) -> "_Adversary":
        return self

    def with_probes(self, slots: int, points: int) -> "_Adversary":
        return self

    def influence(self, linearisation: PyTree, cases: Cases, _: Scalar) -> tuple[Array, Array]:
        *measure, level, least = linearisation

        def h(case: Array) -> Scalar:
            value, error = (0, 0) if least is None else least.at(case)
            J = _at_case(self.J, case).near(measure[0], 0)
            return level + value - error - J.gradient(*measure)[0].value

        mode = Mode.REVERSE if self.stencil is None else Mode.DIFFERENCES
        return jax.vmap(lambda case: value_and_jacobian(h, case, mode, self.stencil))(cases)


def influence_on_cases(
    J: Functional,
    over: Domain,
    atoms: Atoms,
    weights: Weights,
    level: XpScalar,
    least: Interpolant | None,
) -> Influence:
    """θ ↦ level − J(μ, θ), or level less the regret, in the form that the search takes."""
    stencil = stencil_of(over, over.dim) if J.costs.runs_solver else None
    J, *measure = _in_slots(J, atoms, weights)
    adversary = cast(Functional, _Adversary(J, stencil))  # It has all that `Influence` calls.
    linearisation = (*measure, xp.asarray(level, float), least)
    return Influence(
        adversary, linearisation, np.float64(0), slots=0, batch=_BATCH, screens_apart=False
    )
