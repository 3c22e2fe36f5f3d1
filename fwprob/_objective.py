"""`Composite`, the structured form of an objective, and the error that a faulty one raises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree, Scalar

from ._blocks import sum_rows
from ._columns import as_rows
from ._inputs import require_function


class ObjectiveError(ValueError):
    """The objective is not a differentiable scalar function of the measure."""


class Composite(eqx.Module):
    """The objective `loss(∫ feature dμ, *args)`, whose structure makes its derivatives cheap.

    Args:
        feature: `feature(x, *args)` is an array of any shape, for one point x of shape (d,).
        loss: `loss(integral, *args)` is a scalar.
        data: an array, or a pytree of arrays of equal length. The objective is then the mean over
            its rows, of `loss(∫ feature(x, row, *args) dμ, row, *args)`.
        log: if true, `feature` is a logarithm, and `loss` receives log ∫ exp(feature) dμ.
    """

    feature: Callable[..., Any]
    loss: Callable[..., Any]
    data: PyTree
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        feature: Callable[..., Any],
        loss: Callable[..., Any],
        data: PyTree = None,
        log: bool = False,
    ):
        require_function("feature", feature, "feature(x)")
        require_function("loss", loss, "loss(integral)")
        self.feature, self.loss, self.log = feature, loss, bool(log)
        self.data = None if data is None else as_rows("data", data)

    def __call__(
        self, atoms: Float[Array, "n d"], weights: Float[Array, " n"], *args: Any
    ) -> Scalar:
        terms = RowTerms(self, args)
        atoms, weights = jnp.asarray(atoms), jnp.asarray(weights)

        def term(rows: PyTree, share: Float[Array, " b"]) -> Scalar:
            return terms.block_value(atoms, weights, rows, share)

        return sum_rows(term, jnp.zeros(()), terms.rows, len(weights))


class OuterProduct(eqx.Module):
    """The feature F Fᵀ, for a `factor` F of shape (p, r). Its integral is one matrix product."""

    factor: Callable[..., Float[Array, "p r"]]

    def __call__(self, x: Float[Array, " d"], *args: Any) -> Float[Array, "p p"]:
        F = self.factor(x, *args)
        return sum(F[:, k, None] * F[:, k] for k in range(F.shape[1]))  # pyright: ignore


class RowTerms(eqx.Module):
    """A `Composite` with its arguments bound, seen as a mean over rows. No data means one row."""

    composite: Composite
    args: tuple[Any, ...]
    used: Int[Array, ""] | None = None
    """How many of the rows count, from the first. By default all."""

    @property
    def rows(self) -> PyTree:
        return jnp.zeros(1) if self.composite.data is None else self.composite.data

    def _arguments(self, row: PyTree) -> tuple[Any, ...]:
        return self.args if self.composite.data is None else (row, *self.args)

    def _tabulate(self, function: Any, points: Float[Array, "n d"], rows: PyTree) -> Array:
        def entry(x: Array, row: PyTree) -> Array:
            return jnp.asarray(function(x, *self._arguments(row)), points.dtype)

        return jax.vmap(jax.vmap(entry, (0, None), -1), (None, 0))(points, rows)

    def features(self, points: Float[Array, "n d"], rows: PyTree) -> Float[Array, "b ... n"]:
        return self._tabulate(self.composite.feature, points, rows)

    @property
    def is_factored(self) -> bool:
        return isinstance(self.composite.feature, OuterProduct) and not self.composite.log

    def factors(self, points: Float[Array, "n d"], rows: PyTree) -> Float[Array, "b p r n"]:
        assert isinstance(self.composite.feature, OuterProduct)
        return self._tabulate(self.composite.feature.factor, points, rows)

    def total_loss(
        self, integrals: Float[Array, "b ..."], rows: PyTree, share: Float[Array, " b"]
    ) -> Scalar:
        losses = jax.vmap(lambda m, row: self.composite.loss(m, *self._arguments(row)))(
            integrals, rows
        )
        if jnp.shape(losses) != share.shape:
            raise ObjectiveError(
                f"loss must return a scalar, but its shape is {jnp.shape(losses)[1:]}. Sum it."
            )
        return jnp.sum(jnp.where(share > 0, share * losses, 0))

    def integrate(
        self, features: Float[Array, "b ... n"], weights: Float[Array, " n"]
    ) -> Float[Array, "b ..."]:
        """∫ feature dμ, or log ∫ exp(feature) dμ."""
        if not self.composite.log:
            return jnp.matmul(features, weights, precision="highest")
        peak, _, total = shifted_exponentials(features, weights)
        return peak + jnp.log(total)

    def integrals(
        self, atoms: Float[Array, "n d"], weights: Float[Array, " n"], rows: PyTree
    ) -> Float[Array, "b ..."]:
        if not self.is_factored:
            return self.integrate(self.features(atoms, rows), weights)
        F = self.factors(atoms, rows)
        return jnp.einsum("bprn,bqrn->bpq", F * weights, F, precision="highest")

    def block_value(
        self,
        atoms: Float[Array, "n d"],
        weights: Float[Array, " n"],
        rows: PyTree,
        share: Float[Array, " b"],
    ) -> Scalar:
        return self.total_loss(self.integrals(atoms, weights, rows), rows, share)


def shifted_exponentials(
    logs: Float[Array, "... n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, "..."], Float[Array, "... n"], Float[Array, "..."]]:
    """A shift that prevents underflow, exp(logs − shift), and the integral of that."""
    peak = jax.lax.stop_gradient(jnp.max(logs + jnp.log(weights), axis=-1))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    ratios = capped_exp(logs - peak[..., None])
    return peak, ratios, jnp.matmul(ratios, weights, precision="highest")


@jax.custom_jvp
def capped_exp(z: Array) -> Array:
    """exp(z), held level from where its square would soon overflow. Its slope still leads on."""
    return jnp.exp(jnp.minimum(z, 0.29 * jnp.finfo(z.dtype).maxexp))


@capped_exp.defjvp
def _capped_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = capped_exp(primals[0])
    return value, value * tangents[0]


def has_structure(objective: Any) -> bool:
    """A subclass with its own `__call__` may no longer be what its feature and loss describe."""
    return isinstance(objective, Composite) and type(objective).__call__ is Composite.__call__


def weighted_rows(per_row: Composite, rows: PyTree, factors: Float[Array, " N"]) -> Composite:
    """The mean over rows of factor · `per_row(atoms, weights, row, *args)`."""
    feature, loss = Partial(_row_feature, per_row), Partial(_row_loss, per_row)
    return Composite(feature, loss, (rows, factors), per_row.log)


def _row_feature(per_row: Composite, x: Array, row: tuple[PyTree, Array], *args: Any) -> Any:
    return per_row.feature(x, row[0], *args)


def _row_loss(per_row: Composite, integral: Array, row: tuple[PyTree, Array], *args: Any) -> Scalar:
    return row[1] * per_row.loss(integral, row[0], *args)
