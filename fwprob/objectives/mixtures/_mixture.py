"""Nonparametric maximum likelihood for a mixture, whatever its components."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from ..._functionals import Composite, Expectation
from ..._inputs import (
    FrameColumns,
    UserArray,
    as_rows,
    column_names,
    frame_columns,
    is_traced,
    on_device,
    read_labels,
    require,
    require_function,
    require_length,
    require_same_index,
    row_weights,
    shown_points,
    with_columns,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure, named_coordinates
from ..._numerics.settings import tracing_settings
from ..._solution import Solution, estimates_of
from ..._status import unidentified_note
from .._fits import read_fit
from ._groups import Grouping, GroupLikelihood, negative_mean
from ._marginal import Marginal, averaged, pick
from ._posterior import Posterior

_CALLER_LEVEL = 3
"""A warning's stack level, which skips the frame that equinox puts around each method."""
_UNCHECKED = (
    "These standard errors come from the Hessian alone, so they are too small if the profile "
    "likelihood is jagged. They are checked by fitting the model again only for a probability "
    "measure on atoms, outside jax.jit and jax.vmap."
)
"""The warning for standard errors that no refit could check."""


class _RowLikelihood(eqx.Module):
    log_likelihood: Callable[..., Any]

    def __call__(
        self, x: Float[Array, " d"], row: tuple[PyTree, Scalar | None], *args: PyTree
    ) -> Scalar:
        value = jnp.asarray(self.log_likelihood(x, row[0], *args))
        if value.size != 1:
            raise ValueError(
                f"log_likelihood must return one number for a point and a row, but its shape is "
                f"{value.shape}. Sum it over the coordinates."
            )
        weight = row[1]
        # A row of no weight may be impossible under the measure without making J infinite.
        return value.reshape(()) if weight is None else jnp.where(weight > 0, value.reshape(()), 0)


def _negative(log_marginal: Scalar, row: tuple[PyTree, Scalar | None], *_: PyTree) -> Scalar:
    return -log_marginal if row[1] is None else -row[1] * log_marginal


@methods_in_float64
class Mixture(Composite):
    """The weighted mean negative log-likelihood, −mean log ∫ p(row | x) μ(dx).

    Args:
        log_likelihood: `log_likelihood(x, row, *args)` is log p(row | x), for x of shape (d,).
            On a `Product` with names, x is a dict.
        data: an array, or a tuple or dict of arrays, with one row for each observation.
        sample_weight: how many times each row was observed.
        groups: a label for each row. Rows with one label share an atom, and are then one
            observation: the mean is over the groups, and so are densities and posteriors.

    The methods that take a `measure` also take a whole solution, and then use its `params`. They
    describe the model's own observations, or else new ones, which are given as they would be to the
    constructor.
    """

    takes_vectors: ClassVar[bool] = False
    total_weight: Scalar
    _grouping: Grouping | None = eqx.field(default=None, kw_only=True, static=True, repr=False)
    column_labels: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True, repr=False)
    """The names of the observed columns, if they came from a data frame."""
    _frames: FrameColumns = eqx.field(default=(), kw_only=True, static=True, repr=False)

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        data: PyTree,
        *,
        sample_weight: UserArray | None = None,
        groups: UserArray | None = None,
    ):
        require_function("log_likelihood", log_likelihood, "log_likelihood(x, row)")
        if data is None:
            raise ValueError("data is None. Give one row for each observation.")
        require_same_index(data=data, sample_weight=sample_weight, groups=groups)
        rows = as_rows("data", data)
        total = size = len(jax.tree.leaves(rows)[0])
        self.feature, self.loss, self.log = _RowLikelihood(log_likelihood), _negative, True
        self._grouping, self.column_labels, relative = None, column_names(data), None
        self._frames = frame_columns(data)
        if groups is not None:
            labels, places = read_labels("groups", groups)
            require_length("groups", places, size, "the data")
            counts = row_weights("sample_weight", sample_weight, size, "the data")
            self._grouping = Grouping(labels, places)
            self.feature, self.loss = GroupLikelihood(self.feature), negative_mean
            rows, total = self._grouping.binned(rows, counts), len(labels)
        elif sample_weight is not None:
            weights = row_weights("sample_weight", sample_weight, size, "the data")
            total, relative = weights.sum(), on_device(weights / weights.mean())
        self.data, self.total_weight = (rows, relative), on_device(1.0 * total)

    @property
    def labels(self) -> np.ndarray | None:
        """The distinct `groups`, in the order of every result: sorted, if they can be."""
        return self._grouping and self._grouping.labels

    @property
    def _of_row(self) -> _RowLikelihood:
        return self.feature.of_row if self._grouping else self.feature  # pyright: ignore

    def sampled(self) -> Expectation:
        """The same objective, estimated from minibatches."""
        rows, weights = self.data
        one_row = Composite(self.feature, self.loss, log=True)
        return Expectation.from_data(one_row, (rows, None), sample_weight=weights)

    def _for_observations(self, data: PyTree, **details: UserArray) -> "Mixture":
        data = with_columns("data", data, self._frames)
        return Mixture(self._of_row.log_likelihood, data, **details)

    def _describing(self, new: tuple[Any, ...], details: dict[str, Any]) -> "Mixture":
        return self._for_observations(*new, **details) if new or details else self

    def _atoms_of(self, measure: Measure) -> PyTree:
        named = None if self.takes_vectors else named_coordinates(measure)
        return shown_points(on_device(measure.atoms), named)

    def _log_joint(self, measure: Measure, args: tuple[Any, ...]) -> Float[Array, "N n"]:
        atoms = self._atoms_of(measure)
        by_atom = jax.vmap(lambda x, row: self.feature(x, (row, None), *args), (0, None), -1)
        with tracing_settings():
            logs = jax.vmap(by_atom, (None, 0))(atoms, self.data[0])
            logs = logs[self._grouping.bin, self._grouping.slot] if self._grouping else logs
            return logs + jnp.log(measure.weights)

    def log_density(
        self,
        measure: Measure | Solution,
        *new: UserArray,
        args: tuple[Any, ...] = (),
        **details: UserArray,
    ) -> Float[Array, " N"]:
        """The logarithm of each observation's marginal density, accurate in the far tails."""
        log_joint = self._describing(new, details)._log_joint(*read_fit(measure, args))
        return jax.nn.logsumexp(log_joint, axis=1)

    def density(
        self, measure: Measure | Solution, *new: UserArray, **details: Any
    ) -> Float[Array, " N"]:
        """Each observation's marginal density, or probability for counts."""
        return jnp.exp(self.log_density(measure, *new, **details))

    def log_likelihood(
        self,
        measure: Measure | Solution,
        *new: UserArray,
        args: tuple[Any, ...] = (),
        **details: UserArray,
    ) -> Scalar:
        """The total log-likelihood, with each row counted `sample_weight` times."""
        model, (measure, args) = self._describing(new, details), read_fit(measure, args)
        return -model.total_weight * model(model._atoms_of(measure), measure.weights, *args)

    def posterior(
        self,
        measure: Measure | Solution,
        *new: UserArray,
        args: tuple[Any, ...] = (),
        **details: UserArray,
    ) -> Posterior:
        """Each observation's posterior, with `measure` as the prior."""
        return self._describing(new, details)._posterior(*read_fit(measure, args))

    def _posterior(self, measure: Measure, args: tuple[Any, ...]) -> Posterior:
        log_joint = self._log_joint(measure, args)
        best = log_joint.max(axis=1)
        if not is_traced(best):
            cure = "That observation is impossible under every atom."
            require("log_density", best, np.isfinite(best), "be finite", cure)
        return Posterior(
            measure.atoms, jax.nn.softmax(log_joint, axis=1), named_coordinates(measure)
        )

    def marginal_of_data(
        self, fit: Measure | Solution, args: tuple[Any, ...], column: int | str | None
    ) -> Marginal:
        rows, weights = jax.device_get(self.data)
        rows, weights = self._grouping.unbinned(rows) if self._grouping else (rows, weights)
        observed, name, with_values = pick(rows, column, self.column_labels)
        is_count = observed.dtype.kind in "biu"

        def density(values: np.ndarray, index: np.ndarray) -> Array:
            given = values.astype(observed.dtype)
            new = with_values(jax.tree.map(lambda x: x[index], rows), given)
            return self.density(fit, new, args=args)

        weights = np.ones(len(observed)) if weights is None else weights
        mean = averaged(density, weights, len(read_fit(fit)[0].weights))
        return Marginal(1.0 * observed, weights, name, is_count, mean)

    def reweighted_rows(
        self, rows: PyTree, draw: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[PyTree, np.ndarray | None]:
        """Rows like `data` with each observation's weight times its draw, or else factors."""
        observed, weights = rows
        if self._grouping:
            shares = np.asarray(observed.shares)
            return (observed._replace(shares=on_device(shares * draw(shares))), None), None
        if weights is None:
            return rows, draw(np.ones((len(jax.tree.leaves(observed)[0]), 1)))[:, 0]
        column = np.asarray(weights)[:, None]
        return (observed, on_device((column * draw(column))[:, 0])), None

    def stderr(self, solution: Solution) -> PyTree:
        """The standard errors of `solution.params`, in their shape.

        They allow for the measure being estimated too. Where the profile likelihood is seen to be
        smooth over three standard errors they come from its Hessian, and otherwise from 24 refits
        with the groups or rows weighted at random. Calls repeat exactly. That of a parameter which
        is not identified is infinite, and a warning names it.
        """
        if getattr(solution, "params", None) is None:
            raise ValueError("stderr needs the solution of fw.minimize(model, domain, params=...).")
        found = estimates_of(solution)
        if found.is_single:
            if np.isnan(found.variances).all():
                raise ValueError(
                    f"This solve ended before it had standard errors. {solution.message}"
                )
            if not solution.converged:
                warnings.warn(
                    f"The solve did not converge. {solution.message}", stacklevel=_CALLER_LEVEL
                )
            elif found.unidentified:
                warnings.warn(unidentified_note(found.unidentified), stacklevel=_CALLER_LEVEL)
            if found.setting is not None and not is_traced(self):
                fit = solution.measure, solution.params
                profile = map(np.asarray, (solution.profile_hessian, found.variances))
                return found.layout.tree(found.setting.variances(self, *fit, *profile) ** 0.5)
        elif not is_traced(solution):
            return jax.vmap(self.stderr)(solution)
        warnings.warn(_UNCHECKED, stacklevel=_CALLER_LEVEL)
        return found.layout.tree((found.variances / self.total_weight) ** 0.5)
