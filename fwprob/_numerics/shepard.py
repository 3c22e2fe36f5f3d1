"""Interpolating a function from its values and slopes, with an estimate of the error.

This is Shepard's method on a quadratic about each node. It solves no system that joins the nodes,
so they may cluster as closely as a search needs them to.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .precision import eps
from .sizes import size_class
from .switch import XpArray

_SAFETY_FACTOR = 4
"""The error is taken to be this many times the scatter of the nearby quadratics."""


class Interpolant(NamedTuple):
    """Lengths are divided by `unit`. Rows that are only padding have an infinite spacing."""

    unit: Float[Array, " k"]
    nodes: Float[Array, "n k"]
    values: Float[Array, " n"]
    slopes: Float[Array, "n k"]
    hessians: Float[Array, "n k k"]
    spacing: Float[Array, " n"]
    """The squared distance to the nearest other node."""

    def at(self, point: Float[Array, " k"]) -> tuple[Scalar, Scalar]:
        """The value and its error, in JAX."""
        offsets = point / self.unit - self.nodes
        guesses = self.values + (offsets * self.slopes).sum(axis=1)
        guesses += jnp.einsum("ni,nij,nj->n", offsets, self.hessians, offsets) / 2
        squares, is_node = (offsets**2).sum(axis=1) + eps() ** 2, self.spacing < np.inf
        # Near a node the scatter grows as the squared distance, as an error in its Hessian does.
        logs = -2 * jnp.log(squares) - 2 * jnp.log(squares + jnp.where(is_node, self.spacing, 1))
        shares = jnp.where(is_node, jnp.exp(logs - logs.max()), 0)
        value = shares @ guesses / shares.sum()
        variance = shares @ (guesses - value) ** 2 / shares.sum()
        return value, _SAFETY_FACTOR * jnp.sqrt(variance + eps() ** 2 * (value**2 + eps()))


def interpolant(
    nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray, unit: XpArray
) -> Interpolant:
    nodes, slopes = nodes / unit, slopes * unit
    offsets = nodes - nodes[:, None]
    squares = (offsets**2).sum(axis=2)
    squares[squares == 0] = np.inf
    # Each node's Hessian fits the slopes at the others, and above all at the nearest.
    factors = squares[..., None] ** -1.25
    hessians = np.linalg.pinv(offsets * factors) @ ((slopes - slopes[:, None]) * factors)
    rows = np.arange(size_class(len(nodes)))
    spacing = np.where(
        rows < len(nodes), np.minimum(squares.min(axis=1), 1).take(rows, mode="clip"), np.inf
    )
    fields = (x.take(rows, 0, mode="clip") for x in (nodes, values, slopes, hessians))
    return Interpolant(unit, *fields, spacing)  # pyright: ignore
