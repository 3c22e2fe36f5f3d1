"""The influence function of a `Composite`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._blocks import sum_rows
from .._numerics import finite_or_zero, tiny_of
from .._objective import RowTerms, capped_exp
from .base import Influence
from .features import (
    FEW_AXES,
    centred_features,
    contract,
    h_and_slope,
    log_h_and_slope,
    suits_reverse_mode,
)


class CachedInfluence(Influence):
    """h(x) = ⟨∇loss(m), φ(x) − m⟩, with m and ∇loss(m) kept for each row."""

    terms: RowTerms
    integrals: Float[Array, "rows ..."]
    slopes: Float[Array, "rows ..."]

    def abridged(self, when: Bool[Array, ""]) -> Influence:
        costly = self.terms.used is not None and self.terms.composite.log
        return _Rough(self, when) if costly and self.slopes.dtype == jnp.float64 else self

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
        slopes = (slopes.T * share).T
        if self.terms.is_factored:
            F = self.terms.factors(points[:keep], rows)
            products = F * jnp.einsum("bpq,bqrn->bprn", slopes, F)
            return products.sum(axis=(0, 1, 2)) - jnp.sum(slopes * integrals)
        return contract(slopes, centred_features(self.terms, points, rows, integrals, keep))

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
            rows, integrals, slopes = block
            if not suits_reverse_mode(self.terms, points):
                return h_and_slope(self.terms, points, rows, integrals, (slopes.T * share).T)
            if self.terms.composite.log:
                return log_h_and_slope(self.terms, points, rows, integrals, (slopes.T * share).T)
            values, pull_back = jax.vjp(lambda x: self._block(x, block, share), points)
            return values, pull_back(jnp.ones_like(values))[0]

        return self._sum(term, (jnp.zeros(len(points)), jnp.zeros_like(points)), len(points))


class _Rough(Influence):
    """`when` true, h to about six digits, in a third of the time.

    Only the exponentials are float32. Their arguments are not, so shifted data lose nothing.
    """

    exact: CachedInfluence
    when: Bool[Array, ""]

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        exact, m = self.exact, len(points)

        def term(block: PyTree, share: Array) -> Float[Array, " m"]:
            rows, integrals, slopes = block
            slopes = (slopes.T * share).T
            size = jnp.abs(slopes).max() + tiny_of(slopes)  # float32 may not hold J's units.
            change = exact.terms.features(points, rows) - integrals[..., None]
            ratios = capped_exp(change.astype(jnp.float32))
            return size * contract((slopes / size).astype(jnp.float32), ratios - 1)

        def rough() -> Float[Array, " m"]:
            # Blocks may be longer than usual, but not so long that their float32 sums drift.
            return exact._sum(term, jnp.zeros(m), max(m // 4, 64))

        return jax.lax.cond(self.when, rough, lambda: exact(points))
