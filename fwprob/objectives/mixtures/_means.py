"""Many normal means, most of them null, under a prior that peaks at zero."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..._domains import Box, Domain, Points, Union
from ..._functionals import Expectation, ObjectiveError
from ..._inputs import (
    UserArray,
    column,
    column_names,
    is_traced,
    on_device,
    per_row,
    reals,
    require,
    require_dim,
    require_same_index,
    row_weights,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure
from ..._numerics.switch import XpArray, XpScalar, is_eager
from ..._solution import Solution
from .._fits import read_fit
from ._effects import EffectPosterior, uniform_part
from ._family import Family, if_shared
from ._intervals import log_mean_density
from ._marginal import Marginal
from ._mixture import Mixture
from ._normal import GIVE_ERROR
from ._scale import centred_normal

_NULL_COUNT = 9
"""The default penalty is ashr's, and keeps very narrow parts from taking the null's share."""
_NARROWEST_PART = 1 / 30
"""The data cannot tell a part narrower than this share of the least error from the null."""
_DOMAIN_REACH = 10
"""A uniform part that ends more standard errors than this beyond every row only dilutes itself."""
_HINT_REACH = 2
"""The best uniform part for one precise row ends about this many standard errors beyond it."""


def _uniform(x: Array, y: Array, scale: Array, is_symmetric: bool) -> Scalar:
    centre, half_width = uniform_part(x, is_symmetric)
    precision = 1 / scale  # One division for a row, rather than two for each atom.
    return log_mean_density((y - centre) * precision, half_width * precision) - jnp.log(scale)


_PRIORS = {
    "unimodal": lambda x, y, scale: _uniform(x, y, scale, False),
    "symmetric": lambda x, y, scale: _uniform(x, y, scale, True),
    "normal": centred_normal,
}
"""The log density of an observation under one part, for each kind of prior."""


class _Effect(eqx.Module):
    prior: str = eqx.field(static=True)

    def __call__(self, x: Array, y: Array, scale: Array, is_null: Array | None = None) -> Scalar:
        require_dim(x, 1, "The width of a part of the prior")
        value = _PRIORS[self.prior](x[0], y, scale)
        if is_null is None:
            return value
        return jnp.where(is_null > 0, jnp.where(x[0] == 0, 0, -jnp.inf), value)


@methods_in_float64
class NormalMeans(Family):
    """y ~ Normal(effect, scale²), with the law of the effects unknown but for its peak at zero.

    That law is a mixture of parts, and an atom x is one of them. The atom at 0 is the null.

    Args:
        y: the estimates, of shape (N,).
        scale: their standard errors: one number, or one for each.
        prior: `"unimodal"`, whose parts are uniform between 0 and x; `"symmetric"`, uniform between
            −x and x; or `"normal"`, with standard deviation x.
        null_count: the fit adds this times the logarithm of `null_share`, as if so many more
            effects were known to be null. With 0 that share is barely identified, and `lfdr` can
            call every null effect a discovery.
        sample_weight: how many times each row was observed.
    """

    prior: str = eqx.field(static=True)
    _observed: Family | None = eqx.field(repr=False)
    """The model without the penalty, if there is one."""

    def __init__(
        self,
        y: UserArray,
        scale: UserArray,
        prior: str = "unimodal",
        null_count: float = _NULL_COUNT,
        *,
        sample_weight: UserArray | None = None,
    ):
        require_same_index(y=y, scale=scale, sample_weight=sample_weight)
        if prior not in _PRIORS:
            raise ValueError(f"prior must be one of {', '.join(_PRIORS)}, not {prior!r}.")
        count = reals("null_count", null_count, "Give it a finite value.")
        if count.ndim:
            raise ValueError(f"null_count must be one number, not of shape {count.shape}.")
        require("null_count", count, count >= 0, "be at least 0", "For no penalty, give 0.")
        given, y = y, column("y", y)
        scale = per_row("scale", scale, len(y), "y")
        require("scale", scale, scale > 0, "be positive", GIVE_ERROR)
        self.prior, self._observed, varying = prior, None, scale.ndim > 0
        self._details = {"scale": if_shared(scale, varying)}
        if not is_traced(count) and count == 0:
            self._build(_Effect(prior), {"y": y}, {"scale": scale}, sample_weight, varying)
        else:
            self._observed = NormalMeans(given, scale, prior, 0, sample_weight=sample_weight)
            self._build_with_penalty(y, scale, count, sample_weight)
        self.column_labels = column_names(given)

    def _build_with_penalty(
        self, y: XpArray, scale: XpArray, count: XpScalar, sample_weight: UserArray
    ) -> None:
        """The penalty is the likelihood of one more row, which only the null explains."""
        xp = jnp if is_traced((y, scale, count, sample_weight)) else np
        weights, varying = row_weights("sample_weight", sample_weight, len(y), "y"), scale.ndim > 0
        rows = {"y": xp.append(0, y), "is_null": 1.0 * (np.arange(len(y) + 1) == 0)}
        scale = xp.append(scale[0], scale) if varying else scale
        self._build(_Effect(self.prior), rows, {"scale": scale}, None, varying)
        relative = xp.append(count, weights) * (len(y) + 1) / weights.sum()
        self.data, self.total_weight = (self.data[0], on_device(relative)), on_device(weights.sum())

    def prepare(self, domain: Domain) -> "NormalMeans":
        """The same objective, if the domain has the null that its penalty needs."""
        if self._observed is not None and is_eager():
            nearest = np.asarray(domain.project(np.zeros(domain.dim)))
            if nearest.any():
                raise ObjectiveError(
                    "null_count rewards the atom at 0, which this domain lacks. Use "
                    "model.domain(), or Union(Points([0]), domain), or give null_count=0."
                )
        return self

    def sampled(self) -> Expectation:
        if self._observed is not None:
            raise ValueError("A minibatch would seldom hold the penalty. Give null_count=0.")
        return super().sampled()

    def _for_observations(self, *new: UserArray, **details: Any) -> Mixture:
        return NormalMeans(*new, prior=self.prior, null_count=0, **self._inherited(new, details))

    def _describing(self, new: tuple[Any, ...], details: dict[str, Any]) -> Mixture:
        return super()._describing(new, details) if new or details else self._observed or self

    def marginal_of_data(
        self, fit: Measure | Solution, args: tuple[Any, ...], column: int | str | None
    ) -> Marginal:
        return Family.marginal_of_data(self._observed or self, fit, args, column)

    def hints(self) -> Float[Array, "m 1"]:
        """Zero, and a point just beyond each row. Rows within an error of each other share one."""
        y, scale = self._input("y"), self._input("scale")
        xp: Any = jnp if is_traced((y, scale)) else np
        spacing = 2 ** xp.floor(xp.log2(scale))
        ends = xp.round((abs(y) + _HINT_REACH * scale) / spacing) * spacing
        ends = xp.append(0, xp.sign(y) * ends if self.prior == "unimodal" else ends)
        return (ends if xp is jnp else xp.unique(ends))[:, None]

    def domain(self) -> Union:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The null, and the widths that the data can tell from it."""
        y, scale = self._input("y"), self._input("scale")
        least, reach = _NARROWEST_PART * scale.min(), _DOMAIN_REACH * scale
        if self.prior != "unimodal":
            return Union(Points([0.0]), Box(least, (abs(y) + reach).max()))
        below, above = (y.clip(max=0) - reach).min(), (y.clip(min=0) + reach).max()
        return Union(Points([0.0]), Box(below, -least), Box(least, above))

    def null_share(self, measure: Measure | Solution) -> Scalar:
        """The prior probability that an effect is exactly zero."""
        measure = read_fit(measure)[0]
        return jnp.sum(jnp.where(measure.atoms[:, 0] == 0, measure.weights, 0))

    def posterior(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, measure: Measure | Solution, *new: UserArray, **details: Any
    ) -> EffectPosterior:
        """The posterior of each row's effect."""
        return super().posterior(measure, *new, **details)  # pyright: ignore[reportReturnType]

    def _posterior(self, measure: Measure, args: tuple[Any, ...]) -> Any:
        parts, y = super()._posterior(measure, args), self._input("y")
        y, scale = jax.tree.map(on_device, (y, self._input("scale") + 0 * y))
        return EffectPosterior(parts.atoms, parts.probabilities, y, scale, self.prior)
