"""The point at which each row of a likelihood is likeliest. The wells of h lie near those."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._domains import Domain
from .._domains.descent import Starts, descend
from .._numerics.device import on_accelerator
from .._numerics.failures import at_points
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, pytree
from .._numerics.precision import eps, finite_or_zero, nan_to_inf
from .._numerics.programs import may_lack_a_mode
from .._numerics.rewriting import log_size
from .._numerics.sequences import FIXED_SEED
from .._numerics.switch import in_batches, is_eager, native, xp
from .base import Atoms, Functional
from .blocks import num_rows
from .composite import ObjectiveError, RowTerms
from .row_mean import RowMean
from .tabulated import Tabulated

_SCREENING_BUDGET = 2**17
"""Rows times evenly spread points tried before descending, since a row's likelihood may have many
peaks, as that of a frequency has."""
_FEWEST_SCREENED = 16
"""Each row is tried at this many evenly spread points, even if that exceeds the budget."""
_MOST_SCREENED = 4096
"""No row is tried at more evenly spread points than this, however few the rows are."""
_SCREENED_PER_DESCENT = 256
"""Each row descends from its best point, and from one more for every this many screened."""
_FIRST_STEP_IN_SPACINGS = 0.25
"""How far a peak is taken to be from its start, as a fraction of the screened points' spacing."""
_LOG_LIKELIHOOD_TOLERANCE = 1e-4
"""How near its maximum a row's log-likelihood must come: a hint need only lie well inside the
peak."""
_MOST_ITERATIONS = 100
"""The cap on the iterations of each row's descent."""
_ROWS_AT_ONCE = 2**14
"""How many rows descend together, since more would not stay in the processor's cache."""
_POINTS_PER_CALL = 1024
"""The points in one call of the kernel on a CPU with few rows, and otherwise the fewest."""
_STARTS_PER_KERNEL = 512
"""In a compiled descent on a CPU."""
_MOST_TABULATED_ROWS = 256
"""The most rows that get a point if the feature runs a solver, whose table holds every row at each
point, so that the work grows as the square of the rows."""
_MOST_ENTRIES = 2**24
"""The cap on points times a row's observations, all of which are evaluated for the sake of one."""
_BESIDE = 1 / 2, 1 / 3
"""Powers of the rounding error, in sizes of the domain. A slope shows across the first of these
steps from a guess, and a peak's curvature across the second."""
_FEW_EXCEPTIONS = 0.01
"""The share of the rows that may peak elsewhere than at a datum, as those off the domain do."""


class _Numbered(Domain):
    """A point's last coordinate is its number, which a descent carries along."""

    inner: Domain

    @property
    def dim(self) -> int:
        return self.inner.dim + 1

    @property
    def unit(self) -> Float[Array, " d"]:
        return xp.append(self.inner.unit, 1.0)

    @property
    def continuous(self) -> np.ndarray:
        return np.append(self.inner.continuous, False)

    def retract(self, points: Atoms) -> Atoms:
        return xp.column_stack([self.inner.retract(points[:, :-1]), points[:, -1]])

    def displacement(
        self, origins: Float[Array, "... d"], points: Float[Array, "... d"]
    ) -> Float[Array, "... d"]:
        moves = self.inner.displacement(origins[..., :-1], points[..., :-1])
        return xp.concatenate([moves, points[..., -1:] - origins[..., -1:]], axis=-1)


def _logs_of_feature(terms: RowTerms, x: Array, row: PyTree) -> Array:
    """A narrow peak must be seen from far off, where the feature itself has underflowed."""
    feature, found = terms.feature, None
    assert isinstance(feature, Lifted)
    if not terms.log and feature.code.trace.is_transparent and not may_lack_a_mode(feature.program):
        found = log_size(feature.open_program(), feature.operands(x, row), len(feature.operands()))
    return terms.log_feature(x, row) if found is None else found


@Kernel
def _fits(
    terms: RowTerms, rows: PyTree, numbers: Int[Array, " m"], points: Float[Array, "k m d"]
) -> Float[Array, "k m"]:
    """Of the rows with these numbers, each at its own k points."""
    chosen = jax.tree.map(lambda column: column[numbers], rows)
    of_rows = jax.vmap(lambda x, row: _logs_of_feature(terms, x, row).reshape(()))
    return jax.vmap(of_rows, (0, None))(points, chosen)


@Kernel
def _misfits(terms: RowTerms, rows: PyTree, numbered: Atoms) -> tuple[Array, Atoms]:
    entries = math.prod(terms.feature.result.shape)  # pyright: ignore[reportFunctionMemberAccess]

    def of_one(x: Array) -> Array:
        row = jax.tree.map(lambda column: column[x[-1].astype(jnp.int32) // entries], rows)
        return -_logs_of_feature(terms, x[:-1], row).ravel()[x[-1].astype(jnp.int32) % entries]

    return jax.vmap(jax.value_and_grad(of_one))(numbered)


@pytree
@dataclasses.dataclass(frozen=True)
class _OwnMisfit:
    """At each numbered point, the negative log-likelihood of the observation of that number."""

    J: RowMean

    def for_one_kernel(self) -> tuple["_OwnMisfit", int] | None:
        # A batch runs until its slowest start has settled, so on a CPU it is small.
        batch = self._batch if on_accelerator() else _STARTS_PER_KERNEL
        return None if isinstance(self.J, Tabulated) else (self, batch)

    @property
    def _batch(self) -> int:
        affordable = min(_ROWS_AT_ONCE, _MOST_ENTRIES // self.J.entries)
        is_worthwhile = on_accelerator() or num_rows(self.J.rows) > _ROWS_AT_ONCE
        return max(affordable, _POINTS_PER_CALL) if is_worthwhile else _POINTS_PER_CALL

    def with_slope(self, points: Atoms) -> tuple[Array, Atoms]:
        J = self.J
        if not isinstance(J, Tabulated):
            return in_batches(
                lambda x: _misfits(J.terms, J.rows, x), points, self._batch, _ROWS_AT_ONCE
            )
        n, d = points[:, :-1].shape
        tables = at_points(lambda x: J.near(x, 1).rows[1], points[:, :-1], ObjectiveError)
        numbers, own = points[:, -1].astype(int), xp.arange(n)
        values = tables.values.reshape(-1, n)[numbers, own]
        slopes = tables.slopes.reshape(-1, d, n)[numbers, :, own]
        if not J.terms.log:
            values, slopes = xp.log(values), slopes / values[:, None]
        return -values, xp.column_stack([-slopes, xp.zeros(n)])


class OwnPoints(NamedTuple):
    points: Atoms
    are_data: bool
    """Whether nearly every row peaks at a datum of its own, as under a location family."""


def own_points(J: Functional, domain: Domain) -> OwnPoints | None:
    """For a likelihood that is a mean over rows: one point for each of its rows in turn, or of its
    groups. Where those would be too costly, for the first of them."""
    if not isinstance(J, RowMean) or J.terms.factored or domain.listed() is not None:
        return None
    count = (num_rows(J.rows) if J.used is None else int(J.used)) * J.entries
    count = min(count, _MOST_TABULATED_ROWS) if isinstance(J, Tabulated) else count
    count = min(count, _MOST_ENTRIES // J.entries) if J.entries > 1 else count
    if not is_eager() or isinstance(J, Tabulated) or J.entries > 1:
        return OwnPoints(_searched(J, domain, xp.arange(count, dtype=float), count), False)
    points, left = np.zeros((count, domain.dim)), np.arange(count)
    size = min(num_rows(J.rows), _ROWS_AT_ONCE)
    for guesses in _like_points(J.rows, domain.dim):
        test = functools.partial(_are_peaks, J, domain, guesses)
        # Most columns are no row's peak, which the first rows show.
        if len(left) and (len(left) <= size or test(left[:size]).any()):
            is_peak = in_batches(test, left, size, size)
            points[left[is_peak]], left = guesses[left[is_peak]], left[~is_peak]
    if len(left):
        points[left] = _searched(J, domain, xp.asarray(left, float), count)
    return OwnPoints(points, len(left) <= _FEW_EXCEPTIONS * count)  # pyright: ignore


def _like_points(rows: PyTree, dim: int) -> list[Float[np.ndarray, "rows d"]]:
    columns = (
        np.asarray(x) for x in jax.tree.leaves(rows) if getattr(x.dtype, "kind", "O") in "fiu"
    )
    return [x.reshape(-1, dim) for x in columns if x.size == len(x) * dim]


def _are_peaks(
    J: RowMean, domain: Domain, guesses: Float[np.ndarray, "rows d"], rows: Int[np.ndarray, " m"]
) -> Bool[np.ndarray, " m"]:
    """Whether each row is no likelier just beside its guess, and less likely a little further."""
    direction = np.sqrt(2 + np.arange(domain.dim)) * domain.unit * domain.continuous
    steps = np.array([0, *(sign * eps() ** power for power in _BESIDE for sign in (1, -1))])
    centres = guesses[rows]
    tried = finite_or_zero(centres) + steps[:, None, None] * direction
    tried = domain.retract(tried.reshape(-1, domain.dim)).reshape(tried.shape)
    own, *others = native(_fits(J.terms, J.rows, rows.astype(np.int32), tried))
    # A step out of the domain comes back to the guess, and says nothing.
    has_moved = (tried != centres).any(axis=2)
    further = xp.where(has_moved[3:], others[2:], -np.inf).max(axis=0)
    is_highest = (own >= xp.maximum(*others[:2])) & (own > further)
    return is_highest & ~has_moved[0] & has_moved[3:].any(axis=0)


def _searched(J: RowMean, domain: Domain, numbers: Float[Array, " m"], count: int) -> Atoms:
    """For the observations with these numbers, of `count` in all."""
    size = min(max(_SCREENING_BUDGET // (count * J.entries), _FEWEST_SCREENED), _MOST_SCREENED)
    size = _FEWEST_SCREENED if isinstance(J, Tabulated) else size
    misfit, even = _OwnMisfit(J), domain.retract(domain.spread(FIXED_SEED, size))
    descents, numbered = 1 + size // _SCREENED_PER_DESCENT, _Numbered(domain)
    enough, total = (_LOG_LIKELIHOOD_TOLERANCE, 0), descents * len(numbers)

    def of_some(numbers: Float[Array, " m"]) -> Atoms:
        tried = xp.column_stack([even.repeat(len(numbers), axis=0), xp.tile(numbers, size)])
        values = nan_to_inf(misfit.with_slope(tried)[0]).reshape(size, -1)
        best = even[xp.argsort(values, axis=0)[:descents].ravel()]
        points = xp.column_stack([best, xp.tile(numbers, descents)])
        spacing = xp.full(len(points), _FIRST_STEP_IN_SPACINGS * size ** (-1 / domain.dim))
        starts = Starts(points, spacing, xp.ones(len(points), bool))
        found, _ = descend(
            misfit, numbered, starts, FIXED_SEED, enough, True, _MOST_ITERATIONS, total
        )
        rows = found.values.reshape(descents, -1).argmin(axis=0) * len(numbers)
        return found.points[rows + xp.arange(len(numbers)), :-1]

    return in_batches(of_some, numbers, min(len(numbers), _ROWS_AT_ONCE), _ROWS_AT_ONCE)
