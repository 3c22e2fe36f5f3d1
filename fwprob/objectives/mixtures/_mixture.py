"""Nonparametric maximum likelihood for a mixture, whatever its components."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from ..._functionals import Composite, Expectation
from ..._inputs import (
    as_data,
    as_rows,
    is_traced,
    on_device,
    require,
    require_function,
    require_same_index,
    row_weights,
)
from ..._measure import Measure, require_measure
from ..._numerics.settings import tracing_settings
from ._posterior import Posterior


class _RowLikelihood(eqx.Module):
    log_likelihood: Callable[..., Any]

    def __call__(self, x: Float[Array, " d"], row: tuple[PyTree, Any], *args: Any) -> Scalar:
        value = jnp.asarray(self.log_likelihood(x, row[0], *args))
        if value.size != 1:
            raise ValueError(
                f"log_likelihood must return one number for a point and a row, but its shape is "
                f"{value.shape}. Sum it over the coordinates."
            )
        weight = row[1]
        # A row of no weight may be impossible under the measure without making J infinite.
        return value.reshape(()) if weight is None else jnp.where(weight > 0, value.reshape(()), 0)


def _negative(log_marginal: Scalar, row: tuple[PyTree, Any], *_: Any) -> Scalar:
    return -log_marginal if row[1] is None else -row[1] * log_marginal


class Mixture(Composite):
    """The weighted mean negative log-likelihood, −mean log ∫ p(row | x) μ(dx).

    Args:
        log_likelihood: `log_likelihood(x, row, *args)` is log p(row | x), for x of shape (d,).
        data: an array, or a tuple or dict of arrays, with one row for each observation.
        sample_weight: how many times each row was observed.

    The methods that take a measure describe the model's own observations, or else new ones, which
    are given as they would be to the constructor.
    """

    total_weight: Scalar

    def __init__(
        self, log_likelihood: Callable[..., Any], data: PyTree, *, sample_weight: Any = None
    ):
        require_function("log_likelihood", log_likelihood, "log_likelihood(x, row)")
        if data is None:
            raise ValueError("data is None. Give one row for each observation.")
        require_same_index(data=data, sample_weight=sample_weight)
        rows = as_rows("data", data)
        total = size = len(jax.tree.leaves(rows)[0])
        relative = None
        if sample_weight is not None:
            weights = row_weights("sample_weight", sample_weight, size, "the data")
            total, relative = weights.sum(), on_device(weights / weights.mean())
        self.feature, self.loss, self.log = _RowLikelihood(log_likelihood), _negative, True
        self.data, self.total_weight = (rows, relative), on_device(1.0 * total)

    def sampled(self) -> Expectation:
        """The same objective, estimated from minibatches."""
        rows, weights = self.data
        one_row = Composite(self.feature, self.loss, log=True)
        return Expectation.from_data(one_row, (rows, None), sample_weight=weights)

    def _for_observations(self, *new: Any, **details: Any) -> "Mixture":
        return Mixture(self.feature.log_likelihood, *new, **details)  # pyright: ignore

    def _log_joint(self, measure: Measure, args: tuple[Any, ...]) -> Float[Array, "N n"]:
        atoms = on_device(require_measure("measure", measure).atoms)
        args = as_data("args", args)

        def row_terms(row: PyTree) -> Float[Array, " n"]:
            return jax.vmap(lambda x: self.feature(x, (row, None), *args))(atoms)

        with tracing_settings():
            return jax.vmap(row_terms)(self.data[0]) + jnp.log(measure.weights)

    def _describing(self, new: tuple[Any, ...], details: dict[str, Any]) -> "Mixture":
        return self._for_observations(*new, **details) if new or details else self

    def log_density(
        self, measure: Measure, *new: Any, args: tuple[Any, ...] = (), **details: Any
    ) -> Float[Array, " N"]:
        """The logarithm of each observation's marginal density, accurate in the far tails."""
        return jax.nn.logsumexp(self._describing(new, details)._log_joint(measure, args), axis=1)

    def density(self, measure: Measure, *new: Any, **details: Any) -> Float[Array, " N"]:
        """Each observation's marginal density, or probability for counts."""
        return jnp.exp(self.log_density(measure, *new, **details))

    def log_likelihood(
        self, measure: Measure, *new: Any, args: tuple[Any, ...] = (), **details: Any
    ) -> Scalar:
        """The total log-likelihood, with each row counted `sample_weight` times."""
        model, measure = self._describing(new, details), require_measure("measure", measure)
        return -model.total_weight * model(measure.atoms, measure.weights, *as_data("args", args))

    def posterior(
        self, measure: Measure, *new: Any, args: tuple[Any, ...] = (), **details: Any
    ) -> Posterior:
        """Each observation's posterior, with `measure` as the prior."""
        log_joint = self._describing(new, details)._log_joint(measure, args)
        best = log_joint.max(axis=1)
        if not is_traced(best):
            cure = "That observation is impossible under every atom."
            require("log_density", best, np.isfinite(best), "be finite", cure)
        return Posterior(measure.atoms, jax.nn.softmax(log_joint, axis=1))
