"""A functional on a mesh: each device takes its own rows and points, and the results are pooled."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import STATIC, pytree
from .._numerics.switch import padded
from .base import Atoms, Costs, Curvature, Functional, Gradient, Weights
from .plain import Plain
from .row_mean import RowMean
from .sharding import STARTS, on_mesh


@pytree
@dataclasses.dataclass(frozen=True)
class OnMesh(Functional):
    inner: Functional
    rows: PyTree
    """The data and a factor for each row, if those are split. `inner` then has none."""
    mesh: Mesh = dataclasses.field(metadata=STATIC)

    def _holding(self, inner: Functional, rows: PyTree) -> Functional:
        if rows is None:
            return inner
        assert isinstance(inner, Plain | RowMean)
        return inner.on_rows(*rows)

    @property
    def costs(self) -> Costs:
        return self._holding(self.inner, self.rows).costs

    def traced_at(self, size: int) -> "OnMesh":
        return OnMesh(self.inner.traced_at(size), self.rows, self.mesh)

    def _pooled(
        self, term: Callable[..., Any], shared: PyTree, by_row: PyTree, points: Atoms | None
    ) -> tuple[PyTree, PyTree]:
        def call(shared: PyTree, by_row: PyTree, points: Atoms | None) -> tuple[PyTree, PyTree]:
            return term(self._holding(shared[0], by_row[0]), shared[1], by_row[1], points)

        return on_mesh(self.mesh, call, (self.inner, shared), (self.rows, by_row), points)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        return self._pooled(lambda J, mu, *_: J.gradient(*mu), (atoms, weights), None, None)

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        given = params, atoms, weights
        return self._pooled(lambda J, at, *_: (J.by_params(*at), None), given, None, None)[0]

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        measure = atoms, weights, live
        found = self._pooled(lambda J, mu, *_: (J.curvature(*mu, move), None), measure, None, None)
        return found[0]

    def with_probes(self, slots: int, points: int) -> "OnMesh":
        return self.traced_at(slots + self._share_of(points))

    def _share_of(self, points: int) -> int:
        return -(-points // self.mesh.shape[STARTS])

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        def term(
            J: Functional, probe_weight: Scalar, linearisation: PyTree, points: Array
        ) -> tuple[PyTree, None]:
            return J.influence(linearisation, points, probe_weight), None

        even = padded(points, self._share_of(len(points)) * self.mesh.shape[STARTS])
        h, slope = self._pooled(term, probe_weight, linearisation, even)[0]
        return h[: len(points)], slope[: len(points)]
