"""The nonparametric likelihood of censored and left-truncated event times."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._domains import Domain, Points
from ..._inputs import (
    UserArray,
    is_traced,
    on_device,
    real_dtype,
    reals_with_gaps,
    require,
    require_dim,
    require_length,
    require_same_index,
    row_weights,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure, Origin
from ..._solution import Solution
from .._fits import read_fit
from ._innermost import first_dead_end, innermost, piercing

_PAST_THE_END = 0.05
"""Of the range of the times: how far beyond the last the atom for "later still" is placed."""


class _Times(Points):
    """Event times, of which any after the horizon stands for "later still"."""

    _horizon: Scalar = eqx.field(repr=False)

    def __init__(self, points: Float[np.ndarray, " m"], horizon: Scalar):
        super().__init__(points)
        self._horizon = horizon

    def origin_on(self, _: Domain) -> Origin:
        return Origin(horizon=self._horizon)


@methods_in_float64
class Censored(eqx.Module):
    """Event times in (lower, upper], with their law unknown. The value is the mean over the rows.

    On `domain()` its minimiser is Turnbull's estimate, and for right-censored data Kaplan and
    Meier's. Each atom stands for an interval, anywhere in which its mass may lie: see `intervals`.

    A fit's summaries take any mass beyond the last time to lie at ∞.

    Args:
        lower: shape (N,). The event came after this time, which may be −∞.
        upper: the event came by this time. It equals `lower` if the time is exact, and is ∞ if the
            event had not come by the end.
        entry: for left truncation. A row is in the data only because its event came after this.
            A left-censored row, whose `lower` is −∞ or 0, then lies in (entry, upper].
        sample_weight: how many times each row was observed.
    """

    takes_vectors: ClassVar[bool] = True
    total_weight: Scalar
    _times: Float[Array, " t"]
    """The distinct finite times, which cut the line into cells."""
    _horizon: Scalar
    """The last of them."""
    _runs: Int[Array, "2 runs"]
    """The first and last cell of each distinct interval, and of the time after each entry."""
    _factors: Float[Array, " runs"]
    """On the logarithm of each run's mass."""
    _innermost: Int[Array, "2 m"]
    _start: Int[Array, " k"]
    coordinate_labels: ClassVar[tuple[str, ...]] = ("time",)

    def __init__(
        self,
        lower: UserArray,
        upper: UserArray,
        entry: UserArray = None,
        *,
        sample_weight: UserArray | None = None,
    ):
        require_same_index(lower=lower, upper=upper, entry=entry, sample_weight=sample_weight)
        if is_traced((lower, upper, entry, sample_weight)):
            raise TypeError("Censored sorts its rows, so it must be built outside jax.jit.")
        lower, upper, entry = _checked(lower, upper, entry)
        weights = row_weights("sample_weight", sample_weight, len(lower), "lower")
        rows = np.flatnonzero(weights > 0)
        lower, upper, entry, weights = (x[rows] for x in (lower, upper, entry, weights))

        times = np.unique(np.concatenate([lower, upper, entry]))
        times = times[np.isfinite(times)] if np.isfinite(times).any() else np.zeros(1)
        end = 2 * len(times)
        after, entered = (2 * np.searchsorted(times, x, "right") for x in (lower, entry))
        first, last = (
            after - (lower == upper),
            np.minimum(2 * np.searchsorted(times, upper) + 1, end),
        )
        starts, ends = innermost(first, last, entered, end)
        if (dead_end := first_dead_end(first, entered, ends)) is not None:
            late = np.where(entered > dead_end, entry, np.inf).argmin()
            raise ValueError(
                f"No row at risk outlives the time {times[dead_end // 2]:g}, so the estimate "
                f"would put all its mass by then, and ignore the rows that enter later, such as "
                f"entry[{rows[late]}] = {entry[late]:g}. Condition on reaching that time: drop the "
                "rows that may have ended by then, and raise the other entries to it."
            )
        runs = np.append(first, entered) * (end + 1) + np.append(last, np.full(len(last), end))
        runs, places = np.unique(runs, return_inverse=True)
        factors = np.bincount(places, np.append(-weights, weights)) / weights.sum()
        self._runs = on_device(np.array(np.divmod(runs[factors != 0], end + 1), np.int32))
        self._factors, self._times = on_device(factors[factors != 0]), on_device(times)
        self._innermost = on_device(np.array([starts, ends], np.int32))
        self._start = on_device(piercing(first, last, ends).astype(np.int32))
        self.total_weight, self._horizon = on_device(weights.sum()), on_device(times[-1])

    def __call__(self, atoms: Float[Array, "n 1"], weights: Float[Array, " n"]) -> Scalar:
        require_dim(atoms, 1, "An event time")
        x, times, (first, last) = jnp.asarray(atoms)[:, 0], self._times, self._runs
        before = jnp.searchsorted(times, x)
        cells = 2 * before + (times[jnp.minimum(before, len(times) - 1)] == x)
        # The sums run over the occupied cells alone, which are usually far fewer.
        places = (
            jnp.zeros(2 * len(times) + 2, jnp.int32).at[cells + 1].set(1).cumsum(dtype=jnp.int32)
        )
        masses = jax.ops.segment_sum(jnp.asarray(weights), places[cells], len(x))
        return self._factors @ jnp.log(_sums(masses, places[first], places[last + 1]))

    def _points(self) -> np.ndarray:
        """One in each innermost interval: its upper end, where that is finite."""
        times, ends = np.asarray(self._times), np.asarray(self._innermost[1])
        later = times[-1] + _PAST_THE_END * (np.ptp(times) or abs(times[-1]) or 1)
        return np.append(times, max(later, np.nextafter(times[-1], np.inf)))[ends // 2]

    def domain(self) -> Points:
        """One point in each of the intervals that may carry mass."""
        return _Times(self._points(), self._horizon)

    def origin_on(self, _: Domain) -> Origin:
        return Origin(horizon=self._horizon)

    def hints(self) -> Float[np.ndarray, "m 1"] | None:
        return None if is_traced(self) else self._points()[:, None]

    @property
    def needed_atoms(self) -> Float[np.ndarray, "k 1"]:
        """The fewest points that leave no row impossible."""
        return self._points()[np.asarray(self._start), None]

    def intervals(self, measure: Measure | Solution) -> dict[str, np.ndarray]:
        """The intervals (`lower`, `upper`] that carry a fit's mass, and the `weight` of each.

        The data do not say where in one its mass lies. `pandas.DataFrame` makes this a table.
        """
        measure, times = read_fit(measure)[0], np.asarray(self._times)
        x, (starts, ends) = np.asarray(measure.atoms)[:, 0], np.asarray(self._innermost)
        cells = np.searchsorted(times, x) + np.searchsorted(times, x, "right")
        places = np.minimum(np.searchsorted(ends, cells), len(ends) - 1)
        is_inside = (starts[places] <= cells) & (cells <= ends[places])
        weights = np.asarray(measure.weights)
        cure = "Fit on model.domain(), or go on until the solve converges."
        rule = "lie in the intervals that the optimum can use"
        require("the atoms", x, is_inside | (weights == 0), rule, cure)
        weights = np.bincount(places, weights, len(ends))
        edges = np.concatenate([[-np.inf], times, [np.inf]])
        table = {
            "lower": edges[(starts + 1) // 2],
            "upper": edges[ends // 2 + 1],
            "weight": weights,
        }
        return {name: column[weights > 0] for name, column in table.items()}

    def log_likelihood(self, measure: Measure | Solution) -> Scalar:
        """The total log-likelihood of a measure or a solution, conditional on any entries."""
        measure = read_fit(measure)[0]
        return -self.total_weight * self(measure.atoms, measure.weights)


def _sums(masses: Float[Array, " n"], starts: Array, stops: Array) -> Array:
    """Of `masses[start:stop]`. A difference is of the smaller sums, so that it loses few digits."""
    n, zero = len(masses), jnp.zeros(1)
    below = jnp.concatenate([zero, jnp.cumsum(masses)])
    above = jnp.concatenate([jax.lax.cumsum(masses, reverse=True), zero])
    is_single, is_early = stops == starts + 1, starts + stops < 2 * jnp.sum(below < above)
    table = jnp.concatenate([below, above, masses])
    more = jnp.select([is_single, is_early], [2 * n + 2 + starts, stops], n + 1 + starts)
    less = jnp.select([is_single, is_early], [0 * starts, starts], n + 1 + stops)
    return table[more] - table[less]


def _checked(lower: UserArray, upper: UserArray, entry: UserArray) -> tuple[np.ndarray, ...]:
    """As the solve will see them: in float32, times that differ may become equal."""

    def read(name: str, values: UserArray, cure: str) -> np.ndarray:
        array = reals_with_gaps(name, values)
        if array.ndim > 2 or array.shape[1:] not in [(), (1,)]:
            raise ValueError(f"{name} must have shape (N,), not {array.shape}. Pass one column.")
        require(name, array, ~np.isnan(array), "have no NaN", cure)
        return array.astype(real_dtype()).astype(float)

    lower = read("lower", lower, "If the event may have come at any time before, write −∞ or 0.")
    upper = read("upper", upper, "If the event had not come, write ∞, as in fillna(np.inf).")
    entry = read("entry", -np.inf if entry is None else entry, "For no truncation, write −∞.")
    lower = lower.reshape(-1)
    upper, entry = (x.reshape(-1) if x.ndim else np.full(len(lower), x) for x in (upper, entry))
    require_length("upper", upper, len(lower), "lower")
    require_length("entry", entry, len(lower), "lower")
    require("upper", upper, upper >= lower, "be at least lower", "Swap them, or correct that row.")
    is_time = (lower < np.inf) & (upper > -np.inf)
    require("lower", lower, is_time, "leave some finite time", "Give the last time without it.")
    cure = "Drop that row: it could not have been observed."
    require("entry", entry, entry < upper, "come before the event", cure)
    is_left_censored = (lower == -np.inf) | ((lower == 0) & (upper < np.inf))
    lower = np.where(is_left_censored, np.maximum(lower, entry), lower)
    cure = "The event came after the entry, so raise lower to it; or drop that row."
    require("entry", entry, entry <= lower, "be at most lower", cure)
    return lower, upper, entry
