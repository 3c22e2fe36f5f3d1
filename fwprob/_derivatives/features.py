"""Derivatives in x of a `Composite`'s features, on one block of rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from .._objective import RowTerms, capped_exp, shifted_exponentials
from .base import Atoms, Weights, along_each_axis

FEW_AXES = 3


def centred_features(
    terms: RowTerms, points: Atoms, rows: PyTree, integrals: Array, keep: int | None = None
) -> Array:
    """How moving all the mass to each point would change the integrals; relatively, under `log`."""
    change = terms.features(points, rows)[..., :keep] - integrals[..., None]
    return capped_exp(change) - 1 if terms.composite.log else change


def contract(coefficients: Float[Array, "b ..."], features: Any) -> Array:
    return coefficients.ravel() @ features.reshape(coefficients.size, -1)


def axis_tangents(points: Atoms) -> list[Float[Array, "d n"]]:
    """Tangents of `points.T` that move every point along one axis."""
    return [jnp.broadcast_to(axis[:, None], points.T.shape) for axis in jnp.eye(points.shape[1])]


def derivative_along(function: Callable[[Atoms], Array], axis: Array) -> Callable[[Atoms], Array]:
    return lambda points: jax.jvp(function, (points,), (axis.T,))[1]


def local_hessians(
    features: Callable[[Atoms], Array], slopes: Array, atoms: Atoms
) -> Float[Array, "n d d"]:
    """One block's part of ∇²h at each atom."""
    if atoms.shape[1] > FEW_AXES:
        h_slope = jax.grad(lambda points: contract(slopes, features(points)).sum())
        return along_each_axis(h_slope, atoms).transpose(1, 0, 2)
    axes = axis_tangents(atoms)

    @functools.cache
    def entry(*pair: int) -> Float[Array, " n"]:
        return contract(
            slopes,
            derivative_along(derivative_along(features, axes[pair[0]]), axes[pair[1]])(atoms),
        )

    indices = range(len(axes))
    return jnp.array([[entry(*sorted((i, j))) for i in indices] for j in indices]).T


def suits_reverse_mode(terms: RowTerms, points: Atoms) -> bool:
    """Otherwise forward mode on the feature alone gives products that XLA runs twice as fast."""
    return points.shape[1] > FEW_AXES or terms.is_factored


def _linearised(terms: RowTerms, points: Atoms, rows: PyTree) -> tuple[Array, list[Array]]:
    """The features, and their derivative along each axis."""
    features, along = jax.linearize(lambda columns: terms.features(columns.T, rows), points.T)
    return features, [along(axis) for axis in axis_tangents(points)]


def _paired(slopes: Array, values: Array, rates: list[Array]) -> tuple[Array, Atoms]:
    return contract(slopes, values), jnp.stack([contract(slopes, rate) for rate in rates], axis=1)


def h_and_slope(
    terms: RowTerms, points: Atoms, rows: PyTree, integrals: Array, slopes: Array
) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
    """One block's part of h and ∇h, given the slopes of the loss at its integrals."""
    features, rates = _linearised(terms, points, rows)
    change = features - integrals[..., None]
    if not terms.composite.log:
        return _paired(slopes, change, rates)
    ratios = capped_exp(change)
    h, slope = _paired(slopes, ratios, [ratios * rate for rate in rates])
    return h - slopes.sum(), slope


def log_h_and_slope(
    terms: RowTerms, points: Atoms, rows: PyTree, integrals: Array, slopes: Array
) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
    """`h_and_slope` under `log`, by reverse mode. One array is both h's terms and the cotangent."""
    features, pull_back = jax.vjp(lambda x: terms.features(x, rows), points)
    parts = slopes[..., None] * capped_exp(features - integrals[..., None])
    return contract(jnp.ones_like(slopes), parts) - slopes.sum(), pull_back(parts)[0]


def value_h_and_slope(
    terms: RowTerms, atoms: Atoms, weights: Weights, rows: PyTree, share: Array
) -> tuple[Scalar, Float[Array, " n"], Float[Array, "n d"]]:
    """One block's part of J, and of h and ∇h at the atoms, with each exponential taken once."""
    features, rates = _linearised(terms, atoms, rows)
    loss = jax.value_and_grad(terms.total_loss)
    if not terms.composite.log:
        integrals = terms.integrate(features, weights)
        value, slopes = loss(integrals, rows, share)
        return value, *_paired(slopes, features - integrals[..., None], rates)
    peak, ratios, total = shifted_exponentials(features, weights)
    value, slopes = loss(peak + jnp.log(total), rows, share)
    h, slope = _paired(slopes / total, ratios, [ratios * rate for rate in rates])
    return value, h - slopes.sum(), slope
