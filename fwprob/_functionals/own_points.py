"""The point at which each row of a likelihood is likeliest. The wells of h lie near those."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._domains import Domain
from .._domains.descent import Starts, descend
from .._numerics.bulk import as_points, is_bulky, replaced, taken, where_true
from .._numerics.kernels import Kernel
from .._numerics.precision import eps, finite_or_zero, nan_to_inf
from .._numerics.sequences import FIXED_SEED
from .._numerics.sizes import roomy_size
from .._numerics.switch import XpArray, in_batches, is_eager, xp
from .base import Atoms, Functional
from .blocks import num_rows
from .misfits import MOST_ENTRIES, ROWS_AT_ONCE, OwnMisfit, fits, peaked_terms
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
_MOST_TABULATED_ROWS = 256
"""The most rows that get a point if the feature runs a solver, whose table holds every row at each
point, so that the work grows as the square of the rows."""
_BESIDE = 1 / 2, 1 / 3
"""Powers of the rounding error, in sizes of the domain. A slope shows across the first of these
steps from a guess, and a peak's curvature across the second."""
_FEW_EXCEPTIONS = 0.01
"""The share of the rows that may peak elsewhere than at a datum, as those off the domain do."""
_NEGLIGIBLE_PEAK = 25
"""In logarithms, below a row's highest. A lower peak cannot move h by any usual tolerance."""
_FAR_SHARPER = 4
"""Times the curvature at a row's highest peak. With this margin, like rows choose alike."""
_ROWS_AT_ONCE_ON_A_DEVICE = 2**19
"""Enough to fill it, while the points tried for them take little of its memory."""
_MOST_NUMBERED = 2**24
"""A row's number is a coordinate of its point, and float32 tells no more numbers apart."""

_Points = Float[XpArray, "rows d"]
_Rows = Int[XpArray, " m"]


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


class OwnPoints(NamedTuple):
    points: _Points
    """One for each row. If it has several peaks, this is the highest or a far sharper one."""
    are_data: bool
    """Whether nearly every row peaks at a datum of its own, as under a location family."""
    others: tuple[Atoms, ...] = ()
    """Each with a further point for every row, if the kernel is a sum of terms."""

    @property
    def every(self) -> Atoms:
        return xp.concatenate([self.points, *self.others]) if self.others else self.points


def own_points(J: Functional, domain: Domain) -> OwnPoints | None:
    """For a likelihood that is a mean over rows: the peaks of each of its rows in turn, or of its
    groups. Where those would be too costly, of the first of them."""
    if not isinstance(J, RowMean) or J.terms.factored or domain.listed() is not None:
        return None
    count = (num_rows(J.rows) if J.used is None else int(J.used)) * J.entries
    count = min(count, _MOST_TABULATED_ROWS) if isinstance(J, Tabulated) else count
    count = min(count, MOST_ENTRIES // J.entries) if J.entries > 1 else count
    misfits = [OwnMisfit(J, term) for term in peaked_terms(J)]
    is_by_row = not isinstance(J, Tabulated) and J.entries == 1
    if not (is_eager() and is_by_row):
        numbers = xp.arange(count, dtype=float)
        columns = _like_points(J.rows, domain.dim) if is_by_row else []
        first, *others = (_searched(misfit, domain, numbers, count, columns) for misfit in misfits)
        return OwnPoints(first, False, tuple(others))
    first, *others = found = [_peaks(misfit, domain, count) for misfit in misfits]
    if all(np.array_equal(other.points, first.points) for other in others):
        return first
    points, *lesser = _sharpest_first(J, domain, np.array([x.points for x in found]))
    return OwnPoints(points, all(x.are_data for x in found), tuple(lesser))


def _peaks(misfit: OwnMisfit, domain: Domain, count: int) -> OwnPoints:
    size, columns = _batch(misfit.J), _like_points(misfit.J.rows, domain.dim)
    points, left = None, np.arange(min(count, size))
    for guesses in columns:
        test = functools.partial(_are_peaks, misfit, domain, guesses)
        # Most columns are no row's peak, which the first rows show.
        remaining = count if points is None else len(left)
        if not remaining or (remaining > size and not test(left[:size]).any()):
            continue
        if points is None and is_bulky(guesses) and guesses.dtype.kind == "f":
            points, left = guesses, where_true(_are_not_peaks(misfit, domain, guesses))
            continue
        if points is None:
            points, left = np.zeros((count, domain.dim)), np.arange(count)
        found = left[is_peak := in_batches(test, left, size, size)]
        points, left = replaced(points, found, taken(guesses, found)), left[~is_peak]
    are_data = points is not None and len(left) <= _FEW_EXCEPTIONS * count
    if is_bulky(misfit.J.rows) and not are_data:
        return OwnPoints(_all_searched(misfit, domain, count=count), False)
    if points is None:
        points, left = np.zeros((count, domain.dim)), np.arange(count)
    if len(left) and count > _MOST_NUMBERED:
        search = functools.partial(_searched_apart, misfit, domain, count)
        size = min(2 * size, roomy_size(len(left)))
        points = replaced(points, left, in_batches(search, left, size, size))
    elif len(left):
        searched = _searched(misfit, domain, xp.asarray(left, float), count, columns)
        points = replaced(points, left, np.asarray(searched))
    return OwnPoints(points, are_data)


@Kernel
def _all_searched(misfit: OwnMisfit, domain: Domain, *, count: int) -> Atoms:
    size = _ROWS_AT_ONCE_ON_A_DEVICE
    misfit = dataclasses.replace(misfit, at_once=size)
    search = functools.partial(_searched_apart, misfit, domain, count)
    return in_batches(search, xp.arange(count, dtype=np.int32), size, size)


def _searched_apart(misfit: OwnMisfit, domain: Domain, count: int, rows: _Rows) -> _Points:
    """For a copy of these rows, which are numbered afresh."""
    J = misfit.J.on_rows(taken(misfit.J.rows, rows), None)
    numbers, columns = xp.arange(len(rows), dtype=float), _like_points(J.rows, domain.dim)
    return _searched(dataclasses.replace(misfit, J=J), domain, numbers, count, columns)


def _batch(J: RowMean) -> int:
    return min(num_rows(J.rows), ROWS_AT_ONCE)


def _like_points(rows: PyTree, dim: int) -> list[_Points]:
    columns = (x for x in jax.tree.leaves(rows) if getattr(x.dtype, "kind", "O") in "fiu")
    return [as_points(x, dim=dim) for x in columns if x.size == len(x) * dim]


def _beside(
    misfit: OwnMisfit, domain: Domain, centres: _Points, rows: _Rows, steps: list[float]
) -> tuple[Float[XpArray, "steps m"], Bool[XpArray, "steps m"]]:
    """These rows' log-likelihoods at such steps from their centres, and which points differ from
    those. A step out of the domain comes back."""
    direction = np.sqrt(2 + np.arange(domain.dim)) * domain.unit * domain.continuous
    tried = finite_or_zero(centres) + np.array(steps)[:, None, None] * direction
    tried = domain.retract(tried.reshape(-1, domain.dim)).reshape(tried.shape)
    logs = fits(misfit.J.terms, misfit.J.rows, xp.asarray(rows, np.int32), tried, term=misfit.term)
    return xp.asarray(logs, float), xp.any(tried != centres, axis=2)


def _are_peaks(
    misfit: OwnMisfit, domain: Domain, guesses: _Points, rows: _Rows
) -> Bool[XpArray, " m"]:
    """Whether each row is no likelier just beside its guess, and less likely a little further."""
    steps = [0, *(sign * eps() ** power for power in _BESIDE for sign in (1, -1))]
    (own, *others), has_moved = _beside(misfit, domain, taken(guesses, rows), rows, steps)
    further = xp.where(has_moved[3:], xp.array(others[2:]), -np.inf).max(axis=0)
    is_highest = (own >= xp.maximum(*others[:2])) & (own > further)
    return is_highest & ~has_moved[0] & has_moved[3:].any(axis=0)


@Kernel
def _are_not_peaks(misfit: OwnMisfit, domain: Domain, guesses: _Points) -> Bool[Array, " rows"]:
    test, size = functools.partial(_are_peaks, misfit, domain, guesses), _ROWS_AT_ONCE_ON_A_DEVICE
    return ~in_batches(test, xp.arange(len(guesses), dtype=np.int32), size, size)


def _sharpest_first(
    J: RowMean, domain: Domain, peaks: Float[np.ndarray, "k rows d"]
) -> Float[np.ndarray, "k rows d"]:
    """Each row's sharpest peak shows whether a summary could stand in for it."""
    steps, rows = [k * eps() ** _BESIDE[1] for k in range(-2, 3)], np.arange(peaks.shape[1])

    def around(points: _Points) -> Float[np.ndarray, "rows steps"]:
        def of_some(rows: _Rows) -> Float[np.ndarray, "m steps"]:
            return _beside(OwnMisfit(J, None), domain, points[rows], rows, steps)[0].T

        return -nan_to_inf(-in_batches(of_some, rows, _batch(J), _batch(J)))

    logs = np.array([*map(around, peaks)])
    heights, highest = logs[..., 2], logs[..., 2].argmax(axis=0)
    matters = heights > heights.max(axis=0) - _NEGLIGIBLE_PEAK
    # On either side, since a difference across an edge of the domain would show the slope.
    curvatures = nan_to_inf(abs(np.diff(logs, 2)[..., ::2])).max(axis=2)
    curvatures[highest, rows] *= _FAR_SHARPER
    sharper = np.where(matters & (curvatures > curvatures[highest, rows]), curvatures, 0)
    chosen = np.where(sharper.any(axis=0), sharper.argmax(axis=0), highest)
    peaks = np.where(matters[..., None], peaks, peaks[chosen, rows])
    peaks[chosen, rows], peaks[0] = peaks[0].copy(), peaks[chosen, rows]
    return peaks


def _searched(
    misfit: OwnMisfit,
    domain: Domain,
    numbers: Float[Array, " m"],
    count: int,
    columns: list[_Points],
) -> Atoms:
    """For the observations with these numbers, of `count` in all. Each is also tried at its own
    data in those `columns`, where it may have a peak too narrow for any slope to lead to."""
    J = misfit.J
    size = min(max(_SCREENING_BUDGET // (count * J.entries), _FEWEST_SCREENED), _MOST_SCREENED)
    size = _FEWEST_SCREENED if isinstance(J, Tabulated) else size
    even = domain.retract(domain.spread(FIXED_SEED, size))
    descents, numbered = 1 + size // _SCREENED_PER_DESCENT, _Numbered(domain)
    enough, total = (_LOG_LIKELIHOOD_TOLERANCE, 0), descents * len(numbers)

    def of_some(numbers: Float[Array, " m"]) -> Atoms:
        own = (1.0 * taken(x, numbers.astype(int)) for x in columns)
        own = (domain.retract(finite_or_zero(x)) for x in own)
        tried = xp.concatenate([even.repeat(len(numbers), axis=0), *own])
        tried = xp.column_stack([tried, xp.tile(numbers, size + len(columns))])
        values = nan_to_inf(misfit.with_slope(tried)[0]).reshape(-1, len(numbers))
        best = xp.argsort(values, axis=0)[:descents] * len(numbers) + xp.arange(len(numbers))
        points = tried[best.ravel()]
        spacing = xp.full(len(points), _FIRST_STEP_IN_SPACINGS * size ** (-1 / domain.dim))
        starts = Starts(points, spacing, xp.ones(len(points), bool))
        found, _ = descend(
            misfit, numbered, starts, FIXED_SEED, enough, True, _MOST_ITERATIONS, total
        )
        rows = found.values.reshape(descents, -1).argmin(axis=0) * len(numbers)
        return found.points[rows + xp.arange(len(numbers)), :-1]

    return in_batches(of_some, numbers, min(len(numbers), misfit.at_once), misfit.at_once)
