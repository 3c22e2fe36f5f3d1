"""Moment constraints, and the augmented Lagrangian that enforces them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Scalar

from ._binding import bind
from ._compile import compiled
from ._derivatives import Atoms, Derivatives, Weights, differentiate
from ._domains import Domain
from ._inputs import is_traced, on_device, require, require_function
from ._measure import Measure
from ._numerics import eps_of
from ._objective import Composite, ObjectiveError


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
    xp = jnp if is_traced(value) else np
    bound = xp.asarray(absent if value is None else value, float).ravel()
    usable = xp.isfinite(bound) | (bound == absent)
    require(name, bound, usable, f"be finite or {absent}", "Correct it, or leave it out.")
    return bound


def _all_values(moments: tuple[Moment, ...], x: Float[Array, " d"]) -> Float[Array, " m"]:
    return jnp.concatenate([moment._values(x) for moment in moments])


class Constraints(eqx.Module):
    """All the constraints as one vector, with each entry of g rescaled to a range of about 1."""

    moments: tuple[Moment, ...]
    center: Float[Array, " m"]
    scale: Float[Array, " m"]
    fingerprint: bytes = eqx.field(static=True)

    def features(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return (_all_values(self.moments, x) - self.center) / self.scale

    def bounds(self, x: Float[Array, " d"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """In the rescaled units. The point serves only to find the shapes."""
        pairs = [jnp.broadcast_arrays(m.lower, m.upper, m._values(x))[:2] for m in self.moments]
        lower, upper = (jnp.concatenate(side) for side in zip(*pairs, strict=True))
        return (lower - self.center) / self.scale, (upper - self.center) / self.scale

    def _integrals(self, atoms: Atoms, weights: Weights) -> Float[Array, " m"]:
        return jnp.sum(weights[:, None] * jax.vmap(self.features)(atoms), axis=0)

    @property
    def tolerance(self) -> Float[Array, " m"]:
        """In the rescaled units: 1e-10 of the range, and at most 1e-9, if rounding allows."""
        rounding = 16 * eps_of(self.scale) * (1 + jnp.abs(self.center) / self.scale)
        return jnp.maximum(jnp.minimum(1e-10, 1e-9 / self.scale), rounding)

    def violations(self, atoms: Atoms, weights: Weights) -> Float[Array, " m"]:
        """In the rescaled units."""
        integrals = self._integrals(atoms, weights)
        return jnp.abs(integrals - jnp.clip(integrals, *self.bounds(atoms[0])))

    def nearly_met(self, measure: Measure) -> bool:
        """To the precision that another solver, or a printed table, is likely to have."""
        allowed = jnp.maximum(self.tolerance, 1e-6)
        return bool(jnp.all(self.violations(measure.atoms, measure.weights) <= allowed))

    def estimates(
        self, atoms: Atoms, weights: Weights, multipliers: Float[Array, " m"], penalty: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The multipliers at which the Lagrangian has the penalised h, and ∫g less their bounds."""
        integrals = self._integrals(atoms, weights)
        residual = _residual(integrals, self.bounds(atoms[0]), multipliers, penalty)
        inactive = residual == -multipliers / penalty
        return jnp.where(inactive, 0, multipliers + penalty * residual), residual

    def penalty_term(
        self, x: Float[Array, " d"], multipliers: Float[Array, " m"], penalty: Scalar
    ) -> Derivatives:
        loss = Partial(_augmentation, self.bounds(x), multipliers, penalty)
        return differentiate(Composite(self.features, loss), ())


def _residual(integrals: Array, bounds: Any, multipliers: Array, penalty: Scalar) -> Array:
    shift = -multipliers / penalty
    above, below = integrals - bounds[1], integrals - bounds[0]
    return jnp.where(above >= shift, above, jnp.where(below <= shift, below, shift))


def _augmentation(bounds: Any, multipliers: Array, penalty: Scalar, integrals: Array) -> Scalar:
    residual = _residual(integrals, bounds, multipliers, penalty)
    return jnp.sum(residual * (multipliers + penalty / 2 * residual))


def _total(moments: tuple[Moment, ...], atoms: Atoms, weights: Weights) -> Scalar:
    return jnp.sum(weights @ jax.vmap(Partial(_all_values, moments))(atoms))


@compiled
def _survey(moments: tuple[Moment, ...], domain: Domain, fingerprint: bytes) -> tuple[Array, ...]:
    even = domain.spread(jax.random.key(1), 1024)
    points = domain.retract(jnp.concatenate([even, even + 16 * (even - even.mean(axis=0))]))
    values = jax.vmap(Partial(_all_values, moments))(points)
    center, extent = values.mean(axis=0), jnp.ptp(values, axis=0)
    varies = extent > 1e3 * eps_of(values) * jnp.abs(center)
    worst = points[jnp.argmin(jnp.isfinite(values).all(axis=1))]
    return center, jnp.where(varies, extent, jnp.maximum(jnp.abs(center), 1)), worst


def read_constraints(constraints: Moment | Sequence[Moment], domain: Domain) -> Constraints | None:
    moments = (constraints,) if isinstance(constraints, Moment) else constraints
    if not (isinstance(moments, list | tuple) and all(isinstance(m, Moment) for m in moments)):
        raise TypeError(f"constraints must be a list of fw.Moment, but it is {constraints!r:.80}.")
    if not moments:
        return None
    try:
        binding = bind(Partial(_total, tuple(moments)), (), domain.dim)
    except ObjectiveError as error:
        raise ObjectiveError(str(error).replace("The objective", "A constraint's g")) from error
    moments, fingerprint = binding.objective.args[0], binding.derivatives.fingerprint
    center, scale, worst = jax.lax.stop_gradient(_survey(moments, domain, fingerprint))
    if not is_traced(center) and not np.isfinite(center).all():
        raise ObjectiveError(
            f"A constraint's g is not finite at {np.asarray(worst).tolist()}. Shrink the domain to "
            "where it is."
        )
    return Constraints(moments, center, scale, fingerprint)
