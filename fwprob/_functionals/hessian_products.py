"""Products with the Hessian in the weights, for more atoms than that matrix could be formed for."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.kernels import Kernel
from .._numerics.precision import difference_step, eps, finite_or_zero, real_dtype
from .._numerics.switch import native
from .base import Atoms, Functional, Weights
from .blocks import num_rows
from .derivatives import Derivatives
from .row_mean import RowMean

_MOST_KEPT = 2**25
"""Entries of a table of features that are kept between products. A larger one is made again."""


@Kernel
def _linearised(J: Functional, atoms: Atoms, weights: Weights) -> Partial:
    """It keeps whatever depends on the atoms alone, so a product is far cheaper than a gradient."""
    return jax.linearize(lambda w: J.gradient(atoms, w)[0].h, weights)[1]  # pyright: ignore


@Kernel
def _applied(product: Partial, direction: Weights) -> Weights:
    return product(direction)


def _with_kept_tables(J: Functional, atoms: int) -> Functional:
    """Linearising keeps what a loop of fixed length makes, and nothing of any other loop."""

    def looped(part: Any) -> Any:
        if not isinstance(part, RowMean) or part.rows is None:
            return part
        length = num_rows(part.rows)
        if part.costs.entries * atoms > _MOST_KEPT and length > 1:
            return (
                part if part.used is not None else dataclasses.replace(part, used=np.int32(length))
            )
        if part.used is None:
            return part
        factors = (np.arange(length) < part.used) * (length / part.used)
        return dataclasses.replace(part, used=None, factors=factors)

    return jax.tree.map(looped, J, is_leaf=lambda node: isinstance(node, RowMean))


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
        linearised = _linearised(_with_kept_tables(near, len(atoms)), atoms, raised / raised.sum())

        def change(direction: Weights) -> Weights:
            return native(_applied(linearised, direction.astype(real_dtype())))

    def product(others: Weights) -> Weights:
        found = finite_or_zero(change(others - weights))
        return found - found @ weights

    return product
