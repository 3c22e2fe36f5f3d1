"""Cumulative residual entropy."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
from jaxtyping import Array, Float, Scalar

from .._inputs import require_dim
from .._inputs.working_precision import methods_in_float64


@methods_in_float64
class CumulativeResidualEntropy(eqx.Module):
    """∫ S log S dλ with S(λ) = μ((λ, ∞)): minus the cumulative residual entropy, in nats."""

    takes_vectors: ClassVar[bool] = True

    def __call__(self, atoms: Float[Array, "n 1"], weights: Float[Array, " n"]) -> Scalar:
        require_dim(atoms, 1, "A lifetime")
        order = jnp.argsort(atoms[:, 0])
        # Summed from the top, so that a small tail keeps its digits.
        survival = jax.lax.cumsum(jnp.asarray(weights)[order], reverse=True)[1:]
        return jax.scipy.special.xlogy(survival, survival) @ jnp.diff(atoms[order, 0])
