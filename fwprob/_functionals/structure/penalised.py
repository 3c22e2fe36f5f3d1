"""A mean over rows, with a light term beside it that may be any function of the measure."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from ..._numerics.lifting import Lifted, pytree
from ..._numerics.rewriting import at_any_size
from ..base import Atoms, Costs, Curvature, Gradient, Weights
from ..lagrangian import Lagrangian
from ..plain import Plain
from ..row_mean import RowMean


@pytree
@dataclasses.dataclass(frozen=True)
class OnAnyAtoms:
    """A program for one number of atoms, which is known to do the same for any."""

    function: Lifted

    def __call__(self, atoms: Atoms, weights: Weights) -> Scalar:
        function = self.function
        return at_any_size(function.code.open_program(), function.operands(atoms, weights))[0]

    def at_params(self, params: Float[Array, " k"]) -> "OnAnyAtoms":
        return OnAnyAtoms(self.function.at_params(params))


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Penalised(RowMean):
    """Whatever is done to the rows, such as summarising them, leaves the penalty as it is."""

    penalty: Plain

    @property
    def _mean(self) -> RowMean:
        return RowMean(self.terms, self.rows, self.factors, self.used)

    @property
    def _sum(self) -> Lagrangian:
        return Lagrangian((self._mean, self.penalty), (1, 1))  # pyright: ignore

    @functools.cached_property
    def costs(self) -> Costs:
        return self._sum.costs

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self._mean.value(atoms, weights) + self.penalty.value(atoms, weights)

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        parts = (part.by_params(params, atoms, weights) for part in self._sum.parts)
        return jax.tree.map(jnp.add, *parts)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        return self._sum.gradient(atoms, weights)

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self._sum.influence(linearisation, points, probe_weight)

    def sharpest(
        self, linearisation: PyTree, hints: Float[Array, "rows d"], count: int
    ) -> tuple[Float[Array, "count d"], Float[Array, " count"]]:
        return self._sum.sharpest(linearisation, hints, count)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self._sum.curvature(atoms, weights, live, move)
