"""Derivatives on a mesh: each device takes its own rows and points, and the results are pooled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._objective import RowTerms
from .._sharding import STARTS, Sharded
from .base import Atoms, Curvature, Derivatives, Gradient, Influence, Traits, Weights
from .cached import CachedInfluence
from .composite import differentiate_exactly


class ShardedDerivatives(Derivatives):
    sharded: Sharded
    args: tuple[Any, ...]

    @property
    def traits(self) -> Traits:
        return differentiate_exactly(self.sharded.objective, self.args).traits

    def _mean(self, method: str, *arguments: Any) -> PyTree:
        def call(objective: Any, shared: PyTree, *_: Any) -> tuple[PyTree, None]:
            return getattr(differentiate_exactly(objective, shared[0]), method)(*shared[1]), None

        return self.sharded.on_devices(call, (self.args, arguments))[0]

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self._mean("value", atoms, weights)

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        return self._mean("gradient", atoms, weights)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self._mean("curvature", atoms, weights, live, move)

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        return self._mean("weight_stiffness", atoms, weights)

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "ShardedInfluence"]:
        if self.sharded.rows is None:
            whole = differentiate_exactly(self.sharded.objective, self.args)
            value, h = whole.influence(atoms, weights, probe_factor)
            return value, ShardedInfluence(self, h, None)

        def cache(objective: Any, shared: PyTree, *_: Any) -> tuple[Scalar, tuple[Array, Array]]:
            value, h = differentiate_exactly(objective, shared[0]).influence(*shared[1:])
            assert isinstance(h, CachedInfluence)
            return value, (h.integrals, h.slopes)

        value, cached = self.sharded.on_devices(cache, (self.args, atoms, weights))
        return value, ShardedInfluence(self, None, cached)


class ShardedInfluence(Influence):
    derivatives: ShardedDerivatives
    whole: Influence | None
    """Where the rows are not split."""
    cached: tuple[Array, Array] | None
    """Where they are: each row's integrals, and the slopes of its loss."""

    def _pooled(self, term: Callable[[Influence, Array], PyTree], points: Array) -> PyTree:
        sharded, (m, d) = self.derivatives.sharded, points.shape

        def call(objective: Any, shared: PyTree, cached: Any, points: Array) -> tuple[PyTree, None]:
            args, whole = shared
            return term(whole or CachedInfluence(RowTerms(objective, args), *cached), points), None

        padded = jnp.resize(points, (m + -m % sharded.mesh.shape[STARTS], d))
        results, _ = sharded.on_devices(
            call, (self.derivatives.args, self.whole), self.cached, padded
        )
        return jax.tree.map(lambda x: x[:m], results)

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self._pooled(lambda h, points: h(points), points)

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self._pooled(lambda h, points: h.with_slope(points), points)
