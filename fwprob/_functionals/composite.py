"""`Composite`, the structured form of an objective."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree, Scalar

from .._inputs import ObjectiveError, as_rows, require_function, require_vectors
from .._inputs.working_precision import methods_in_float64
from .._numerics.device import on_accelerator
from .._numerics.lifting import STATIC, pytree
from .._numerics.rewriting import with_short_sums_written_out
from .blocks import over_rows

_GREATEST_EXPONENT = 0.29
"""The cap on the argument of exp, as a multiple of the dtype's greatest binary exponent, which
leaves the square of the result finite."""


@methods_in_float64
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
        self, atoms: Float[Array, "n d"], weights: Float[Array, " n"], *args: object
    ) -> Scalar:
        if getattr(self, "takes_vectors", False):
            require_vectors(atoms)
        is_named = isinstance(atoms, dict)
        atoms = jax.tree.map(jnp.asarray, atoms) if is_named else jnp.asarray(atoms)
        weights, terms = jnp.asarray(weights), row_terms(self, args)

        def term(rows: PyTree, share: Float[Array, " b"]) -> tuple[Scalar, None]:
            return terms.total(atoms, weights, rows, share), None

        return over_rows(term, rows_of(self), len(weights))[0]


@methods_in_float64
class OuterProduct(eqx.Module):
    """The feature F Fᵀ of a `Composite`, whose integral and h are then matrix products.

    Args:
        factor: takes the arguments of a feature, and returns F, of shape (p,) or (p, r).
    """

    factor: Callable[..., Any]

    def __check_init__(self) -> None:
        require_function("factor", self.factor, "factor(x)")

    def __call__(self, x: Float[Array, " d"], *args: object) -> Float[Array, "p p"]:
        F = _as_columns(self.factor(x, *args))
        return F @ F.T


def _as_columns(F: ArrayLike) -> Float[Array, "p r"]:
    F = jnp.asarray(F, float)
    if F.ndim not in (1, 2):
        raise ValueError(f"factor(x) must have shape (p,) or (p, r), not {F.shape}.")
    return F.reshape(len(F), -1)


@pytree
@dataclasses.dataclass(frozen=True)
class RowTerms:
    """A `Composite` with its arguments bound, on a block of b rows.

    Each integral is held as a shift and a mass: shift + mass, or under `log`, shift + log mass.
    The mass is linear in the measure, and neither underflows nor loses digits to the shift.
    """

    feature: Callable[[Array, PyTree], Array]
    """Or if `factored`, the factor of an `OuterProduct`."""
    loss: Callable[[Array, PyTree], Scalar]
    log: bool = dataclasses.field(metadata=STATIC)
    factored: bool = dataclasses.field(metadata=STATIC)

    def log_feature(self, x: Float[Array, " d"], row: PyTree) -> Array:
        """In a mixture, a row's log-likelihood."""
        return self.feature(x, row) if self.log else jnp.log(self.feature(x, row))

    def table(self, points: Float[Array, "n d"], rows: PyTree) -> Float[Array, "b ... n"]:
        feature = self.feature
        if on_accelerator():
            feature = functools.partial(with_short_sums_written_out, feature)
        return jax.vmap(jax.vmap(feature, (0, None), -1), (None, 0))(points, rows)

    def integrate(self, table: Array, weights: Float[Array, " n"]) -> tuple[Array, Array]:
        if self.log:
            shift = jax.lax.stop_gradient(jnp.max(table + jnp.log(weights), axis=-1))
            shift = jnp.where(jnp.isfinite(shift), shift, 0)
            return shift, self.masses(table, shift) @ weights
        if self.factored:
            integrals = jnp.einsum("bprn,bqrn->bpq", table * weights, table)
        else:
            integrals = table @ weights
        return integrals, jnp.zeros_like(integrals)

    def masses(self, table: Array, shift: Array) -> Float[Array, "b ... n"]:
        """The mass if the whole measure were at each point."""
        if self.factored:
            table = sum(table[:, :, None, k] * table[:, None, :, k] for k in range(table.shape[2]))  # pyright: ignore
        return _capped_exp(table - shift[..., None]) if self.log else table - shift[..., None]

    def integrals(self, shift: Array, mass: Array) -> Float[Array, "b ..."]:
        """What each row's loss receives."""
        return shift + (jnp.log(mass) if self.log else mass)

    def losses(self, shift: Array, mass: Array, rows: PyTree) -> Float[Array, " b"]:
        return jax.vmap(self.loss)(self.integrals(shift, mass), rows)

    def loss_derivatives(
        self, shift: Array, mass: Array, rows: PyTree, share: Float[Array, " b"]
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Of the block's total, in the mass: the slope, and the product with the Hessian."""
        slope = jax.grad(lambda mass: weighted_total(self.losses(shift, mass, rows), share))
        return jax.linearize(slope, mass)

    def total(
        self, atoms: Array, weights: Array, rows: PyTree, share: Float[Array, " b"]
    ) -> Scalar:
        shift, mass = self.integrate(self.table(atoms, rows), weights)
        return weighted_total(self.losses(shift, mass, rows), share)


def row_terms(composite: Composite, args: tuple[Any, ...], has_row: bool = False) -> RowTerms:
    """With `has_row`, its functions take a row although it has no data of its own."""
    given = composite.feature
    factor = given.factor if isinstance(given, OuterProduct) and not composite.log else None

    def arguments(row: PyTree) -> tuple[Any, ...]:
        return (row, *args) if has_row or composite.data is not None else args

    def feature(x: Array, row: PyTree) -> Array:
        if factor is not None:
            return _as_columns(factor(x, *arguments(row)))
        return jnp.asarray(given(x, *arguments(row)), jax.tree.leaves(x)[0].dtype)

    def loss(integral: Array, row: PyTree) -> Scalar:
        return as_scalar("loss", composite.loss(integral, *arguments(row)))

    return RowTerms(feature, loss, composite.log, factor is not None)


def rows_of(composite: Composite) -> PyTree:
    """No data means one row."""
    return np.zeros(1, np.int32) if composite.data is None else composite.data


def weighted_total(losses: Float[Array, " b"], share: Float[Array, " b"]) -> Scalar:
    return jnp.sum(jnp.where(share > 0, share * losses, 0))


def as_scalar(name: str, value: object) -> Scalar:
    shape = getattr(value, "shape", () if isinstance(value, numbers.Number) else None)
    if shape != ():
        found = type(value).__name__ if shape is None else f"shape {shape}"
        raise ObjectiveError(
            f"{name} must return a scalar, but it returned {found}. "
            "Reduce it to one number, with jnp.mean or jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise ObjectiveError(f"{name} must be real, but it is complex. Take jnp.real.")
    return jnp.asarray(value, float)


@jax.custom_jvp
def _capped_exp(z: Array) -> Array:
    """exp(z), held level from where its square would soon overflow. Its slope still leads on."""
    return jnp.exp(jnp.minimum(z, _GREATEST_EXPONENT * jnp.finfo(z.dtype).maxexp))


@_capped_exp.defjvp
def _capped_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _capped_exp(primals[0])
    return value, value * tangents[0]


def has_structure(objective: object) -> TypeGuard[Composite]:
    """A subclass with its own `__call__` may no longer be what its feature and loss describe."""
    return isinstance(objective, Composite) and type(objective).__call__ is Composite.__call__
