"""Domains whose projection is JAX code for one point, and so runs as a kernel."""

import abc
from typing import ClassVar

import jax
from jaxtyping import Array, Float

from .._numerics.kernels import Kernel
from .._numerics.switch import in_batches, xp
from .base import Domain

_MOST_TRACED = 4096
"""Points in a call under a trace, as a bound on memory."""


class CompiledDomain(Domain):
    _batch: ClassVar[int] = 64
    """Points in an eager call. There is one size, so that it compiles once."""

    @abc.abstractmethod
    def _project_one(self, x: Float[Array, " d"], scaled: bool) -> Float[Array, " d"]:
        """In the Euclidean metric, or if `scaled` in that of `unit`."""

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return in_batches(
            lambda x: _project(self, x, scaled=False), points, self._batch, _MOST_TRACED
        )

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return in_batches(
            lambda x: _project(self, x, scaled=True), points, self._batch, _MOST_TRACED
        )

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._along(points, directions, scaled=True)

    def tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._along(points, directions, scaled=False)

    def _along(self, points: Float[Array, "n d"], directions: Array, scaled: bool) -> Array:
        jacobians = in_batches(
            lambda x: _jacobians(self, x, scaled=scaled), points, self._batch, _MOST_TRACED
        )
        return xp.einsum("nij,...nj->...ni", jacobians, directions)


@Kernel
def _project(domain: CompiledDomain, points: Array, *, scaled: bool) -> Array:
    return jax.vmap(lambda x: domain._project_one(x, scaled))(points)


@Kernel
def _jacobians(domain: CompiledDomain, points: Array, *, scaled: bool) -> Array:
    return jax.vmap(jax.jacfwd(lambda x: domain._project_one(x, scaled)))(points)
