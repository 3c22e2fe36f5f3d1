"""Tabu search: make the best exchange that is allowed, even if it loses, and keep the best design."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...._domains import Domain
from ._moves import Moves
from ._score import Score
from ._table import Budget, Table, Tabulate

GAIN = 1e-9
"""A smaller fall in the score is rounding."""
_VERIFIED = 12
"""Where exchanges are only ranked roughly, so many of the best are scored exactly."""
_TENURE = 1 / 4
"""A move cannot be undone for up to this share of the runs in steps, and two more."""
_MOST_KNOWN = 2**23
"""Numbers, in the rows of remembered neighbours."""
_FIRST_PRICE, _PRICE_CHANGE, _PRICES = 2.0, 1.3, (1e-3, 1e6)
"""Of a violation. It rises while the budget is broken and falls while it is met, so that the search
can cross designs that break it."""


class Task(NamedTuple):
    domain: Domain
    tabulate: Tabulate
    score: Score
    budget: Budget
    moves: Moves
    is_distinct: bool
    """Whether exchanges must keep the settings distinct."""
    known: dict[bytes, Table]
    """The neighbours of the settings met so far. A search keeps returning to the same few."""

    def neighbours(self, setting: Float[np.ndarray, " d"]) -> Table:
        if (found := self.known.get(setting.tobytes())) is None:
            found = self.tabulate(self.moves.of(setting[None])[0][0])
            if len(self.known) * found.rows.size > _MOST_KNOWN:
                self.known.clear()
            self.known[setting.tobytes()] = found
        return found

    def standing(self, table: Table, counts: Any) -> tuple[float, float]:
        """Lower is better: the violation, and then the score."""
        violation = self.budget.violation(counts @ table.costs / counts.sum())
        return float(violation), float(self.score(self.score.information(table.rows, counts)))


def is_better(standing: tuple[float, float], other: tuple[float, float]) -> bool:
    return standing[0] < other[0] if standing[0] != other[0] else standing[1] < other[1] - GAIN


def exchanged(
    task: Task,
    settings: Float[np.ndarray, "n d"],
    pool: Table,
    patience: int,
    floor: float,
    rng: np.random.Generator,
) -> tuple[Table, int]:
    """The best design seen and the steps taken, once `patience` steps have found no better, or one
    has scored `floor`. A run may move to any setting in the pool, or change one factor."""
    score, budget, (n, d) = task.score, task.budget, settings.shape
    held, names = task.tabulate(settings), _Names(task.domain, rng)
    near, factors = task.moves.of(held.settings)
    k, own = near.shape[1], task.tabulate(near.reshape(-1, d)) if near.size else held[:0]
    entering = np.hstack([names(own.settings).reshape(n, k), np.tile(names(pool.settings), (n, 1))])
    factors = np.append(factors[0], np.full(len(pool.settings), -1))
    leaving, frozen_until = names(held.settings), np.zeros(entering.shape, int)
    best, record, price, step, last_gain = held[np.arange(n)], (np.inf, np.inf), _FIRST_PRICE, 0, 0
    while True:
        M, means = score.information(held.rows), held.costs.mean(axis=0)
        values = score.values(M)
        standing = float(budget.violation(means)) if len(means) else 0.0, float(score.total(values))
        if is_better(standing, record):
            best, record, last_gain = held[np.arange(n)], standing, step
        if step - last_gain > patience or record <= (0, floor):
            return best, step
        rows = own.rows.reshape(*held.rows.shape[:3], k, held.rows.shape[-1])
        scores, fines = score.exchanges(M, values, held.rows, rows, pool.rows), np.zeros(())
        if len(means):
            price = np.clip(price * _PRICE_CHANGE ** (1 if standing[0] else -1), *_PRICES)
            costs = (
                own.costs.reshape(n, k, len(means)),
                np.broadcast_to(pool.costs, (n, *pool.costs.shape)),
            )
            fines = budget.violation(
                means + (np.concatenate(costs, axis=1) - held.costs[:, None]) / n
            )
            fines *= price if patience else _PRICES[1]
        is_barred = (frozen_until > step) & (
            (scores >= record[1] - GAIN) | (fines > 0) | (not score.ranks_exactly(held.rows))
        )
        is_barred |= (
            np.isin(entering, leaving) if task.is_distinct else entering == leaving[:, None]
        )
        scores = np.where(is_barred, np.inf, np.fmin(scores + fines, np.inf))

        def candidate(run: Any, column: Any) -> Table:
            return own[run * k + column] if column < k else pool[column - k]

        if not score.ranks_exactly(held.rows):
            scores = _verified(score, M, held, scores, fines, candidate)
        if scores.min() == np.inf:
            return best, step
        ties = np.flatnonzero(scores <= scores.min() + GAIN)
        run, column = divmod(int(ties[rng.integers(len(ties))]), scores.shape[1])
        left, leaving[run], step = leaving[run], entering[run, column], step + 1
        held.put(run, candidate(run, column))
        if k:
            own.put(slice(run * k, run * k + k), task.neighbours(held.settings[run]))
            entering[run, :k] = names(own.settings[run * k : run * k + k])
        until = step + rng.integers(1, _TENURE * n + 3)
        frozen_until[run, (factors == factors[column]) | (factors < 0) | (column >= k)] = until
        frozen_until[entering == left] = until


def _verified(score: Score, M: Any, held: Table, scores: Any, fines: Any, candidate: Any) -> Any:
    """Exact for the most promising exchanges, and infinite for the others."""
    count = min(_VERIFIED, np.sum(scores < np.inf))
    runs, columns = np.unravel_index(
        np.argpartition(scores, count - 1, axis=None)[:count], scores.shape
    )
    exact = np.full(scores.shape, np.inf)
    if count:
        added = np.stack([candidate(*at).rows for at in zip(runs, columns, strict=True)])
        removed = np.moveaxis(held.rows[:, :, runs], 2, 0)
        exact[runs, columns] = score(M + added.mT @ added - removed.mT @ removed)
    return np.fmin(exact + fines, np.inf)


class _Names:
    """One number for each setting, so that settings are quick to compare."""

    def __init__(self, domain: Domain, rng: np.random.Generator):
        self._mixture = rng.uniform(1, 2, domain.dim) / domain._unit

    def __call__(self, settings: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        return (settings * self._mixture).cumsum(axis=1)[:, -1]  # In one order, for any shape.
