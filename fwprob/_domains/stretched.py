"""A domain with other lengths for its axes."""

import numpy as np
from jaxtyping import Array, Float

from .._numerics.sequences import Seed
from .base import Domain


class Stretched(Domain):
    """For the search. Only `_separable` axes may change, since no projection then does."""

    inner: Domain
    unit: Float[Array, " d"]

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def _unit(self) -> Float[Array, " d"]:
        return self.unit

    @property
    def _continuous(self) -> np.ndarray:
        return self.inner._continuous

    def _retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self.inner._retract(points)

    def _isolated(self) -> Float[Array, "m d"] | None:
        return self.inner._isolated()

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        return self.inner._draw(seed, n, evenly)
