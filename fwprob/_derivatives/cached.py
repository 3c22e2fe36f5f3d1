"""The influence function of a `Composite`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from .._blocks import sum_rows
from .._numerics import finite_or_zero
from .._objective import RowTerms
from .base import (
    Influence,
)
from .features import (
    FEW_AXES,
    centred_features,
    contract,
    h_and_slope,
)


class CachedInfluence(Influence):
    """h(x) = ⟨∇loss(m), φ(x) − m⟩, with m and ∇loss(m) kept for each row."""

    terms: RowTerms
    integrals: Float[Array, "rows ..."]
    slopes: Float[Array, "rows ..."]

    def sharpest(self, hints: Float[Array, "rows d"], count: int) -> Float[Array, "count d"]:
        """The hints of the rows that alone dig the deepest wells there, deepest first."""

        def depth(hint: Array, row: PyTree) -> Scalar:
            return self._block(hint[None], jax.tree.map(lambda x: x[None], row), jnp.ones(1))[0]

        depths = jax.vmap(depth)(hints, (self.terms.rows, self.integrals, self.slopes))
        # The rows are shuffled, so the best of each stretch stand in for the best of all.
        stretches = finite_or_zero(depths[: len(hints) // count * count]).reshape(-1, count)
        rows = stretches.argmin(axis=0) * count + jnp.arange(count)
        return hints[rows[jnp.argsort(stretches.min(axis=0))]]

    def _block(
        self, points: Float[Array, "m d"], block: PyTree, share: Array, keep: int | None = None
    ) -> Array:
        rows, integrals, slopes = block
        features = centred_features(self.terms, points, rows, integrals, keep)
        return contract((slopes.T * share).T, features)

    def _sum(self, term: Callable[..., PyTree], zero: PyTree, m: int) -> PyTree:
        rows = self.terms.rows, self.integrals, self.slopes
        return sum_rows(term, zero, rows, m * math.prod(self.integrals.shape[1:]), self.terms.used)

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        m = len(points)
        if points.shape[1] > FEW_AXES:
            # Features are then often a matrix product. With a spare column XLA cannot overwrite it
            # in place, which on a CPU would stop it vectorising the loop that follows.
            points = jnp.concatenate([points, points[:1]])
        return self._sum(lambda *block: self._block(points, *block, keep=m), jnp.zeros(m), m)

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        def term(block: PyTree, share: Array) -> tuple[Array, Array]:
            if points.shape[1] > FEW_AXES:
                values, pull_back = jax.vjp(lambda x: self._block(x, block, share), points)
                return values, pull_back(jnp.ones_like(values))[0]
            rows, integrals, slopes = block
            return h_and_slope(self.terms, points, rows, integrals, (slopes.T * share).T)

        return self._sum(term, (jnp.zeros(len(points)), jnp.zeros_like(points)), len(points))
