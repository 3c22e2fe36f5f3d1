"""A `Composite`: h(x) = ⟨∇loss(m), φ(x) − m⟩, averaged over the rows, with m = ∫φ dμ."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import pytree
from .._numerics.precision import finite_or_zero
from .._numerics.switch import XpArray, XpScalar, xp
from .base import Atoms, Costs, Curvature, Functional, Gradient, Weights, occupied
from .blocks import entries_per_block, num_rows, over_rows
from .composite import RowTerms, weighted_total
from .parameters import at_params
from .row_layout import SMALLEST_SUBSAMPLE

_JOINT_LIMIT = 512
"""The most variables for a Hessian in weights and atoms, which is one matrix product to form but
must then be factorised."""
_JOINT_LIMIT_WITH_MANY_ROWS = 1024
"""The limit on those variables with many rows, when a factorisation costs less beside the gradients
that it spares."""
_WEIGHTS_LIMIT = 2048
"""The most atoms for a Hessian in the weights alone, set by the cost of factorising it."""
_FEW_AXES = 3
"""Up to this many axes, forward mode along each gives products that XLA runs twice as fast."""
_ATOMS_PER_COLUMN = 16
"""A block is sized for at least one column of the Hessian for every this many atoms, so that the
blocks of a very large Hessian do not grow without bound."""
_TOO_MANY_ROWS_TO_JOIN = 2**14
"""With this many rows, joining groups of columns takes longer than compiling their products."""


class _Linearisation(NamedTuple):
    shift: Float[Array, "rows ..."]
    loss_slope: Float[Array, "rows ..."]
    """In the mass."""
    offset: Float[Array, "1"]
    """What makes h average to zero."""


@pytree
@dataclasses.dataclass(frozen=True)
class RowMean(Functional):
    terms: RowTerms
    """With its functions lifted."""
    rows: PyTree
    factors: Float[Array, " rows"] | None = None
    """On each row's loss."""
    used: XpScalar = None
    """How many of the rows count, if some are padding. Changing it compiles nothing."""

    @property
    def entries(self) -> int:
        """Of one row's feature."""
        return math.prod(self.terms.feature.result.shape)  # pyright: ignore

    @functools.cached_property
    def costs(self) -> Costs:  # pyright: ignore[reportIncompatibleMethodOverride]
        entries, is_padded = num_rows(self.rows) * self.entries, self.used is not None
        has_many_rows = num_rows(self.rows) >= SMALLEST_SUBSAMPLE
        joint_limit = _JOINT_LIMIT_WITH_MANY_ROWS if has_many_rows else _JOINT_LIMIT
        return Costs(entries, False, joint_limit, _WEIGHTS_LIMIT, is_padded, revisits_atoms=False)

    def head(self, rows: int) -> Functional:
        if self.used is None or self.factors is not None:
            return self
        return dataclasses.replace(self, used=xp.minimum(self.used, rows))

    def on_rows(self, rows: PyTree, factors: XpArray | None) -> "RowMean":
        return dataclasses.replace(self, rows=rows, factors=factors, used=None)

    def _over_rows(
        self, term: Callable[..., Any], extra: PyTree, width: int, for_products: bool = False
    ) -> tuple[PyTree, PyTree]:
        def weighted(block: PyTree, share: Array) -> tuple[PyTree, PyTree]:
            rows, factors, extra = block
            return term(rows, share if factors is None else share * factors, *extra)

        return over_rows(weighted, (self.rows, self.factors, extra), width, self.used, for_products)

    def _at_points(
        self, term: Callable[..., Any], extra: PyTree, points: Atoms
    ) -> tuple[PyTree, PyTree]:
        """With many axes, a feature is often a matrix product."""
        n, d = points.shape
        return self._over_rows(term, extra, n * self.entries, for_products=d > _FEW_AXES)

    def _paired(self, table: Array, shift: Array, loss_slope: Array) -> Float[Array, " n"]:
        """A block's part of h, but for the offset."""
        if not self.terms.factored:
            return _contract(loss_slope, self.terms.masses(table, shift))
        products = table * jnp.einsum("bpq,bqrn->bprn", loss_slope, table)
        return products.sum(axis=(0, 1, 2)) - jnp.sum(loss_slope * shift)

    def _table(self, points: Atoms, rows: PyTree) -> tuple[Array, Callable[..., Any]]:
        """The features, and a function from the arguments that remain of `_paired` to h and ∇h."""
        if points.shape[1] > _FEW_AXES:
            table, pull_back = jax.vjp(lambda x: self.terms.table(x, rows), points)

            def by_reverse_mode(*rest: Array) -> tuple[Array, Atoms]:
                h, to_table = jax.vjp(lambda table: self._paired(table, *rest), table)
                (by_table,) = to_table(jnp.ones_like(h))
                if self.terms.log:  # exp is its own derivative, so one array serves for both.
                    h = _contract(jnp.ones(by_table.shape[:-1]), by_table)
                return h, pull_back(by_table)[0]

            return table, by_reverse_mode
        table, rate = jax.linearize(lambda x: self.terms.table(x, rows), points)

        def by_forward_mode(*rest: Array) -> tuple[Array, Atoms]:
            h, along = jax.linearize(lambda table: self._paired(table, *rest), table)
            return h, jnp.stack([along(rate(axis)) for axis in _axes(points)], axis=1)

        return table, by_forward_mode

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        def term(rows: PyTree, share: Array) -> PyTree:
            return self.terms.total(atoms, occupied(weights), rows, share), None

        return self._over_rows(term, (), len(atoms) * self.entries)[0]

    def integrals(self, atoms: Atoms, weights: Weights) -> Float[Array, "rows ..."]:
        """What each row's loss receives."""

        def term(rows: PyTree, share: Array) -> PyTree:
            shift, mass = self.terms.integrate(self.terms.table(atoms, rows), occupied(weights))
            return None, self.terms.integrals(shift, mass)

        return self._at_points(term, (), atoms)[1]

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        def term(rows: PyTree, share: Array) -> PyTree:
            def total(params: Array) -> Scalar:
                return at_params(self.terms, params).total(atoms, occupied(weights), rows, share)

            return jax.value_and_grad(total)(params), None

        return self._over_rows(term, (), len(atoms) * self.entries)[0]

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        terms, weights = self.terms, occupied(weights)

        def term(rows: PyTree, share: Array) -> PyTree:
            table, h_and_slope = self._table(atoms, rows)
            shift, mass = terms.integrate(table, weights)
            losses, pull_back = jax.vjp(lambda mass: terms.losses(shift, mass, rows), mass)
            (loss_slope,) = pull_back(jnp.ones_like(losses))
            shared = _shared(loss_slope, share)
            (h, slope), offset = h_and_slope(shift, shared), jnp.sum(shared * mass)
            gradient = Gradient(weighted_total(losses, share), h - offset, slope)
            return (gradient, offset), (shift, loss_slope)

        (gradient, offset), (shift, loss_slope) = self._at_points(term, (), atoms)
        return gradient, _Linearisation(shift, loss_slope, offset[None])

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        def term(rows: PyTree, share: Array, shift: Array, loss_slope: Array) -> PyTree:
            return self._table(points, rows)[1](shift, _shared(loss_slope, share)), None

        h, slope = self._at_points(term, linearisation[:2], points)[0]
        return h - linearisation.offset[0], slope

    def sharpest(
        self, linearisation: PyTree, hints: Float[Array, "rows d"], count: int
    ) -> tuple[Float[Array, "count d"], Float[Array, " count"]]:
        """From each of `count` stretches of the rows, the hint of the row that alone adds least to
        h there, and what it adds. The rows are shuffled, so these stand in for the best of all."""

        def term(hint: Array, *row: PyTree) -> Scalar:
            rows, *rest = jax.tree.map(lambda x: x[None], row)
            return self._paired(self.terms.table(hint[None], rows), *rest)[0]

        terms, index = jax.vmap(term)(hints, self.rows, *linearisation[:2]), np.arange(count)
        terms = finite_or_zero(terms if self.factors is None else terms * self.factors)
        terms = jnp.where(jnp.arange(len(terms)) < self.used, terms, jnp.inf)
        stretches = jnp.pad(terms, (0, -len(terms) % count), constant_values=jnp.inf)
        stretches = stretches.reshape(-1, count)
        return hints[stretches.argmin(axis=0) * count + index], stretches.min(axis=0)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        (n, d), terms = atoms.shape, self.terms
        size = n + n * d * move

        def term(rows: PyTree, share: Array) -> tuple[Curvature, None]:
            shift, mass = terms.integrate(terms.table(atoms, rows), occupied(weights))
            loss_slope, loss_hessian = terms.loss_derivatives(shift, mass, rows, share)

            def masses(points: Atoms) -> Array:
                return terms.masses(terms.table(points, rows), shift)

            columns, local = [masses(atoms) - mass[..., None]], None
            if move:
                columns += [_along(masses, axis)(atoms) for axis in _axes(atoms)]
                local = _hessians(
                    lambda x: self._paired(terms.table(x, rows), shift, loss_slope), atoms
                )
            if len(columns) > _FEW_AXES or num_rows(self.rows) < _TOO_MANY_ROWS_TO_JOIN:
                columns = [jnp.concatenate(columns, axis=-1)]
            return Curvature(_products(columns, jax.vmap(loss_hessian, -1, -1)), local), None

        # Each block adds to the whole matrix, so it should have about as many rows as the matrix.
        width = min(size, max(entries_per_block() // size, n // _ATOMS_PER_COLUMN)) * self.entries
        interaction, local = self._over_rows(term, (), width)[0]
        if move and d > 1:
            by_atom = np.append(np.arange(n), np.arange(n, size).reshape(d, n).T)
            interaction = interaction[by_atom][:, by_atom]
        return Curvature(interaction, local)


def _shared(loss_slope: Float[Array, "b ..."], share: Float[Array, " b"]) -> Array:
    return jnp.where(share > 0, loss_slope.T * share, 0).T


def _contract(coefficients: Float[Array, "b ..."], columns: Float[Array, "b ... n"]) -> Array:
    return coefficients.ravel() @ columns.reshape(coefficients.size, -1)


def _products(groups: list[Array], hessian: Callable[[Array], Array]) -> Float[Array, "m m"]:
    """Cᵀ hessian(C), for C in groups of columns."""
    flat = [[x.reshape(-1, x.shape[-1]) for x in (group, hessian(group))] for group in groups]
    indices = range(len(groups))
    upper = {(i, j): flat[i][0].T @ flat[j][1] for i in indices for j in indices[i:]}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in indices] for i in indices])


def _axes(points: Atoms) -> list[Atoms]:
    """Tangents that move every point along one axis."""
    return [
        jnp.broadcast_to(axis, points.shape) for axis in np.eye(points.shape[1], dtype=points.dtype)
    ]


def _along(function: Callable[[Atoms], Array], axis: Atoms) -> Callable[[Atoms], Array]:
    return lambda points: jax.jvp(function, (points,), (axis,))[1]


def _hessians(h: Callable[[Atoms], Array], atoms: Atoms) -> Float[Array, "n d d"]:
    axes = _axes(atoms)
    if len(axes) > _FEW_AXES:
        slope = jax.grad(lambda points: h(points).sum())
        return jax.vmap(lambda axis: _along(slope, axis)(atoms), out_axes=1)(jnp.stack(axes))
    entry = functools.cache(lambda i, j: _along(_along(h, axes[i]), axes[j])(atoms))
    indices = range(len(axes))
    return jnp.array([[entry(*sorted((i, j))) for i in indices] for j in indices]).T
