"""Moment constraints, and the augmented Lagrangian that enforces them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Scalar

from .._domains import Domain, cover
from .._functionals import Atoms, Functional, ObjectiveError, Weights, bind
from .._functionals.binding import lifted_terms
from .._functionals.composite import RowTerms
from .._functionals.row_mean import RowMean
from .._inputs import is_traced, on_device, require, require_function
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, lift, pytree, reals_of
from .._numerics.precision import PRINTED_PRECISION, eps
from .._numerics.sequences import FIXED_SEED
from .._numerics.switch import constant, in_batches, native, xp

_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, _ROUNDING_ERRORS = 1e-10, 1e-9, 16
"""A constraint is met to the first of the range of its g and to the second, rounding allowing."""
_RANGE_POINTS, _BATCH = 1024, 128
"""The range of g is read from so many even points, and as many on the boundary, in such batches."""
_CONSTANT_WITHIN = 1e3
"""In rounding errors. Such a g has no range to be scaled by."""


class Moment(eqx.Module):
    """The constraint lower ≤ ∫ g dμ ≤ upper. Equal bounds make an equality.

    Args:
        g: `g(x)` is a number or a vector, for x of shape (d,).
        lower: one number, or one for each entry of g. By default −∞.
        upper: likewise. By default ∞.
    """

    g: Callable[[Array], Any]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, g: Callable[[Array], Any], lower: Any = None, upper: Any = None):
        require_function("g", g, "g(x)")
        if lower is None and upper is None:
            raise ValueError("A Moment needs a bound. Give lower, upper or both.")
        lower, upper = _bound("lower", lower, -np.inf), _bound("upper", upper, np.inf)
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise ValueError(
                f"lower has {lower.size} entries and upper has {upper.size}. Match them."
            )
        require("upper", upper, upper >= lower, "be at least lower", "Swap the bounds.")
        self.g, self.lower, self.upper = g, on_device(lower), on_device(upper)

    def _values(self, x: Float[Array, " d"]) -> Float[Array, " k"]:
        values = jnp.asarray(self.g(x), x.dtype).ravel()
        if not {self.lower.size, self.upper.size} <= {1, values.size}:
            raise ValueError(
                f"g(x) has {values.size} entries, but its bounds have "
                f"{max(self.lower.size, self.upper.size)}. Give one bound, or one for each."
            )
        return values


def _bound(name: str, value: Any, absent: float) -> Any:
    bound = xp.asarray(absent if value is None else value, float).ravel()
    usable = xp.isfinite(bound) | (bound == absent)
    require(name, bound, usable, f"be finite or {absent}", "Correct it, or leave it out.")
    return bound


def _all_values(moments: tuple[Moment, ...], x: Float[Array, " d"]) -> Float[Array, " m"]:
    return jnp.concatenate([moment._values(x) for moment in moments])


class _Penalty(NamedTuple):
    """All that the penalty depends on, as one row of data, so that new values compile nothing."""

    center: Float[Array, " m"]
    scale: Float[Array, " m"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    multipliers: Float[Array, " m"]
    stiffness: Scalar

    def residual(self, integrals: Float[Array, " m"]) -> Float[Array, " m"]:
        shift = -self.multipliers / self.stiffness
        above, below = integrals - self.upper, integrals - self.lower
        return xp.where(above >= shift, above, xp.where(below <= shift, below, shift))


def _augmentation(integrals: Float[Array, " m"], row: _Penalty) -> Scalar:
    residual = row.residual(integrals)
    return jnp.sum(residual * (row.multipliers + row.stiffness / 2 * residual))


@Kernel
def _values_at(g: Lifted, points: Atoms) -> Float[Array, "n m"]:
    return jax.vmap(g)(points)


@pytree
@dataclasses.dataclass(frozen=True)
class Constraints:
    """All the constraints as one vector, with each entry of g rescaled to a range of about 1."""

    g: Lifted
    center: Float[Array, " m"]
    scale: Float[Array, " m"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    """The bounds are in the rescaled units, as is all that the methods return."""
    terms: Any = None

    def features(self, points: Atoms) -> Float[Array, "n m"]:
        values = in_batches(lambda x: _values_at(self.g, x), points, _BATCH, 2 * _RANGE_POINTS)
        return (values - self.center) / self.scale

    def integrals(self, atoms: Atoms, weights: Weights) -> Float[Array, " m"]:
        return (weights[:, None] * self.features(atoms)).sum(axis=0)

    @property
    def tolerance(self) -> Float[Array, " m"]:
        rounding = _ROUNDING_ERRORS * eps() * (1 + abs(self.center) / self.scale)
        return xp.maximum(
            xp.minimum(_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE / self.scale), rounding
        )

    def violations(self, integrals: Float[Array, " m"]) -> Float[Array, " m"]:
        return abs(integrals - xp.clip(integrals, self.lower, self.upper))

    def nearly_met(self, atoms: Atoms, weights: Weights) -> bool:
        allowed = np.maximum(self.tolerance, PRINTED_PRECISION)
        return bool(np.all(self.violations(self.integrals(atoms, weights)) <= allowed))

    def _row(self, multipliers: Float[Array, " m"], penalty: Any) -> _Penalty:
        return _Penalty(self.center, self.scale, self.lower, self.upper, multipliers, penalty)

    def estimates(
        self, integrals: Float[Array, " m"], multipliers: Float[Array, " m"], penalty: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The multipliers at which the Lagrangian has the penalised h, and ∫g less their bounds."""
        residual = self._row(multipliers, penalty).residual(integrals)
        inactive = residual == -multipliers / penalty
        return xp.where(inactive, 0, multipliers + penalty * residual), residual

    def penalty_term(self, multipliers: Float[Array, " m"], penalty: Any) -> Functional:
        return RowMean(
            self.terms, _Penalty(*(xp.asarray(x)[None] for x in self._row(multipliers, penalty)))
        )


def _total(moments: tuple[Moment, ...], atoms: Atoms, weights: Weights) -> Scalar:
    return jnp.sum(weights @ jax.vmap(Partial(_all_values, moments))(atoms))


def read_constraints(
    constraints: Moment | Sequence[Moment], domain: Domain, units: tuple[Any, Any] | None = None
) -> Constraints | None:
    """`units` are the centre and the scale of each g. By default they come from its range."""
    moments = (constraints,) if isinstance(constraints, Moment) else constraints
    if not (isinstance(moments, list | tuple) and all(isinstance(m, Moment) for m in moments)):
        raise TypeError(f"constraints must be a list of fw.Moment, but it is {constraints!r:.80}.")
    if not moments:
        return None
    try:
        checked = bind(Partial(_total, tuple(moments)), (), domain.dim, FIXED_SEED)
    except ObjectiveError as error:
        raise ObjectiveError(str(error).replace("The objective", "A constraint's g")) from error
    (moments,) = checked.objective.args
    g = lift(Partial(_all_values, moments), reals_of(domain.dim))
    center, scale = units or _units(g, domain)
    sizes = [
        jax.eval_shape(lambda x, m=m: m._values(x), reals_of(domain.dim)).shape for m in moments
    ]
    lower, upper = (
        (xp.concatenate([*map(xp.broadcast_to, native(side), sizes)]) - center) / scale
        for side in ([m.lower for m in moments], [m.upper for m in moments])
    )
    found = Constraints(g, center, scale, lower, upper)
    terms = RowTerms(lambda x, row: (g(x) - row.center) / row.scale, _augmentation, False, False)
    rows = found.penalty_term(0 * center, np.float64(1)).rows  # pyright: ignore
    return dataclasses.replace(found, terms=lifted_terms(terms, domain.dim, rows))


def _units(g: Lifted, domain: Domain) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    points = xp.concatenate(cover(domain, _RANGE_POINTS))
    values = constant(in_batches(lambda x: _values_at(g, x), points, _BATCH, len(points)))
    center, extent = values.mean(axis=0), xp.ptp(values, axis=0)
    if not is_traced(center) and not np.isfinite(center).all():
        worst = points[np.isfinite(values).all(axis=1).argmin()]
        raise ObjectiveError(
            f"A constraint's g is not finite at {worst.tolist()}. Shrink the domain to where it is."
        )
    varies = extent > _CONSTANT_WITHIN * eps() * abs(center)
    return center, xp.where(varies, extent, xp.maximum(abs(center), 1))
