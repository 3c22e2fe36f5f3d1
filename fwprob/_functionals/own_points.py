"""The point at which each row of a likelihood is likeliest. The wells of h lie near those."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._domains import Domain
from .._domains.descent import Starts, descend
from .._numerics.kernels import Kernel
from .._numerics.lifting import STATIC, pytree
from .._numerics.precision import nan_to_inf
from .._numerics.sequences import FIXED_SEED
from .._numerics.sizes import power_of_two
from .._numerics.switch import in_batches, select, xp
from .base import Atoms
from .blocks import num_rows
from .composite import RowTerms
from .row_mean import RowMean
from .tabulated import Tabulated

_SCREENED = 16
"""Each row descends from the best of so many even points."""
_FIRST_STEP = 0.1
"""Of the domain's size."""
_PRECISION, _ITERATIONS = 1e-4, 100
"""In a row's log-likelihood. A hint need only lie well inside its row's peak."""
_AT_ONCE = 2**14
"""Rows. More would not stay in the processor's cache."""
_SMALLEST_BATCH, _LARGEST_BATCH = 64, 2**12
"""Of points in a kernel."""
_MOST_TABULATED = 256
"""A solver's table holds every row at each point, so the work grows as the square of the rows."""
_MOST_ENTRIES = 2**24
"""Where a row holds many observations, all are evaluated for the sake of one."""


class _Numbered(Domain):
    """A point's last coordinate is its number, which a descent carries along."""

    inner: Domain

    @property
    def dim(self) -> int:
        return self.inner.dim + 1

    @property
    def _unit(self) -> Float[Array, " d"]:
        return xp.append(self.inner._unit, 1.0)

    @property
    def _continuous(self) -> np.ndarray:
        return np.append(self.inner._continuous, False)

    def _retract(self, points: Atoms) -> Atoms:
        return xp.column_stack([self.inner._retract(points[:, :-1]), points[:, -1]])


def _misfit(terms: RowTerms, features: Array, number: Array) -> Array:
    own = features.ravel()[number.astype(jnp.int32) % features.size]
    return -own if terms.log else -jnp.log(own)


@Kernel
def _misfits(terms: RowTerms, rows: PyTree, numbered: Atoms) -> tuple[Array, Atoms]:
    entries = math.prod(terms.feature.result.shape)  # pyright: ignore[reportFunctionMemberAccess]

    def of_one(x: Array) -> Array:
        row = jax.tree.map(lambda column: column[x[-1].astype(jnp.int32) // entries], rows)
        return _misfit(terms, terms.feature(x[:-1], row), x[-1])

    return jax.vmap(jax.value_and_grad(of_one))(numbered)


@pytree
@dataclasses.dataclass(frozen=True)
class _OwnMisfit:
    """At each numbered point, the negative log-likelihood of the observation of that number."""

    J: RowMean
    batch: int = dataclasses.field(metadata=STATIC)

    def for_batches_of(self, size: int) -> "_OwnMisfit":
        return self

    def with_slope(self, points: Atoms) -> tuple[Array, Atoms]:
        J = self.J
        if not isinstance(J, Tabulated):
            return in_batches(lambda x: _misfits(J.terms, J.rows, x), points, self.batch, _AT_ONCE)
        (n, d), tables = points[:, :-1].shape, J.near(points[:, :-1], 1).rows[1]
        numbers, own = points[:, -1].astype(int), xp.arange(n)
        values = tables.values.reshape(-1, n)[numbers, own]
        slopes = tables.slopes.reshape(-1, d, n)[numbers, :, own]
        if not J.terms.log:
            values, slopes = xp.log(values), slopes / values[:, None]
        return -values, xp.column_stack([-slopes, xp.zeros(n)])


def own_points(J: Any, domain: Domain) -> Float[Array, "m d"] | None:
    """For a likelihood that is a `Composite`: one point for each of its rows in turn, or of its
    groups. Where those would be too costly, for the first of them."""
    if not isinstance(J, RowMean) or J.terms.factored or domain._listed() is not None:
        return None
    count = (num_rows(J.rows) if J.used is None else int(J.used)) * J.entries
    count = min(count, _MOST_TABULATED) if isinstance(J, Tabulated) else count
    count = min(count, _MOST_ENTRIES // J.entries) if J.entries > 1 else count
    batch = min(max(power_of_two(num_rows(J.rows) * J.entries), _SMALLEST_BATCH), _LARGEST_BATCH)
    misfit, even = _OwnMisfit(J, batch), domain._retract(domain._spread(FIXED_SEED, _SCREENED))

    def of_some(numbers: Float[Array, " m"]) -> Atoms:
        tried = xp.column_stack([even.repeat(len(numbers), axis=0), xp.tile(numbers, len(even))])
        values = nan_to_inf(misfit.with_slope(tried)[0]).reshape(len(even), -1)
        points = xp.column_stack([even[values.argmin(axis=0)], numbers])
        starts = Starts(points, xp.full(len(points), _FIRST_STEP), xp.ones(len(points), bool))
        enough = _PRECISION, 0
        found = descend(misfit, _Numbered(domain), starts, FIXED_SEED, enough, True, _ITERATIONS)
        return select(found[0].values < np.inf, found[0].points, points)[:, :-1]

    return in_batches(of_some, xp.arange(count, dtype=float), min(count, _AT_ONCE), _AT_ONCE)
