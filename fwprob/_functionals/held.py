"""A `Composite` as a function of one part of a measure, while the rest is held still.

That is a `Composite` too: each row carries its integral over the rest, which the loss adds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from .._numerics.kernels import Kernel
from .._numerics.lifting import STATIC, pytree
from .base import Atoms, Weights
from .row_mean import RowMean


@pytree
@dataclasses.dataclass(frozen=True)
class _Feature:
    whole: Any
    """The feature of a `RowMean`, which has a `result` although `RowTerms` does not say so."""

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        return self.whole.result

    def __call__(self, x: Array, row: PyTree) -> Array:
        return self.whole(x, row[0])


@pytree
@dataclasses.dataclass(frozen=True)
class _Loss:
    whole: Callable[[Array, PyTree], Scalar]
    share: Scalar
    """Of the mass, in the part."""
    log: bool = dataclasses.field(metadata=STATIC)

    def __call__(self, integral: Array, row: PyTree) -> Scalar:
        row, rest = row
        if self.log:
            return self.whole(jnp.logaddexp(integral + jnp.log(self.share), rest), row)
        return self.whole(self.share * integral + rest, row)


@Kernel
def _integrals(J: RowMean, atoms: Atoms, weights: Weights) -> Array:
    return J.integrals(atoms, weights)


def with_held(J: RowMean, atoms: Atoms, weights: Weights) -> RowMean:
    """ν ↦ J(rest + (1 − Σ weights) ν), where the rest has these atoms and weights."""
    terms = J.terms
    loss = _Loss(terms.loss, 1 - weights.sum(), terms.log)
    terms = dataclasses.replace(terms, feature=_Feature(terms.feature), loss=loss)
    return dataclasses.replace(J, terms=terms, rows=(J.rows, _integrals(J, atoms, weights)))
