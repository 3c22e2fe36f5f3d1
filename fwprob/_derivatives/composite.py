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
from .._capacity import halved, on_fewest_slots, smaller_capacities
from .._inputs import is_traced, on_device
from .._objective import RowTerms, has_structure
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
    axis_tangents,
    centred_features,
    derivative_along,
    local_hessians,
    suits_reverse_mode,
    value_h_and_slope,
)
from .plain import PlainDerivatives


class CompositeDerivatives(Derivatives):
    terms: RowTerms

    @property
    def traits(self) -> Traits:
        return Traits(joint_limit=512, weights_limit=2048, uses_probes=False)

    def feature_shape(self, atoms: Atoms) -> tuple[int, ...]:
        """The shape of the integrals of all the rows."""
        return jax.eval_shape(lambda: self.terms.features(atoms[:1], self.terms.rows)).shape[:-1]

    def _width(self, atoms: Atoms) -> int:
        return len(atoms) * math.prod(self.feature_shape(atoms)[1:])

    def _sum(self, term: Callable[[PyTree, Array], PyTree], zero: PyTree, width: int) -> PyTree:
        return sum_rows(term, zero, self.terms.rows, width, self.terms.used)

    def abridged(self) -> Derivatives:
        if self.terms.used is None:
            return self
        if not is_traced(self.terms.used):  # Here a new shape would cost a compilation.
            return eqx.tree_at(lambda d: d.terms.used, self, on_device(np.int32(FEWEST_ROWS)))
        rows = jax.tree.map(lambda column: column[:FEWEST_ROWS], self.terms.rows)
        head = eqx.tree_at(lambda composite: composite.data, self.terms.composite, rows)
        return CompositeDerivatives(RowTerms(head, self.terms.args))

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        def term(rows: PyTree, share: Array) -> Scalar:
            return self.terms.block_value(atoms, occupied(weights), rows, share)

        return self._sum(term, jnp.zeros(()), self._width(atoms))

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        terms, weights = self.terms, occupied(weights)

        def term(rows: PyTree, share: Array) -> Gradient:
            if suits_reverse_mode(terms, atoms):
                value, partials = jax.value_and_grad(terms.block_value, (0, 1))(
                    atoms, weights, rows, share
                )
                return centred(value, partials[0], partials[1], weights)
            return Gradient(*value_h_and_slope(terms, atoms, weights, rows, share))

        zero = Gradient(jnp.zeros(()), jnp.zeros_like(weights), jnp.zeros_like(atoms))
        return self._sum(term, zero, self._width(atoms))

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "CachedInfluence"]:
        def of_first(k: int) -> tuple[Scalar, Array, Array]:
            return self._by_row(atoms[:k], weights[:k])

        sizes = smaller_capacities(len(weights)) if len(weights) >= 2048 else []
        value, integrals, slopes = on_fewest_slots(of_first, weights > 0, sizes)
        return value, CachedInfluence(self.terms, integrals, slopes)

    def _by_row(self, atoms: Atoms, weights: Weights) -> tuple[Scalar, Array, Array]:
        """J, and each row's integrals and the slopes of its loss."""
        terms, shape = self.terms, self.feature_shape(atoms)

        def visit(carry: PyTree, rows: PyTree, share: Array, first: Array) -> PyTree:
            integrals = terms.integrals(atoms, occupied(weights), rows)
            # Unit shares, because an overlapping block writes some rows a second time.
            slopes = jax.grad(terms.total_loss)(integrals, rows, jnp.ones_like(share))
            write = jax.lax.dynamic_update_slice_in_dim
            value = carry[0] + terms.total_loss(integrals, rows, share)
            return value, write(carry[1], integrals, first, 0), write(carry[2], slopes, first, 0)

        empty = jnp.zeros(()), jnp.zeros(shape), jnp.zeros(shape)
        with jax.default_matmul_precision("highest"):
            return fold_rows(visit, empty, terms.rows, self._width(atoms), terms.used)

    def _expand(self, atoms: Atoms, weights: Weights, rows: PyTree, share: Array) -> "_Expansion":
        terms = self.terms
        integrals = terms.integrals(atoms, occupied(weights), rows)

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
        n, d = atoms.shape

        def of_first(k: int) -> Curvature:
            interaction, local = found = self._curvature(atoms[:k], weights[:k], move)
            if k == n:
                return found
            kept = np.append(np.arange(k), n + np.arange(k * d * move))
            return Curvature(
                no_curvature(atoms, move).interaction.at[kept[:, None], kept].set(interaction),
                None if local is None else jnp.pad(local, ((0, n - k), (0, 0), (0, 0))),
            )

        sizes = halved(n) if self.terms.used is None else [(n + 1) // 2]
        return on_fewest_slots(of_first, live | (weights > 0), sizes)

    def _curvature(self, atoms: Atoms, weights: Weights, move: bool) -> Curvature:
        n, d = atoms.shape
        size = n + n * d * move

        def term(rows: PyTree, share: Array) -> Curvature:
            features, slopes, bend = self._expand(atoms, weights, rows, share)
            groups, local = [features(atoms)], None
            if move:
                groups += [derivative_along(features, axis)(atoms) for axis in axis_tangents(atoms)]
                local = local_hessians(features, slopes, atoms)
            if len(groups) > 3 or self.terms.used is None:
                groups = [jnp.concatenate(groups, axis=-1)]
            return Curvature(_symmetric_products(groups, bend), local)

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


def _symmetric_products(groups: list[Array], bend: Callable[[Array], Array]) -> Float[Array, "m m"]:
    """Cᵀ bend(C), for C in groups of columns. Joining tall groups is slower than their products."""
    flat = [(g.reshape(-1, g.shape[-1]), bend(g).reshape(-1, g.shape[-1])) for g in groups]
    indices = range(len(groups))
    upper = {(i, j): flat[i][0].T @ flat[j][1] for i in indices for j in indices[i:]}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in indices] for i in indices])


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
