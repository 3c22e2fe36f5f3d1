"""The bounds on a measure's mass, and an objective as a function of shares of some mass."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from .._functionals import Atoms, Functional, Gradient, Weights
from .._functionals.composite import RowTerms
from .._functionals.plain import Plain, Source
from .._inputs import UserArray, is_traced, reals_with_gaps
from .._numerics.lifting import STATIC, Lifted, pytree
from .._numerics.precision import eps
from .._numerics.switch import XpScalar, xp

_HEADROOM = 2
"""With no upper bound, the gap is over the measures of up to at least this many times the mass."""
_FURTHEST_BOUND = -0.25
"""A power of the rounding error: the same factor, under a bound that is still further off. The
weights are shares of that most mass, and keep three quarters of their digits."""


class Mass(NamedTuple):
    lower: float = 1.0
    upper: float = 1.0

    @property
    def first(self) -> float:
        """That of the default start."""
        return min(max(1.0, self.lower), self.upper)

    @property
    def is_fixed(self) -> bool:
        return self.lower == self.upper

    def covered(self, mass: XpScalar, at_least: XpScalar = 0.0) -> XpScalar:
        """The most mass that the gap of a measure with this `mass` allows for."""
        factor = _HEADROOM if self.upper == math.inf else eps() ** _FURTHEST_BOUND
        return xp.minimum(xp.maximum(factor * mass, at_least), self.upper)


def allowed_by(objective: object, mass: UserArray, signed: bool | None) -> tuple[Mass, bool]:
    """An objective may name its own mass and signs, which the caller must not contradict."""
    if not isinstance(signed, bool | np.bool_ | None):
        raise TypeError(f"signed must be True or False, but it is {signed!r:.80}.")
    if (own := getattr(objective, "allowed_weights", None)) is None:
        return _bounds(1 if mass is None else mass, bool(signed)), bool(signed)
    has_other_mass = mass is not None and _bounds(mass, own[1]) != _bounds(*own)
    if has_other_mass or signed not in (None, own[1]):
        raise ValueError(
            f"This objective has its own mass={own[0]} and signed={own[1]}, so leave both out. "
            "To change them for SparseSpikes, give it budget= or signed=."
        )
    return _bounds(*own), own[1]


def _bounds(mass: UserArray, signed: bool) -> Mass:
    if not signed:
        return read_mass(mass)
    is_one_bound = not is_traced(mass) and np.size(mass) == 1 and np.all(np.greater(mass, 0))
    if (bounds := read_mass((0, *np.ravel(mass)) if is_one_bound else mass)).lower > 0:
        raise ValueError(
            "With signed=True, mass can only bound the sum of the weights' sizes from above, since "
            f"opposite weights cancel. Give mass={bounds.upper}."
        )
    return bounds


def read_mass(mass: UserArray) -> Mass:
    if is_traced(mass):
        raise ValueError(
            "mass must be known outside jax.jit and jax.grad. Pass a total that varies through "
            "args, and multiply the weights by it; or bound it with a fw.Moment of 1."
        )
    ends = reals_with_gaps("mass", mass).ravel().tolist()
    if len(ends) not in (1, 2) or not (0 <= ends[0] <= ends[-1] > 0 and ends[0] < math.inf):
        raise ValueError(
            "mass must be a positive number, or (lower, upper) with 0 ≤ lower ≤ upper, of which "
            f"upper is positive and may be infinite, as in (0, np.inf). But it is {mass!r:.80}."
        )
    return Mass(ends[0], ends[-1])


@pytree
@dataclasses.dataclass(frozen=True)
class _ScaledLoss:
    loss: Callable[[Array, PyTree], Scalar]
    total: XpScalar
    log: bool = dataclasses.field(metadata=STATIC)

    def __call__(self, integral: Array, row: PyTree) -> Scalar:
        return self.loss(integral + jnp.log(self.total) if self.log else integral * self.total, row)


@pytree
@dataclasses.dataclass(frozen=True)
class _ScaledProgram:
    program: Lifted
    total: XpScalar

    def __call__(self, atoms: Atoms, weights: Weights, *row: PyTree) -> Scalar:
        return self.program(atoms, self.total * weights, *row)

    def at_params(self, params: Float[Array, " k"]) -> "_ScaledProgram":
        return _ScaledProgram(self.program.at_params(params), self.total)


@pytree
@dataclasses.dataclass(frozen=True)
class _ScaledSource:
    source: Source
    total: XpScalar

    def traced_at(self, size: int) -> _ScaledProgram:
        return _ScaledProgram(self.source.traced_at(size), self.total)


def of_shares(functional: Functional, total: XpScalar) -> Functional:
    """w ↦ J(total · w). The scaling is inside the kernels, so that h keeps its digits.

    Scaling again multiplies the totals, which leaves the kernels as they are.
    """

    def scaled(core: PyTree) -> PyTree:
        if isinstance(core, RowTerms) and isinstance(core.loss, _ScaledLoss):
            loss = dataclasses.replace(core.loss, total=total * core.loss.total)
            return dataclasses.replace(core, loss=loss)
        if isinstance(core, RowTerms):
            return dataclasses.replace(core, loss=_ScaledLoss(core.loss, total, core.log))
        if isinstance(core, Plain) and isinstance(core.source, _ScaledSource):
            source = _ScaledSource(core.source.source, total * core.source.total)
            return dataclasses.replace(core, source=source)
        if isinstance(core, Plain) and core.source is not None:
            return dataclasses.replace(core, source=_ScaledSource(core.source, total))
        if isinstance(core, Plain) and isinstance(core.program, _ScaledProgram):
            program = dataclasses.replace(core.program, total=total * core.program.total)
            return dataclasses.replace(core, program=program)
        if isinstance(core, Plain) and core.program is not None:
            return dataclasses.replace(core, program=_ScaledProgram(core.program, total))
        return core

    return jax.tree.map(scaled, functional, is_leaf=lambda x: isinstance(x, Plain | RowTerms))


def uncentred(doubled: Gradient, halves: Weights) -> tuple[Gradient, XpScalar]:
    """With total · g in place of h, where g is the derivative of J in added mass; and ∫ g dν.

    h is centred, so it does not show that integral. On half the weights, at twice the total, it
    does.
    """
    level = xp.where(halves > 0, doubled.h, 0) @ halves / (1 - halves.sum())
    return Gradient(doubled.value, (doubled.h + level) / 2, doubled.slope / 2), level
