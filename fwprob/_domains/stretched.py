"""A domain with other lengths for its axes."""

import numpy as np
from jaxtyping import Array, Float

from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar, xp
from .base import Domain


class Stretched(Domain):
    """For the search. Only `separable` axes may change, since no projection then does."""

    inner: Domain
    lengths: Float[Array, " d"]

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def unit(self) -> Float[Array, " d"]:
        return self.lengths

    @property
    def reach(self) -> XpScalar:
        return self.inner.reach

    @property
    def continuous(self) -> np.ndarray:
        return self.inner.continuous

    @property
    def periodic(self) -> np.ndarray:
        return self.inner.periodic

    def displacement(
        self, origins: Float[Array, "... d"], points: Float[Array, "... d"]
    ) -> Float[Array, "... d"]:
        return self.inner.displacement(origins, points)

    def embedded(
        self, points: Float[Array, "... d"], origin: Float[Array, " d"]
    ) -> Float[Array, "... e"]:
        if not self.periodic.any():
            return super().embedded(points, origin)
        shift, ratio = xp.where(self.inner.separable, origin, 0), self.inner.unit / self.lengths
        return self.inner.embedded((points - shift) * ratio, origin - shift)

    def seam(self, points: Float[Array, "n d"]) -> Float[Array, "2 n d"]:
        return self.inner.seam(points)

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self.inner.retract(points)

    def isolated(self) -> Float[Array, "m d"] | None:
        return self.inner.isolated()

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        return self.inner.draw(seed, n, evenly)
