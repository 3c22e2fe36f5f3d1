"""Location and scale mixtures of normal laws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..._domains import Box
from ..._inputs import (
    column,
    is_traced,
    on_device,
    per_row,
    real_dtype,
    reals,
    require,
    require_dim,
    require_length,
    require_resolution,
    rows_of_points,
)
from ..._numerics.precision import NULL_EIGENVALUE, PRINTED_PRECISION
from ._family import Family, if_shared
from ._mixture import Mixture

_DIGITS_SPARED = 0.3
"""The share of its digits that a square may lose by being expanded into a matrix product."""
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_GIVE_ERROR = "Drop that row, or give it its standard error."


def _gaussian(x: Array, y: Array, scale: Array) -> Scalar:
    require_dim(x, len(y), "y")
    constant = jnp.sum(jnp.log(scale) + _LOG_ROOT_TWO_PI * jnp.ones(len(y)))
    # Coordinate by coordinate, so that no array has a short last axis for XLA to loop over.
    inverse = jnp.broadcast_to(1 / scale, y.shape)
    return -0.5 * sum(((y[k] - x[k]) * inverse[k]) ** 2 for k in range(len(y))) - constant


def _gaussian_by_products(x: Array, y: Array, scale: Array, center: Array) -> Scalar:
    """The square expanded, which makes all the pairs one matrix product."""
    require_dim(x, len(y), "y")
    x, y, precision = x - center, y - center, scale**-2.0
    constant = jnp.sum(0.5 * precision * y**2 + jnp.log(scale) + _LOG_ROOT_TWO_PI)
    if precision.size == 1:
        squares, precision = jnp.sum(x**2, keepdims=True), precision.reshape(1)
    else:
        squares = x**2
    of_row = jnp.concatenate([precision * y, -0.5 * precision, -constant[None]])
    return of_row @ jnp.concatenate([x, squares, jnp.ones(1)])


def _correlated_gaussian(x: Array, y: Array, whitener: Array) -> Scalar:
    require_dim(x, len(y), "y")
    z = sum(whitener[:, k] * (y[k] - x[k]) for k in range(len(y)))
    return jnp.sum(jnp.log(jnp.diag(whitener)) - _LOG_ROOT_TWO_PI - 0.5 * z**2)


class GaussianMixture(Family):
    """y ~ Normal(x, scale²), with the law of x unknown.

    Args:
        y: shape (N,) or (N, d).
        scale: standard deviations: one number, one for each observation (N,), one for each
            coordinate (1, d), or both (N, d).
        cov: in place of `scale`, a covariance matrix (d, d), or one for each observation (N, d, d).
        sample_weight: how many times each row was observed.
    """

    def __init__(self, y: Any, scale: Any = 1.0, *, cov: Any = None, sample_weight: Any = None):
        y = rows_of_points("y", y)
        if cov is not None:
            if not (isinstance(scale, float) and scale == 1.0):
                raise ValueError("Give scale or cov, not both.")
            cov = reals("cov", cov)
            whitener, varying = _whitener(cov, *y.shape), cov.ndim == 3
            require_resolution("y", y, cov.diagonal(0, -2, -1) ** 0.5)
            self._build(
                _correlated_gaussian, {"y": y}, {"whitener": whitener}, sample_weight, varying
            )
            self._details = {"cov": if_shared(cov, varying)}
            return
        scale, varying = _scales(scale, *y.shape)
        by_entry = scale[:, None] if varying and scale.ndim == 1 else scale
        require_resolution("y", y, by_entry)
        kernel: Any = _gaussian
        if y.shape[1] > 3 and not is_traced((y, scale)):
            center = y.mean(axis=0)
            squared_length = np.sum(((y - center) / by_entry) ** 2, axis=1).max()
            if squared_length < np.finfo(real_dtype()).eps ** -_DIGITS_SPARED:
                kernel = jax.tree_util.Partial(_gaussian_by_products, center=on_device(center))
        self._build(kernel, {"y": y}, {"scale": scale}, sample_weight, varying)
        self._details = {"scale": if_shared(scale[None] if scale.ndim else scale, varying)}

    def _for_observations(self, *new: Any, **details: Any) -> Mixture:
        dim = self.data[0]["y"].shape[1]
        if new and dim > 1 and np.shape(new[0]) == (dim,):
            new = (reals("y", new[0])[None], *new[1:])
        return super()._for_observations(*new, **details)

    def hints(self) -> Float[Array, "N d"]:
        return self._input("y")

    def domain(self) -> Box:
        if self._details.get("cov", "shared") is not None:
            return super().domain()
        # Unequal covariances can pull an atom out of the data's hull. But h ≥ 0 at the optimum
        # puts each atom within √(2 log(1/share)) standard deviations of some observation.
        y, relative = self.hints(), self.data[1]
        shares = np.ones(len(y)) if relative is None else np.asarray(relative)
        radius = np.sqrt(2 * np.log(len(y) / shares[shares > 0].min()))
        reach = radius * np.linalg.norm(np.linalg.inv(self._input("whitener")), axis=-1)
        return Box((y - reach).min(axis=0), (y + reach).max(axis=0))


def _scales(scale: Any, rows: int, dim: int) -> tuple[Any, bool]:
    """The checked scale, and whether it has one entry for each row."""
    scale = reals("scale", scale)
    require("scale", scale, scale > 0, "be positive", _GIVE_ERROR)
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


def _whitener(cov: Any, rows: int, dim: int) -> Any:
    """The inverse of the Cholesky factor."""
    if cov.ndim not in (2, 3) or cov.shape[-2:] != (dim, dim):
        raise ValueError(
            f"cov must have shape ({dim}, {dim}) or (N, {dim}, {dim}), not {cov.shape}."
        )
    if cov.ndim == 3:
        require_length("cov", cov, rows, "y")
    if is_traced(cov):
        return jnp.linalg.inv(jnp.linalg.cholesky(cov))
    sizes = np.sqrt(np.abs(cov.diagonal(0, -2, -1))) + np.finfo(float).tiny ** 0.25
    correlation = cov / sizes[..., None] / sizes[..., None, :]
    symmetric = np.abs(correlation - correlation.mT) < PRINTED_PRECISION
    require("cov", cov, symmetric, "be symmetric", "Pass the covariance, not a factor of it.")
    least = np.linalg.eigvalsh(correlation)[..., 0]
    rule = "be positive (cov must be positive definite)"
    require(
        "the least eigenvalue of cov",
        least,
        least > NULL_EIGENVALUE,
        rule,
        "Drop that row, or correct it.",
    )
    return np.linalg.inv(np.linalg.cholesky(cov))


def _normal_scale(x: Array, y: Array, scale: Array) -> Scalar:
    require_dim(x, 1, "A standard deviation")
    variance = x[0] ** 2 + scale**2
    return -0.5 * (y**2 / variance + jnp.log(variance)) - _LOG_ROOT_TWO_PI


class NormalScaleMixture(Family):
    """y ~ Normal(0, x² + scale²), with the law of the standard deviation x unknown.

    Args:
        y: shape (N,).
        scale: known standard errors: one number, or one for each observation. None by default.
        sample_weight: how many times each row was observed.
    """

    def __init__(self, y: Any, scale: Any = None, *, sample_weight: Any = None):
        y = column("y", y)
        if scale is None:
            self._details, scale = {}, np.zeros(())
        else:
            scale = per_row("scale", scale, len(y), "y")
            require("scale", scale, scale > 0, "be positive", _GIVE_ERROR)
            self._details = {"scale": if_shared(scale, scale.ndim > 0)}
        self._build(_normal_scale, {"y": y}, {"scale": scale}, sample_weight, scale.ndim > 0)

    def hints(self) -> Float[Array, "N 1"]:
        return ((self._input("y") ** 2 - self._input("scale") ** 2).clip(0) ** 0.5)[:, None]

    def domain(self) -> Box:
        y = self._input("y")
        cure = (
            "It makes the likelihood unbounded. Pass scale=, or a Box with a positive lower bound."
        )
        require("y", y, (y != 0) | (self._input("scale") > 0), "not be exactly zero", cure)
        return super().domain()
