"""Products with the Hessian in the weights, for more atoms than that matrix could be formed for."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.device import on_accelerator
from .._numerics.kernels import Kernel
from .._numerics.precision import difference_step, eps, finite_or_zero, real_dtype
from .._numerics.switch import XpArray, native
from .base import Atoms, Functional, Weights
from .blocks import num_rows
from .derivatives import Derivatives
from .row_mean import RowMean

_MOST_ENTRIES_KEPT = 2**25
"""A table of features with more entries is made again for each product, to bound the memory."""


@Kernel
def _linearised(J: Functional, atoms: Atoms, weights: Weights) -> Callable[[Array], Array]:
    """It keeps whatever depends on the atoms alone, so a product is far cheaper than a gradient."""
    return jax.linearize(lambda w: J.gradient(atoms, w)[0].h, weights)[1]


@Kernel
def _from_a_table(
    J: RowMean, atoms: Atoms, weights: Weights
) -> tuple[Array, Callable[[Array], Array]]:
    """The features of each row at each atom, and the product with the loss's Hessian."""
    terms, length = J.terms, num_rows(J.rows)
    share = (
        jnp.full(length, 1 / length) if J.used is None else (jnp.arange(length) < J.used) / J.used
    )
    share = share if J.factors is None else share * J.factors
    shift, mass = terms.integrate(table := terms.table(atoms, J.rows), weights)
    return terms.masses(table, shift), terms.loss_derivatives(shift, mass, J.rows, share)[1]


@Kernel
def _applied(product: Callable[[Array], Array], direction: Weights) -> Weights:
    return product(direction)


def _linear_map(J: Functional, atoms: Atoms, weights: Weights) -> Callable[[XpArray], XpArray]:
    if J.costs.entries * len(atoms) > _MOST_ENTRIES_KEPT:
        J = jax.tree.map(_keeping_nothing, J, is_leaf=lambda node: isinstance(node, RowMean))
    elif type(J) is RowMean and not J.terms.factored and not on_accelerator():
        # BLAS multiplies a vector by a matrix ten times faster than XLA does, and needs no copy.
        masses, loss_hessian = _from_a_table(J, atoms, weights)
        table, shape = np.asarray(masses).reshape(-1, len(atoms)), masses.shape[:-1]
        return lambda v: (
            np.asarray(_applied(loss_hessian, (table @ v).reshape(shape))).ravel() @ table
        )
    return functools.partial(_applied, _linearised(J, atoms, weights))


def _keeping_nothing(part: PyTree) -> PyTree:
    """Linearising keeps what a loop of fixed length makes, and nothing of any other loop."""
    if isinstance(part, RowMean) and part.used is None and part.rows is not None:
        return dataclasses.replace(part, used=np.int32(num_rows(part.rows)))
    return part


def hessian_product(J: Functional, atoms: Atoms, weights: Weights) -> Callable[[Weights], Weights]:
    """The change in h, to first order, on the way to other weights. It averages to zero.

    The number of atoms must be a standard size.
    """
    near = J.traced_at(len(atoms)).near(atoms, 0)
    if near.costs.runs_solver:  # It may have no second derivative.
        here, step = Derivatives(J).gradient(atoms, weights).h, difference_step()

        def change(direction: Weights) -> Weights:
            return (Derivatives(J).gradient(atoms, weights + step * direction).h - here) / step

    else:
        # Through log(w), a second derivative at a negligible weight is all rounding error.
        raised = weights + eps() ** 0.5 / len(weights)
        linearised = _linear_map(near, atoms, raised / raised.sum())

        def change(direction: Weights) -> Weights:
            return native(linearised(direction.astype(real_dtype())))

    def product(others: Weights) -> Weights:
        found = finite_or_zero(change(others - weights))
        return found - found @ weights

    return product
