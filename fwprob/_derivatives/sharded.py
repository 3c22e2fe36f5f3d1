"""Derivatives on a mesh: each device works on its own rows and points, and the results are pooled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._objective import RowTerms
from .._sharding import DATA, STARTS, Sharded
from .base import Atoms, Curvature, Derivatives, Gradient, Influence, Traits, Weights
from .composite import CachedInfluence, differentiate_exactly

_BY_ROW, _BY_POINT, _EVERYWHERE = PartitionSpec(DATA), PartitionSpec(STARTS), PartitionSpec()


class ShardedDerivatives(Derivatives):
    sharded: Sharded
    args: tuple[Any, ...]

    def _local(self, rows: PyTree) -> Derivatives:
        return differentiate_exactly(self.sharded.local(rows), self.args)

    @property
    def traits(self) -> Traits:
        return differentiate_exactly(self.sharded.objective, self.args).traits

    def _mean(self, term: Callable[[Derivatives], PyTree]) -> PyTree:
        def pooled(rows: PyTree) -> PyTree:
            return jax.lax.pmean(term(self._local(rows)), DATA)

        return self.sharded.mapped(pooled, _BY_ROW, out=_EVERYWHERE)(self.sharded.rows)

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self._mean(lambda local: local.value(atoms, weights))

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        return self._mean(lambda local: local.gradient(atoms, weights))

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self._mean(lambda local: local.curvature(atoms, weights, live, move))

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        return self._mean(lambda local: local.weight_stiffness(atoms, weights))

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "ShardedInfluence"]:
        if self.sharded.rows is None:
            value, h = self._local(None).influence(atoms, weights, probe_factor)
            return value, ShardedInfluence(self, h, None)

        def cache(rows: PyTree) -> tuple[Scalar, tuple[Array, Array]]:
            value, h = self._local(rows).influence(atoms, weights)
            assert isinstance(h, CachedInfluence)
            return jax.lax.pmean(value, DATA), (h.integrals, h.slopes)

        mapped = self.sharded.mapped(cache, _BY_ROW, out=(_EVERYWHERE, _BY_ROW))
        value, cached = mapped(self.sharded.rows)
        return value, ShardedInfluence(self, None, cached)


class ShardedInfluence(Influence):
    derivatives: ShardedDerivatives
    whole: Influence | None
    """Where the rows are not split."""
    cached: tuple[Array, Array] | None
    """Where they are: each row's integrals, and the slopes of its loss."""

    def _pooled(self, term: Callable[[Influence, Array], PyTree], points: Array) -> PyTree:
        sharded, (m, d) = self.derivatives.sharded, points.shape

        def pooled(rows: PyTree, cached: Any, points: Array) -> PyTree:
            h = self.whole
            if h is None:
                h = CachedInfluence(RowTerms(sharded.local(rows), self.derivatives.args), *cached)
            return jax.lax.pmean(term(h, points), DATA)

        padded = jnp.resize(points, (m + -m % sharded.mesh.shape[STARTS], d))
        mapped = sharded.mapped(pooled, _BY_ROW, _BY_ROW, _BY_POINT, out=_BY_POINT)
        results = jax.lax.with_sharding_constraint(
            mapped(sharded.rows, self.cached, padded), NamedSharding(sharded.mesh, _EVERYWHERE)
        )
        return jax.tree.map(lambda x: x[:m], results)

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self._pooled(lambda h, points: h(points), points)

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self._pooled(lambda h, points: h.with_slope(points), points)
