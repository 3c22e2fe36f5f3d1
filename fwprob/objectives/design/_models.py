"""What one run at x tells about the parameters: F(x), whose information is F Fᵀ."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._sensitivity import by_differences, jacobian

VARIANCES: dict[str, Callable[[Array], Array]] = {
    "gaussian": jnp.ones_like,
    "binomial": lambda mean: mean * (1 - mean),
    "poisson": lambda mean: mean,
    "gamma": lambda mean: mean**2,
}
"""The variance of a response as a function of its mean, for each named family."""


class LinearModel(eqx.Module):
    regressors: Callable[[Array], Any]

    def sensitivity(self, x: Float[Array, " d"], theta: Array) -> Float[Array, "p r"]:
        """The derivative of each of the r mean responses in each of the p parameters."""
        f = self.regressors(x)
        flat_list = isinstance(f, list | tuple) and not isinstance(f[0], list | tuple)
        f = jnp.asarray(jnp.hstack(f) if flat_list else f, float)
        if f.ndim > 2:
            raise ValueError(
                f"regressors(x) must have shape (p,) or (p, responses), not {f.shape}."
            )
        return f if f.ndim == 2 else f.reshape(-1, 1)

    def __call__(self, x: Float[Array, " d"], theta: Array) -> Float[Array, "p r"]:
        return self.sensitivity(x, theta)


class NonlinearModel(eqx.Module):
    mean: Callable[[Array, Array], Any]
    variance: Callable[[Array], Any]

    def means(self, x: Float[Array, " d"], theta: Float[Array, " p"]) -> Float[Array, " r"]:
        return jnp.asarray(self.mean(x, theta), float).ravel()

    def sensitivity(self, x: Float[Array, " d"], theta: Float[Array, " p"]) -> Float[Array, "p r"]:
        return jacobian(lambda theta: self.means(x, theta), theta).T

    def differences(self, x: Float[Array, " d"], theta: Float[Array, " p"]) -> Float[Array, "p r"]:
        return by_differences(lambda theta: self.means(x, theta), theta).T

    def __call__(self, x: Float[Array, " d"], theta: Float[Array, " p"]) -> Float[Array, "p r"]:
        slopes = self.sensitivity(x, theta)
        variance = jnp.asarray(self.variance(self.means(x, theta)), float)
        if variance.ndim == 2:
            factor = jnp.linalg.cholesky(variance)
            return jax.lax.linalg.triangular_solve(factor, slopes, lower=True, transpose_a=True)
        # A probability that has rounded to 0 or 1 carries no information.
        certain = (variance >= 0) & (variance < jnp.finfo(variance.dtype).tiny ** 0.35)
        return jnp.where(certain, 0, slopes * jax.lax.rsqrt(jnp.where(certain, 1, variance)))


Model = LinearModel | NonlinearModel


def stacked(
    function: Callable[[Array, Array], Array],
    points: Float[Array, "m d"],
    shares: Float[Array, " m"],
    theta: Array,
) -> Float[Array, "rows p"]:
    """Rows R with RᵀR = Σ share · F Fᵀ, where F = function(point, theta)."""
    columns = jax.vmap(function, (0, None))(points, theta) * jnp.sqrt(shares)[:, None, None]
    return columns.mT.reshape(-1, columns.shape[1])
