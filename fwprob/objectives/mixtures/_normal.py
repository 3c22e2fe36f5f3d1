"""Location mixtures of normal laws."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..._domains import Box
from ..._inputs import (
    Names,
    UserArray,
    by_name,
    column_names,
    entry_names,
    has_labels,
    is_frame,
    is_traced,
    on_device,
    real_dtype,
    reals,
    reals_with_gaps,
    require,
    require_dim,
    require_length,
    require_resolution,
    require_same_index,
    rows_of_points,
    square_by_name,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure, in_order
from ..._numerics.bulk import is_bulky
from ..._numerics.switch import XpArray, xp
from ..._solution import Solution
from .._fits import read_fit
from ._covariances import errors_of, whitener_of
from ._family import Family, if_shared
from ._marginal import Marginal, pick
from ._mixture import Mixture
from ._posterior import Posterior
from ._support import support_box

_DIGITS_SPARED = 0.3
"""The share of its digits that a square may lose by being expanded into a matrix product."""
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
"""Minus the log density of the standard normal law at zero."""
GIVE_ERROR = "Drop that row, or give it its standard error."
"""The advice for a standard error that is not positive."""
_OMIT_NAN = 'Drop that row, or pass nan_policy="omit" to use the cells that it has.'
"""The advice for an observation that is not finite."""


def _gaussian(x: Array, y: Array, scale: Array) -> Scalar:
    require_dim(x, len(y), "y")
    constant = jnp.sum(jnp.log(scale) + LOG_ROOT_TWO_PI * jnp.ones(len(y)))
    # Coordinate by coordinate, so that no array has a short last axis for XLA to loop over.
    inverse = jnp.broadcast_to(1 / scale, y.shape)
    return -0.5 * sum(((y[k] - x[k]) * inverse[k]) ** 2 for k in range(len(y))) - constant


def _gaussian_by_products(x: Array, y: Array, scale: Array, center: Array) -> Scalar:
    """The square expanded, which makes all the pairs one matrix product."""
    require_dim(x, len(y), "y")
    x, y, precision = x - center, y - center, 1 / scale**2
    constant = 0.5 * (precision * y) @ y + len(y) * (jnp.log(scale).mean() + LOG_ROOT_TWO_PI)
    if precision.size == 1:
        squares, precision = jnp.sum(x**2, keepdims=True), precision.reshape(1)
    else:
        squares = x**2
    of_row = jnp.concatenate([precision * y, -0.5 * precision, -constant[None]])
    return of_row @ jnp.concatenate([x, squares, jnp.ones(1)])


def _correlated_gaussian(x: Array, y: Array, whitener: Array) -> Scalar:
    require_dim(x, len(y), "y")
    z = sum(whitener[:, k] * (y[k] - x[k]) for k in range(len(y)))
    return jnp.sum(jnp.log(jnp.diag(whitener)) - LOG_ROOT_TWO_PI - 0.5 * z**2)


def _partly_observed(x: Array, y: Array, whitener: Array, observed: Array) -> Scalar:
    """A missing coordinate has unit variance, and is independent of the rest.

    `whitener` is a matrix, or else its diagonal.
    """
    require_dim(x, len(y), "y")
    if whitener.ndim == 1:
        z, diagonal = [whitener[k] * (y[k] - x[k]) for k in range(len(y))], whitener
    else:
        z, diagonal = sum(whitener[:, k] * (y[k] - x[k]) for k in range(len(y))), jnp.diag(whitener)
    constant = jnp.sum(observed * (jnp.log(diagonal) - LOG_ROOT_TWO_PI))
    return constant - 0.5 * sum(observed[k] * z[k] ** 2 for k in range(len(y)))  # pyright: ignore


@methods_in_float64
class GaussianMixture(Family):
    """y ~ Normal(x, scale²), with the law of x unknown.

    Args:
        y: shape (N,) or (N, d).
        scale: standard deviations: one number, one for each observation (N,), one for each
            coordinate (1, d), or both (N, d).
        cov: in place of `scale`, a covariance matrix (d, d), or one for each observation (N, d, d).
        sample_weight: how many times each row was observed.
        nan_policy: with `"omit"`, a row with NaN cells counts through its other coordinates.
    """

    _omits_nan: bool = eqx.field(static=True)

    def __init__(
        self,
        y: UserArray,
        scale: UserArray = 1.0,
        *,
        cov: UserArray | None = None,
        sample_weight: UserArray | None = None,
        nan_policy: str = "raise",
    ):
        scale, cov = _errors_by_name(scale, cov, column_names(y))
        require_same_index(y=y, scale=scale, sample_weight=sample_weight)
        if nan_policy not in ("raise", "omit"):
            raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
        if cov is not None and not (isinstance(scale, float) and scale == 1.0):
            raise ValueError("Give scale or cov, not both.")
        self._omits_nan = nan_policy == "omit"
        build = self._build_with_gaps if self._omits_nan else self._build_whole
        build(y, scale, cov, sample_weight)
        self.column_labels = column_names(y)

    @property
    def coordinate_labels(self) -> Names:
        """Of the coordinates of x, which are those of y."""
        return self.column_labels

    def _build_whole(
        self, y: UserArray, scale: UserArray, cov: UserArray, sample_weight: UserArray
    ) -> None:
        y = rows_of_points("y", y, _OMIT_NAN)
        if cov is not None:
            cov = _require_shape(reals("cov", cov), *y.shape)
            whitener, varying = whitener_of(cov), cov.ndim == 3
            require_resolution("y", y, cov.diagonal(0, -2, -1) ** 0.5)
            self._build(
                _correlated_gaussian, {"y": y}, {"whitener": whitener}, sample_weight, varying
            )
            self._details = {"cov": if_shared(cov, varying)}
            return
        scale, varying = _scales(scale, *y.shape)
        by_entry = scale[:, None] if varying and scale.ndim == 1 else scale
        require_resolution("y", y, by_entry)
        kernel: Callable[..., Scalar] = _gaussian
        if y.shape[1] > 3 and not is_traced((y, scale)):
            center = y.mean(axis=0)
            squared_length = np.sum(((y - center) / by_entry) ** 2, axis=1).max()
            if squared_length < np.finfo(real_dtype()).eps ** -_DIGITS_SPARED:
                kernel = jax.tree_util.Partial(_gaussian_by_products, center=on_device(center))
        self._build(kernel, {"y": y}, {"scale": scale}, sample_weight, varying)
        self._details = {"scale": if_shared(scale[None] if scale.ndim else scale, varying)}

    def _build_with_gaps(
        self, y: UserArray, scale: UserArray, cov: UserArray, sample_weight: UserArray
    ) -> None:
        y = reals_with_gaps("y", y)
        y = y.reshape(-1, 1) if y.ndim < 2 else y
        observed = ~xp.isnan(y)
        # The means are only a place to search from.
        means = xp.where(observed, y, 0).sum(axis=0) / xp.maximum(observed.sum(axis=0), 1)
        y = rows_of_points("y", xp.where(observed, y, means))
        if cov is None:
            scale = reals_with_gaps("scale", scale)
            scale, varying = _scales(
                xp.where(observed, scale, 1) if scale.shape == y.shape else scale, *y.shape
            )
            sizes = xp.where(observed, scale[:, None] if varying and scale.ndim == 1 else scale, 1)
            whitener = 1 / sizes
            self._details = {"scale": if_shared(scale[None] if scale.ndim else scale, varying)}
        else:
            cov = _require_shape(reals_with_gaps("cov", cov), *y.shape)
            own = xp.where(observed[:, None] & observed[..., None], cov, np.eye(y.shape[1]))
            whitener, sizes = whitener_of(reals("cov", own)), own.diagonal(0, 1, 2) ** 0.5
            self._details = {"cov": if_shared(cov, cov.ndim == 3)}
        require_resolution("y", y * observed, sizes)
        rows = {"y": y, "whitener": whitener, "observed": 1.0 * observed}
        self._build(_partly_observed, rows, {}, sample_weight, True)

    def _for_observations(self, *new: UserArray, **details: Any) -> Mixture:
        if not new:
            raise TypeError(
                f"{', '.join(details)} describes new observations, so pass their y too."
            )
        dim, policy = self.data[0]["y"].shape[1], "omit" if self._omits_nan else "raise"
        if dim > 1 and np.shape(new[0]) == (dim,):
            new = (reals_with_gaps("y", new[0])[None], *new[1:])
        policy = details.pop("nan_policy", policy)
        details = dict(self._inherited(new, details))
        scale = new[1] if len(new) > 1 else details.pop("scale", 1.0)
        # The new rows may have no names of their own, but they are in the model's order.
        scale, cov = _errors_by_name(scale, details.pop("cov", None), self.column_labels)
        given = [*new[:1], scale, *new[2:]]
        model = GaussianMixture(*given, cov=cov, **details, nan_policy=policy)
        vars(model)["column_labels"] = self.column_labels or model.column_labels
        return model

    def _ordered(self, fit: Measure | Solution) -> Measure:
        return in_order("measure", read_fit(fit)[0], self.coordinate_labels, "the model")

    def _log_joint(self, measure: Measure, args: tuple[Any, ...]) -> Float[Array, "N n"]:
        return super()._log_joint(self._ordered(measure), args)

    def _posterior(self, measure: Measure, args: tuple[Any, ...]) -> Posterior:
        return super()._posterior(self._ordered(measure), args)

    def log_likelihood(
        self, measure: Measure | Solution, *new: UserArray, **details: Any
    ) -> Scalar:
        """The total log-likelihood, with each row counted `sample_weight` times."""
        return super().log_likelihood(self._ordered(measure), *new, **details)

    def marginal_of_data(
        self, fit: Measure | Solution, args: tuple[Any, ...], column: int | str | None
    ) -> Marginal:
        y, measure = self._input("y"), self._ordered(fit)
        if y.shape[1] == 1 and self._details.keys() == {"scale"} and not self._omits_nan:
            return super().marginal_of_data(measure, args, column)
        axes = np.arange(y.shape[1])[None]
        (axis,), name, _ = pick(axes, column or 0, self.column_labels)
        rows = self._input("observed")[:, axis] > 0 if self._omits_nan else slice(None)
        weights = None if self.data[1] is None else np.asarray(self.data[1])[rows]
        alone = GaussianMixture(y[rows, axis], self._errors()[rows, axis], sample_weight=weights)
        projected = Measure(np.asarray(measure.atoms)[:, axis], measure.weights)
        return alone.marginal_of_data(projected, args, None)._replace(name=name)

    def _errors(self) -> Float[np.ndarray, "N d"]:
        """The standard deviation of each cell."""
        shape = self._input("y").shape
        if "scale" in self._details and not self._omits_nan:
            scale = self._input("scale")
            return np.broadcast_to(
                scale.reshape(shape[0] if "scale" in self.data[0] else 1, -1), shape
            )
        whitener = self._input("whitener")
        if "scale" in self._details:
            return 1 / whitener
        return np.broadcast_to(errors_of(whitener.reshape(-1, shape[1], shape[1]))[0], shape)

    def hints(self) -> Float[Array, "N d"]:
        return y if is_bulky(y := self.data[0]["y"]) else self._input("y")

    def domain(self) -> Box:
        if (self._shares_details and not self._omits_nan) or is_traced(self):
            return super().domain()
        y, relative = self.hints(), self.data[1]
        if "scale" in self.data[0]:
            whitener = np.broadcast_to(1 / self._input("scale").reshape(len(y), -1), y.shape)
        else:
            whitener = self._input("whitener")
        observed = self._input("observed") > 0 if self._omits_nan else np.ones(y.shape, bool)
        require(
            "each column of y",
            observed.sum(axis=0),
            observed.any(axis=0),
            "have an observed cell",
            "Drop that column.",
        )
        weights = np.ones(len(y)) if relative is None else np.asarray(relative, float)
        return Box(*support_box(np.asarray(y), whitener, observed, weights / weights.sum()))


def _errors_by_name(
    scale: UserArray, cov: UserArray, columns: Names
) -> tuple[UserArray, UserArray]:
    """In the order of y's columns. One scale for each, as from `y.std()`, becomes a row."""
    if len(columns) < 2:
        return scale, cov
    cov = square_by_name("cov", cov, columns, "y")
    if set(entry_names(scale)) & set(columns) or (
        np.ndim(scale) == 1 and has_labels(scale, columns)
    ):
        return reals("scale", by_name("scale", scale, columns, "y")).reshape(1, -1), cov
    is_by_cell = is_frame(scale) and np.shape(scale)[1] > 1
    return by_name("scale", scale, columns, "y") if is_by_cell else scale, cov


def _scales(scale: UserArray, rows: int, dim: int) -> tuple[XpArray, bool]:
    """The checked scale, and whether it has one entry for each row."""
    scale = reals("scale", scale)
    require("scale", scale, scale > 0, "be positive", GIVE_ERROR)
    if scale.shape in [(), (rows,), (rows, dim)]:
        return scale, scale.ndim > 0
    if scale.shape == (rows, 1):
        return scale[:, 0], True
    if scale.shape in [(dim,), (1, dim)]:
        return scale.reshape(dim), False
    raise ValueError(
        f"scale has shape {scale.shape}, but y has {rows} rows of dimension {dim}. Give one "
        "number, or one for each row of y."
    )


def _require_shape(cov: XpArray, rows: int, dim: int) -> XpArray:
    if cov.ndim not in (2, 3) or cov.shape[-2:] != (dim, dim):
        raise ValueError(
            f"cov must have shape ({dim}, {dim}) or (N, {dim}, {dim}), not {cov.shape}."
        )
    if cov.ndim == 3:
        require_length("cov", cov, rows, "y")
    return cov
