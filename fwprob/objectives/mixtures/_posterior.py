"""What a fitted mixing measure says about each observation."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._inputs import Coordinates, UserArray, probabilities, shown_points
from ..._inputs.working_precision import methods_in_float64
from ..._numerics.quantiles import weighted_quantiles
from ..._numerics.settings import tracing_settings


def by_observation(means: PyTree, dim: int) -> PyTree:
    """For d = 1, a function such as `x ** 2` gives one number, as every other summary does."""
    return jax.tree.map(lambda x: x[:, 0] if dim == 1 and x.shape[1:] == (1,) else x, means)


@methods_in_float64
class Posterior(eqx.Module):
    """Each observation's posterior over the atoms.

    Summaries have shape (N,) for d = 1, and (N, d) otherwise. Names make them dicts.

    Attributes:
        atoms: those of the mixing measure.
        probabilities: the class probabilities: row i, column j is P(atom j | observation i).
    """

    atoms: Float[Array, "n d"]
    probabilities: Float[Array, "N n"]
    _named: Coordinates | None = eqx.field(static=True, default=None, repr=False)

    def _shaped(self, summary: Float[Array, "... d"]) -> PyTree:
        if self._named is not None:
            return self._named.shown(summary)
        return summary[..., 0] if self.atoms.shape[1] == 1 else summary

    def _mean(self) -> Float[Array, "N d"]:
        return jnp.matmul(self.probabilities, self.atoms, precision="highest")

    def mean(self) -> Array:
        """The posterior means."""
        return self._shaped(self._mean())

    def std(self) -> Array:
        """The posterior standard deviations."""

        def variance(atoms: Float[Array, " n"], mean: Float[Array, " N"]) -> Float[Array, " N"]:
            return jnp.sum(self.probabilities * (atoms[None] - mean[:, None]) ** 2, axis=1)

        variances = jax.lax.map(lambda axis: variance(*axis), (self.atoms.T, self._mean().T))
        return self._shaped(jnp.sqrt(variances.T))

    @tracing_settings()
    def expect(self, f: Callable[[Float[Array, " d"]], PyTree]) -> PyTree:
        """The posterior means of `f(x)`, for x of shape (d,). Each gains a leading axis of N."""
        is_used = self.probabilities.any(axis=0)

        def mean(values: Array) -> Array:
            values = jnp.where(is_used, jnp.asarray(values, float).T, 0).T
            return jnp.tensordot(self.probabilities, values, 1)

        means = jax.tree.map(mean, jax.vmap(f)(shown_points(self.atoms, self._named)))
        return by_observation(means, self.atoms.shape[1])

    @tracing_settings()
    def quantile(self, q: UserArray) -> Array:
        """For each coordinate, the least atom with posterior probability `q` at or below it.

        Several levels add a leading axis, as in NumPy.
        """
        q = jnp.asarray(probabilities("q", q), float)

        def along(atoms: Float[Array, " n"]) -> Array:
            return jax.vmap(weighted_quantiles, (None, 0, None), -1)(atoms, self.probabilities, q)

        return self._shaped(jnp.moveaxis(jax.lax.map(along, self.atoms.T), 0, -1))
