"""The mean of a loss over a sample, summed over blocks of draws that are replayed on every pass."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import STATIC, pytree
from .._numerics.switch import XpScalar, xp
from .base import (
    Atoms,
    Costs,
    Curvature,
    Functional,
    Gradient,
    Weights,
    negligible_weight,
    occupied,
)
from .blocks import sum_terms
from .draws import BLOCK, Sample, draw_block
from .first_order import FirstOrder
from .parameters import at_params
from .plain import Plain
from .row_mean import RowMean
from .tabulated import Tabulated

_HESSIAN_DRAWS = 16 * BLOCK
"""The most draws in a Hessian: Newton's method needs an exact gradient, but only a fair Hessian."""
_HESSIAN_DRAWS_WITH_PROBES = 4 * BLOCK
"""The most draws in the Hessian of a plain loss, each row of which costs about a gradient."""
_HESSIAN_SIZE = 256
"""The most variables for which a Hessian over the draws is worth forming."""
_HESSIAN_SIZE_WITH_PROBES = 64
"""The most variables in the Hessian of a plain loss, which is formed one row at a time."""


@pytree
@dataclasses.dataclass(frozen=True)
class Sampled(Functional):
    loss: Plain | RowMean
    """Without rows."""
    sampler: PyTree
    """A `Lifted` function of a seed, or a simulator's `Batches`."""
    sample: Sample
    blocks: int | None = dataclasses.field(default=None, metadata=STATIC)
    """How many the sample fills, from the first, if that is fixed."""

    @property
    def costs(self) -> Costs:
        probes = isinstance(self.loss, Plain)
        size = _HESSIAN_SIZE_WITH_PROBES if probes else _HESSIAN_SIZE
        solves = isinstance(self.loss, FirstOrder | Tabulated)
        costs = Costs(
            BLOCK, probes, size, size, has_open_loop=True, runs_solver=solves, is_costly=True
        )
        return costs._replace(is_pairwise=probes and self.loss.costs.is_pairwise)

    def traced_at(self, size: int) -> "Sampled":
        return dataclasses.replace(self, loss=self.loss.traced_at(size))

    def head(self, rows: int) -> "Sampled":
        stop = self.sample.start + xp.minimum(self.sample.size, rows)
        return Sampled(self.loss, self.sampler, self.sample._replace(stop=stop))

    def _block(self, index: Array) -> tuple[PyTree, Float[Array, " b"]]:
        """Its draws, and whether each is counted."""
        draws, counted = draw_block(self.sampler, self.sample, index)
        return draws, counted.astype(float)

    def _sum(self, term: Callable[[Array], PyTree]) -> PyTree:
        """Of `term(index)` over the blocks."""
        if self.blocks is not None:
            return sum_terms(term, 0, self.blocks)
        return sum_terms(term, self.sample.start // BLOCK, (self.sample.stop - 1) // BLOCK + 1)

    def _averaged(self, total: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x * BLOCK / jnp.asarray(self.sample.size, x.dtype), total)

    def _mean(self, term: Callable[[Functional], PyTree]) -> PyTree:
        return self._averaged(self._sum(lambda i: term(self.loss.on_rows(*self._block(i)))))

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        def value(params: Array, index: Array) -> Scalar:
            moved = at_params(self, params)  # The draws too may depend on them.
            return moved.loss.on_rows(*moved._block(index)).value(atoms, weights)

        return self._averaged(self._sum(lambda i: jax.value_and_grad(value)(params, i)))

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        return self._mean(lambda block: block.gradient(atoms, weights)[0]), (atoms, weights)

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self._mean(lambda block: _influence(block, linearisation, points, probe_weight)[1])

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        head = self.head(_HESSIAN_DRAWS_WITH_PROBES if self.costs.uses_probes else _HESSIAN_DRAWS)
        return head._mean(lambda block: block.curvature(atoms, weights, live, move))

    def moments(
        self, linearisation: PyTree, points: Float[Array, "m d"], means: Float[Array, " m+1"]
    ) -> tuple[Float[Array, "2 m+1"], Scalar]:
        """Sums of the 2nd and 4th powers of single draws' deviations, in J and then in h at each
        point; and how many blocks hold a NaN."""

        def deviations(draw: PyTree) -> Float[Array, " m+1"]:
            alone = self.loss.on_rows(jax.tree.map(lambda x: x[None], draw), jnp.ones(1))
            value, (h, _) = _influence(alone, linearisation, points, negligible_weight())
            return jnp.append(value, h) - means

        def term(index: Array) -> tuple[Array, Scalar]:
            draws, counted = self._block(index)
            squares = jax.vmap(deviations)(draws) ** 2
            nans = jnp.array([jnp.isnan(column).any() for column in jax.tree.leaves(draws)])
            return jnp.stack([counted @ squares, counted @ squares**2]), nans.any().astype(float)

        return self._sum(term)


def _influence(
    block: Functional, measure: PyTree, points: Array, probe_weight: XpScalar
) -> tuple[Scalar, tuple[Array, Array]]:
    """J, and h with its slope. No draw is kept, so each block is linearised again."""
    if isinstance(block, RowMean):
        gradient, linearisation = block.gradient(*measure)
        return gradient.value, block.influence(linearisation, points, probe_weight)
    atoms, weights = measure[0], occupied(measure[1])
    probed = jnp.concatenate([atoms, points]), jnp.append(weights, jnp.zeros(len(points)))
    return block.gradient(*probed)[0].value, block.influence((atoms, weights), points, probe_weight)
