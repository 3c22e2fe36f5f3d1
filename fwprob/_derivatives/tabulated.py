"""A `Composite` on atoms that will not move, with their features kept in a table."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._objective import shifted_exponentials
from .base import Atoms, Curvature, Derivatives, Gradient, Weights, centred, occupied
from .composite import CompositeDerivatives
from .features import contract

_MOST_ENTRIES = 2**24


class Tabulated(CompositeDerivatives):
    """For re-weighting only. The features are relative to an `origin`, as ratios under `log`."""

    origin: Float[Array, "rows ..."]
    table: Float[Array, "rows ... n"]

    def _loss(self, change: Float[Array, "rows ..."]) -> Scalar:
        terms, rows = self.terms, len(self.table)
        change = jnp.log(change) if terms.composite.log else change
        return terms.total_loss(self.origin + change, terms.rows, jnp.full(rows, 1 / rows))

    def _change(self, weights: Weights) -> Float[Array, "rows ..."]:
        return jnp.matmul(self.table, weights, precision="highest")

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        weights = occupied(weights)
        value, by_weights = jax.value_and_grad(lambda w: self._loss(self._change(w)))(weights)
        return centred(value, jnp.zeros_like(atoms), by_weights, weights)

    def _columns(self, weights: Weights) -> tuple[Array, Array]:
        """The centred features, and the Hessian of the loss applied to each."""
        change = self._change(occupied(weights))
        _, bend = jax.linearize(jax.grad(self._loss), change)
        columns = self.table - change[..., None]
        return columns, jax.vmap(bend, -1, -1)(columns)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        columns, bent = (x.reshape(-1, len(weights)) for x in self._columns(weights))
        return Curvature(jnp.matmul(columns.T, bent, precision="highest"), None)

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        columns, bent = self._columns(weights)
        return weights * contract(jnp.ones_like(self.origin), columns * bent)

    def among(self, block: Int[Array, " k"], weights: Weights) -> "Tabulated":
        """J as a function of how the atoms in `block` share the mass that they have."""
        others = self._change(occupied(weights).at[block].set(0))
        table = others[..., None] + weights[block].sum() * self.table[..., block]
        return Tabulated(self.terms, self.origin, table)


def tabulate(derivatives: Derivatives, atoms: Atoms, weights: Weights) -> Tabulated | None:
    """For weights near these, if the objective is a `Composite` and the table is not too large."""
    if not isinstance(derivatives, CompositeDerivatives):
        return None
    terms, entries = derivatives.terms, len(atoms) * math.prod(derivatives.feature_shape(atoms))
    if terms.used is not None or entries > _MOST_ENTRIES:
        return None
    with jax.default_matmul_precision("highest"):
        table, weights = terms.features(atoms, terms.rows), occupied(weights)
    if terms.composite.log:
        return Tabulated(terms, *shifted_exponentials(table, weights)[:2])
    integrals = terms.integrate(table, weights)
    return Tabulated(terms, integrals, table - integrals[..., None])
