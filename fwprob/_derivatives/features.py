"""Derivatives in x of a `Composite`'s features, on one block of rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._objective import RowTerms, capped_exp
from .base import (
    Atoms,
    along_each_axis,
)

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


def h_and_slope(
    terms: RowTerms, points: Atoms, rows: PyTree, integrals: Array, slopes: Array
) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
    """One block's part of h and ∇h, given the slopes of the loss at its integrals.

    It applies forward mode to the feature alone. With few axes, XLA runs the products that result
    twice as fast as one reverse pass through everything.
    """
    features, along = jax.linearize(lambda columns: terms.features(columns.T, rows), points.T)
    change = features - integrals[..., None]
    if not terms.composite.log:
        h, rates = contract(slopes, change), [along(axis) for axis in axis_tangents(points)]
    else:
        ratios = capped_exp(change)
        h, rates = (
            contract(slopes, ratios) - slopes.sum(),
            [ratios * along(a) for a in axis_tangents(points)],
        )
    return h, jnp.stack([contract(slopes, rate) for rate in rates], axis=1)
