"""A `Composite` on so many rows that it pays to work on fewer."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import STATIC, pytree
from .base import Atoms, Costs, Curvature, Functional, Gradient, Weights
from .row_layout import subsample_sizes
from .row_mean import RowMean
from .summary import Summary


@pytree
@dataclasses.dataclass(frozen=True)
class ManyRows(Functional):
    """Kernels see only `mean`. Its rows are shuffled, so the first of them are a fair sample."""

    mean: RowMean
    total: int = dataclasses.field(metadata=STATIC)
    """How many rows of data it stands for."""
    hints: Float[Array, "rows d"] | None = None
    shorter: "ManyRows | None" = None

    @property
    def costs(self) -> Costs:
        return self.mean.costs._replace(is_costly=True, has_many_rows=True)

    @property
    def whole(self) -> RowMean:
        return self.mean

    @property
    def summary(self) -> "ManyRows | None":
        return self.shorter

    @property
    def row_hints(self) -> Float[Array, "rows d"] | None:
        return self.hints

    def with_summary(self, summary: Summary) -> "ManyRows":
        shorter = ManyRows(summary.of(self.mean), self.total, summary.layout.hints)
        return dataclasses.replace(self, shorter=shorter)

    def with_whole(self, whole: Functional) -> "ManyRows":
        assert isinstance(whole, RowMean)
        return ManyRows(whole, self.total, self.hints)

    def subsamples(self) -> Iterator["ManyRows"]:
        """On ever more of the rows."""
        for size in subsample_sizes(self.total):
            yield ManyRows(dataclasses.replace(self.mean, used=np.int32(size)), size, self.hints)

    def traced_at(self, size: int) -> RowMean:
        return self.mean

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        return self.mean.gradient(atoms, weights)

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self.mean.influence(linearisation, points, probe_weight)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self.mean.curvature(atoms, weights, live, move)
