"""A design's criterion as a function of θ, for the worst case over a domain of parameters."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..._functionals import OuterProduct
from ._criteria import criterion_value, whitening_basis
from ._models import Model
from ._prepared import Scenario, SmoothableDesign


class AtCase(eqx.Module):
    """The criterion at θ, in a basis that is found from the same few runs at every θ."""

    model: Model
    rows_at: Callable[..., tuple[Array, Array, Array]]
    """From runs, their shares and θ to their rows, the previous runs' rows, and the targets."""
    runs: Float[Array, "m d"]
    new_share: Scalar
    name: str = eqx.field(static=True)
    standardize: bool = eqx.field(static=True)
    tau: Scalar | None = None

    def _scenario(self, theta: Float[Array, " k"]) -> Scenario:
        rows, old, K = self.rows_at(self.runs, jnp.full(len(self.runs), 1 / len(self.runs)), theta)
        (basis,), (known,) = whitening_basis(jnp.concatenate([rows, old])[None])
        previous = (old @ basis).T @ (old @ basis)
        return Scenario(theta, jnp.ones(()), basis, known, basis.T @ K, previous, self.new_share)

    def factor(self, x: Float[Array, " d"], theta: Float[Array, " k"]) -> Float[Array, "p r"]:
        return self._scenario(theta).basis.T @ self.model(x, theta)

    def __call__(self, information: Float[Array, "p p"], theta: Float[Array, " k"]) -> Scalar:
        """If standardised, it differs from its least value by minus the log of the efficiency."""
        at = self._scenario(theta)
        M = at.previous + at.new_share * information
        value = criterion_value(self.name, M, at.targets, self.tau)
        if self.name == "D":
            value += 2 * jnp.linalg.slogdet(at.basis)[1]
        if not self.standardize:
            return value
        return value / at.targets.shape[1] if self.name in ("D", "Ds") else jnp.log(value)


class _Factor(eqx.Module):
    case: AtCase

    def __call__(self, x: Float[Array, " d"], theta: Float[Array, " k"]) -> Float[Array, "p r"]:
        return self.case.factor(x, theta)


class DesignAtCase(SmoothableDesign):
    def __init__(self, case: AtCase):
        self.feature, self.loss = OuterProduct(_Factor(case)), case
        self.data, self.log = None, False

    def hints(self) -> Float[Array, "m d"]:
        return self.loss.runs  # pyright: ignore[reportFunctionMemberAccess]
