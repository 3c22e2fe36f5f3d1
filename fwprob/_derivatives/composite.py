"""Derivatives of a `Composite`: the integrals are computed once, and the data visited in blocks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._blocks import FEWEST_ROWS, fold_rows, sum_rows
from .._inputs import on_device
from .._objective import RowTerms, capped_exp, has_structure
from .base import (
    Atoms,
    Curvature,
    Derivatives,
    Gradient,
    Traits,
    Weights,
    centred,
    no_curvature,
    occupied,
)
from .cached import CachedInfluence
from .features import (
    FEW_AXES,
    axis_tangents,
    centred_features,
    derivative_along,
    h_and_slope,
    local_hessians,
)
from .plain import PlainDerivatives

_TABLE = 2**24
"""The most features to keep in memory at once."""


class CompositeDerivatives(Derivatives):
    terms: RowTerms

    @property
    def traits(self) -> Traits:
        return Traits(joint_limit=512, weights_limit=2048, uses_probes=False)

    def _feature_shape(self, atoms: Atoms) -> tuple[int, ...]:
        """The shape of the integrals of all the rows."""
        return jax.eval_shape(lambda: self.terms.features(atoms[:1], self.terms.rows)).shape[:-1]

    def _width(self, atoms: Atoms) -> int:
        return len(atoms) * math.prod(self._feature_shape(atoms)[1:])

    def _sum(self, term: Callable[[PyTree, Array], PyTree], zero: PyTree, width: int) -> PyTree:
        return sum_rows(term, zero, self.terms.rows, width, self.terms.used)

    def abridged(self) -> Derivatives:
        if self.terms.used is None:
            return self
        return eqx.tree_at(lambda d: d.terms.used, self, on_device(np.int32(FEWEST_ROWS)))

    def tabulated(self, atoms: Atoms, weights: Weights) -> Derivatives:
        terms = self.terms
        if terms.used is not None or len(atoms) * math.prod(self._feature_shape(atoms)) > _TABLE:
            return self
        table = terms.features(atoms, terms.rows)
        integrals = terms.integrate(table, occupied(weights))
        table -= integrals[..., None]
        return _Tabulated(terms, integrals, capped_exp(table) if terms.composite.log else table)

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        def term(rows: PyTree, share: Array) -> Scalar:
            return self.terms.block_value(atoms, occupied(weights), rows, share)

        return self._sum(term, jnp.zeros(()), self._width(atoms))

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        terms, weights = self.terms, occupied(weights)

        def term(rows: PyTree, share: Array) -> Gradient:
            if atoms.shape[1] > FEW_AXES:
                value, partials = jax.value_and_grad(terms.block_value, (0, 1))(
                    atoms, weights, rows, share
                )
                return centred(value, partials[0], partials[1], weights)
            integrals = terms.integrate(terms.features(atoms, rows), weights)
            value, slopes = jax.value_and_grad(terms.total_loss)(integrals, rows, share)
            return Gradient(value, *h_and_slope(terms, atoms, rows, integrals, slopes))

        zero = Gradient(jnp.zeros(()), jnp.zeros_like(weights), jnp.zeros_like(atoms))
        return self._sum(term, zero, self._width(atoms))

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "CachedInfluence"]:
        terms, shape = self.terms, self._feature_shape(atoms)

        def visit(carry: PyTree, rows: PyTree, share: Array, first: Array) -> PyTree:
            integrals = terms.integrate(terms.features(atoms, rows), occupied(weights))
            # Unit shares, because an overlapping block writes some rows a second time.
            slopes = jax.grad(terms.total_loss)(integrals, rows, jnp.ones_like(share))
            write = jax.lax.dynamic_update_slice_in_dim
            value = carry[0] + terms.total_loss(integrals, rows, share)
            return value, write(carry[1], integrals, first, 0), write(carry[2], slopes, first, 0)

        empty = jnp.zeros(()), jnp.zeros(shape), jnp.zeros(shape)
        with jax.default_matmul_precision("highest"):
            value, integrals, slopes = fold_rows(
                visit, empty, terms.rows, self._width(atoms), terms.used
            )
        return value, CachedInfluence(terms, integrals, slopes)

    def _expand(self, atoms: Atoms, weights: Weights, rows: PyTree, share: Array) -> "_Expansion":
        terms = self.terms
        integrals = terms.integrate(terms.features(atoms, rows), occupied(weights))

        def loss(change: Array) -> Scalar:
            change = jnp.log1p(change) if terms.composite.log else change
            return terms.total_loss(integrals + change, rows, share)

        slopes, bend = jax.linearize(jax.grad(loss), jnp.zeros_like(integrals))
        return _Expansion(
            lambda x: centred_features(terms, x, rows, integrals), slopes, jax.vmap(bend, -1, -1)
        )

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        if self.terms.used is None:
            return self._curvature(atoms, weights, move)
        # Live atoms come first. With many rows, it is worth compiling a pass over half the slots.
        (n, d), half = atoms.shape, (len(atoms) + 1) // 2

        def of_half() -> Curvature:
            interaction, local = self._curvature(atoms[:half], weights[:half], move)
            kept = np.append(np.arange(half), n + np.arange(half * d * move))
            return Curvature(
                no_curvature(atoms, move).interaction.at[kept[:, None], kept].set(interaction),
                None if local is None else jnp.pad(local, ((0, n - half), (0, 0), (0, 0))),
            )

        crowded = (live | (weights > 0))[half:].any()
        return jax.lax.cond(crowded, lambda: self._curvature(atoms, weights, move), of_half)

    def _curvature(self, atoms: Atoms, weights: Weights, move: bool) -> Curvature:
        n, d = atoms.shape
        size = n + n * d * move

        def term(rows: PyTree, share: Array) -> Curvature:
            features, slopes, bend = self._expand(atoms, weights, rows, share)
            columns, local = features(atoms), None
            if move:
                dipoles = [derivative_along(features, axis)(atoms) for axis in axis_tangents(atoms)]
                columns = jnp.concatenate([columns, *dipoles], axis=-1)
                local = local_hessians(features, slopes, atoms)
            return Curvature(columns.reshape(-1, size).T @ bend(columns).reshape(-1, size), local)

        zero = no_curvature(atoms, move)
        # Each block adds to the whole matrix, so it should have about as many rows as the matrix.
        width = min(self._width(atoms) * size // n, max(2**16 // size, self._width(atoms) // 16, 1))
        interaction, local = self._sum(term, zero, width)
        order = np.append(np.arange(n), np.arange(n, size).reshape(-1, n).T)  # Dipoles by atom.
        return Curvature(interaction[order][:, order], local)

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        def term(rows: PyTree, share: Array) -> Array:
            features, _, bend = self._expand(atoms, weights, rows, share)
            columns = features(atoms)
            return (columns * bend(columns)).reshape(-1, len(atoms)).sum(axis=0)

        return weights * self._sum(term, jnp.zeros_like(weights), self._width(atoms))


class _Tabulated(CompositeDerivatives):
    """With the features kept, relative to the `integrals`, a gradient is two matrix products."""

    integrals: Float[Array, "rows ..."]
    table: Float[Array, "rows ... n"]

    def _loss(self, change: Float[Array, "rows ..."]) -> Scalar:
        terms, rows = self.terms, len(self.table)
        change = jnp.log(change) if terms.composite.log else change
        return terms.total_loss(self.integrals + change, terms.rows, jnp.full(rows, 1 / rows))

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        weights = occupied(weights)
        with jax.default_matmul_precision("highest"):
            value, by_weights = jax.value_and_grad(lambda w: self._loss(self.table @ w))(weights)
        return centred(value, jnp.zeros_like(atoms), by_weights, weights)


class _Expansion(NamedTuple):
    """The loss of a block of rows, to second order in the measure."""

    features: Callable[[Atoms], Float[Array, "b ... n"]]
    slopes: Float[Array, "b ..."]
    bend: Callable[[Float[Array, "b ... k"]], Float[Array, "b ... k"]]
    """Applies the Hessian of the loss to each column."""


def differentiate_exactly(
    objective: Any, args: tuple[Any, ...], fingerprint: bytes = b"", used: Any = None
) -> Derivatives:
    if has_structure(objective):
        return CompositeDerivatives(RowTerms(objective, args, used), fingerprint=fingerprint)
    return PlainDerivatives(objective, args, fingerprint=fingerprint)
