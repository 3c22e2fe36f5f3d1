"""The posterior of an effect: for each part of the prior, a normal law cut to that part."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from ..._inputs import UserArray, probabilities, reals_with_gaps, require
from ..._inputs.working_precision import methods_in_float64
from ..._numerics.integrals import adaptive_mean
from ..._numerics.kernels import Compiled, Kernel
from ..._numerics.precision import eps
from ._intervals import log_mean_density
from ._posterior import by_observation

_GAUSS_RULE = np.polynomial.legendre.leggauss(48)
"""These nodes and weights give a normal density's moments to rounding, over all that it covers."""
_ROWS_AT_ONCE = 256
"""This many rows are summarised at once, which bounds the memory."""
_BISECTIONS = 64
"""The interval that holds a quantile is halved this many times."""


def uniform_part(x: Array, is_symmetric: bool) -> tuple[Array, Array]:
    """Its centre and half its width."""
    width = jnp.where(x < 0, -x, x)
    return (0 * x, width) if is_symmetric else (x / 2, width / 2)


class _Parts(NamedTuple):
    """One row's posterior. In each part the effect is normal, and lies between two ends."""

    probability: Float[Array, " n"]
    centre: Float[Array, " n"]
    spread: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    """The ends leave out a negligible tail, and are both zero for the null."""

    @property
    def is_null(self) -> Array:
        return self.lower == self.upper

    def density(self, effect: Array) -> Array:
        """Up to a factor for each part."""
        peak = jnp.clip(self.centre, self.lower, self.upper)
        return jnp.exp((peak - effect) * (peak + effect - 2 * self.centre) / (2 * self.spread**2))

    def moments(self) -> tuple[Scalar, Scalar]:
        nodes, weights = _GAUSS_RULE
        middle, half = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        densities = self.density(middle + half * jnp.asarray(nodes, float)[:, None])
        powers = jnp.asarray(weights * nodes ** np.arange(3)[:, None], float)
        mass, first, second = jnp.matmul(powers, densities, precision="highest")
        means, variances = middle + half * first / mass, second / mass - (first / mass) ** 2
        mean = jnp.sum(self.probability * means)
        squares = half**2 * variances + (means - mean) ** 2
        return mean, jnp.sqrt(jnp.sum(self.probability * squares))

    def share_between(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, " n"]:
        """Of each part but the null."""

        def log_mass(a: Array, b: Array) -> Array:
            centre, half = (a + b) / 2 - self.centre, (b - a) / 2
            return log_mean_density(centre / self.spread, half / self.spread)

        a, b = (jnp.clip(end, self.lower, self.upper) for end in (lower, upper))
        ratio = jnp.exp(log_mass(a, b) - log_mass(self.lower, self.upper))
        return jnp.where(
            self.is_null, 0, ratio * (b - a) / (self.upper - self.lower + self.is_null)
        )

    def cdf(self, effect: float | Scalar) -> Scalar:
        shares = self.share_between(-jnp.inf, effect) + (self.is_null & (effect >= 0))
        return jnp.minimum(self.probability @ shares, 1)

    def lfsr(self) -> Scalar:
        sides = self.share_between(np.array([[-np.inf], [0]]), np.array([[0], [np.inf]]))
        return jnp.minimum(((sides + self.is_null) @ self.probability).min(), 1)

    def quantile(self, q: Scalar) -> Scalar:
        def halved(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            return ends.at[jnp.where(self.cdf(middle) < q, 0, 1)].set(middle)

        used = self.probability > 0
        lowest = self.lower.min(where=used, initial=jnp.inf)
        highest = self.upper.max(where=used, initial=-jnp.inf)
        found = jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.stack([lowest, highest]))[1]
        up_to_zero, null = self.cdf(0.0), self.probability @ self.is_null
        return jnp.where((up_to_zero - null < q) & (q <= up_to_zero), 0, found)


@methods_in_float64
class EffectPosterior(eqx.Module):
    """The posterior of each row's effect. Summaries have shape (N,).

    Attributes:
        atoms: those of the mixing measure, which are the parts of the prior.
        probabilities: row i, column j is P(part j | observation i).
    """

    atoms: Float[Array, "n 1"]
    probabilities: Float[Array, "N n"]
    _y: Float[Array, " N"]
    _scale: Float[Array, " N"]
    _prior: str = eqx.field(static=True)

    def _parts(self, whole: bool, probability: Array, y: Scalar, scale: Scalar) -> _Parts:
        x, centre, spread = self.atoms[:, 0], y, scale
        if self._prior == "normal":
            shrinkage = x**2 / (x**2 + scale**2)
            centre, spread = shrinkage * y, scale * jnp.sqrt(shrinkage + (x == 0))
            middle, half = 0 * x, jnp.where(x == 0, 0, abs(y) + 2 * _reach(0.0) * scale)
        else:
            middle, half = uniform_part(x, self._prior == "symmetric")
        lower, upper = middle - half, middle + half
        if not whole:
            reach = spread * _reach((jnp.clip(centre, lower, upper) - centre) / spread)
            lower, upper = (jnp.clip(centre + side * reach, lower, upper) for side in (-1, 1))
        return _Parts(probability, *jnp.broadcast_arrays(centre, spread, lower, upper))

    def _each(self, summary: Callable[[_Parts], PyTree], whole: bool) -> PyTree:
        """Unless the parts are `whole`, they end where their density is lost to rounding."""
        rows = self.probabilities, self._y, self._scale
        return jax.lax.map(
            lambda row: summary(self._parts(whole, *row)), rows, batch_size=_ROWS_AT_ONCE
        )

    def mean(self) -> Array:
        """The posterior means."""
        return _summarised(self, summary=_Parts.moments, whole=False)[0]

    def std(self) -> Array:
        """The posterior standard deviations."""
        return _summarised(self, summary=_Parts.moments, whole=False)[1]

    def quantile(self, q: UserArray) -> Array:
        """The least effect with posterior probability `q` at or below it.

        Several levels add a leading axis, so `quantile([0.025, 0.975])` gives an interval's ends.
        """
        q = jnp.asarray(probabilities("q", q), float)
        found = _summarised(self, q.ravel(), summary=_Parts.quantile, whole=False)
        return found.T.reshape(*q.shape, -1)

    def cdf(self, effect: UserArray) -> Array:
        """The posterior probability of at most this effect. Several add a leading axis."""
        at = reals_with_gaps("effect", effect)
        require("effect", at, at == at, "not be NaN", "Give it a value.")
        at = jnp.asarray(at, float)
        found = _summarised(self, at.ravel(), summary=_Parts.cdf, whole=True)
        return found.T.reshape(*at.shape, -1)

    def lfdr(self) -> Array:
        """The local false discovery rate: the probability that the effect is zero."""
        return jnp.sum(jnp.where(self.atoms[:, 0] == 0, self.probabilities, 0), axis=1)

    def lfsr(self) -> Array:
        """The local false sign rate: the probability of zero, or of the less likely sign."""

        return _summarised(self, summary=_Parts.lfsr, whole=True)

    def expect(self, f: Callable[[Float[Array, "1"]], PyTree]) -> PyTree:
        """The posterior means of `f(effect)`, by adaptive quadrature. An effect has shape (1,)."""

        def of_part(part: _Parts) -> PyTree:
            return adaptive_mean(lambda t: f(t[None]), part.density, part.lower, part.upper)

        def mean(parts: _Parts) -> PyTree:
            def total(values: Array) -> Array:
                return jnp.where(parts.probability > 0, values.T * parts.probability, 0).T.sum(0)

            return jax.tree.map(total, jax.vmap(of_part)(parts))

        return by_observation(Compiled(lambda: self._each(mean, whole=False))(), dim=1)


@Kernel
def _summarised(
    posterior: EffectPosterior, *levels: Array, summary: Callable[..., PyTree], whole: bool
) -> PyTree:
    """For each row, and then for each of any levels."""
    at_each = jax.vmap(summary, (None, 0)) if levels else summary
    return posterior._each(lambda parts: at_each(parts, *levels), whole)


def _reach(peak: float | Array) -> Array:
    """In standard deviations: where a normal density is negligible beside its value at `peak`."""
    return jnp.sqrt(peak**2 - 2.2 * np.log(eps()))
