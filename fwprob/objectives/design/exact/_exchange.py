"""Tabu search: make the best exchange that is allowed, even if it loses, and keep what was best."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...._domains import Domain
from ._moves import Moves
from ._score import Score
from ._table import Budget, Table, Tabulate

GAIN, SAME_SCORE = 1e-9, 1e-6
"""A fall in the score below the first is rounding, and one below the second is of no account."""
_ELITE, _DIGITS = 3, 8
"""So many designs are kept, whose scores differ within the second in decimal places."""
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
    floor: float
    """A score that no design can beat, so that reaching it ends the search."""
    known: dict[bytes, Table]
    """The neighbours of the settings met so far. A search keeps returning to the same few."""

    def nearest(self, points: Any) -> Table:
        """The settings of the domain that these points project to."""
        return self.tabulate(np.asarray(self.domain._retract(points)))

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
    rng: np.random.Generator,
) -> tuple[list[Table], int]:
    """The best few designs met, best first, and the number of steps taken.

    It stops once `patience` steps have found no better. With none, it only descends.
    """
    walk, elite = _Walk(task, settings, pool, rng), {}
    record, last_gain, price = (np.inf, np.inf), 0, _FIRST_PRICE if patience else _PRICES[1]
    while True:
        standing = walk.standing
        if len(elite) < _ELITE or standing < max(elite):
            elite.setdefault((standing[0], round(standing[1], _DIGITS)), walk.design())
            if len(elite) > _ELITE:
                del elite[max(elite)]
        if is_better(standing, record):
            record, last_gain = standing, walk.steps
        price = min(
            max(price * _PRICE_CHANGE ** (1 if standing[0] else -1), _PRICES[0]), _PRICES[1]
        )
        if (
            walk.steps - last_gain > patience
            or record <= (0, task.floor)
            or not walk.step(record[1], price)
        ):
            return [elite[standing] for standing in sorted(elite)], walk.steps


class _Walk:
    """A design, and for each of its n runs a row of candidates: its k neighbours, then the pool."""

    def __init__(self, task: Task, settings: Any, pool: Table, rng: np.random.Generator):
        self.task, self.pool, self.rng, self.steps = task, pool, rng, 0
        self.mixture = rng.uniform(1, 2, task.domain.dim) / task.domain._unit
        self.held = task.tabulate(settings)
        near, factors = task.moves.of(self.held.settings)
        self.n, self.k, d = near.shape
        self.own = task.tabulate(near.reshape(-1, d)) if self.k else self.held[:0]
        self.factors = np.append(factors[0], np.full(len(pool.settings), -1))
        self.leaving = self._names(self.held.settings)
        self.entering = self._by_run(self._names(self.own.settings), self._names(pool.settings))
        self.frozen_until = np.zeros(self.entering.shape, int)
        self._measure()

    def _names(self, settings: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        """One number for each, to compare them by. It is summed in one order, for any shape."""
        return (settings * self.mixture).cumsum(axis=1)[:, -1]

    def _by_run(self, own: Any, shared: Any) -> Any:
        own = own.reshape(self.n, self.k, *shared.shape[1:])
        return np.concatenate([own, shared[None].repeat(self.n, axis=0)], axis=1)

    def _measure(self) -> None:
        score, budget = self.task.score, self.task.budget
        self.M = score.information(self.held.rows)
        self.values, self.means = score.values(self.M), self.held.costs.sum(axis=0) / self.n
        violation = float(budget.violation(self.means)) if len(self.means) else 0.0
        self.standing = violation, float(score.total(self.values))

    def _candidate(self, run: Any, column: Any) -> Table:
        return self.own[run * self.k + column] if column < self.k else self.pool[column - self.k]

    def design(self) -> Table:
        return self.held[np.arange(self.n)]

    def step(self, record: float, price: float) -> bool:
        """Make the best exchange that is allowed, and say whether there was one."""
        scores = self._scores(record, price)
        if (least := scores.min()) == np.inf:
            return False
        ties, k = np.flatnonzero(scores <= least + GAIN), self.k
        run, column = divmod(int(ties[self.rng.integers(len(ties))]), scores.shape[1])
        left, self.leaving[run] = self.leaving[run], self.entering[run, column]
        self.held.put(run, self._candidate(run, column))
        if k:
            near = self.task.neighbours(self.held.settings[run])
            self.own.put(slice(run * k, run * k + k), near)
            self.entering[run, :k] = self._names(near.settings)
        self.steps += 1
        until = self.steps + self.rng.integers(1, _TENURE * self.n + 3)
        undoing = (self.factors == self.factors[column]) | (self.factors < 0) | (column >= k)
        self.frozen_until[run, undoing] = self.frozen_until[self.entering == left] = until
        self._measure()
        return True

    def _scores(self, record: float, price: float) -> Float[np.ndarray, "n k+m"]:
        """With the fine for any violation, and infinite where an exchange is not allowed."""
        score, rows, fines = self.task.score, self.held.rows, np.zeros(())
        own = self.own.rows.reshape(*rows.shape[:3], self.k, rows.shape[-1])
        scores = score.exchanges(self.M, self.values, rows, own, self.pool.rows)
        if len(self.means):
            changes = self._by_run(self.own.costs, self.pool.costs) - self.held.costs[:, None]
            fines = price * self.task.budget.violation(self.means + changes / self.n)
        is_barred, is_exact = self.frozen_until > self.steps, score.ranks_exactly(rows)
        if is_exact:  # A new best is always allowed.
            is_barred &= (scores >= record - GAIN) | (fines > 0)
        if self.task.is_distinct:
            is_barred |= np.isin(self.entering, self.leaving)
        else:
            is_barred |= self.entering == self.leaving[:, None]
        scores = np.where(is_barred, np.inf, np.fmin(scores + fines, np.inf))
        return scores if is_exact else np.fmin(self._verified(scores) + fines, np.inf)

    def _verified(self, scores: Any) -> Any:
        """Exact for the most promising exchanges, and infinite for the others."""
        exact = np.full(scores.shape, np.inf)
        if count := min(_VERIFIED, np.sum(scores < np.inf)):
            chosen = np.argpartition(scores, count - 1, axis=None)[:count]
            runs, columns = np.unravel_index(chosen, scores.shape)
            added = np.stack([self._candidate(*at).rows for at in zip(runs, columns, strict=True)])
            removed = np.moveaxis(self.held.rows[:, :, runs], 2, 0)
            exact[runs, columns] = self.task.score(self.M + added.mT @ added - removed.mT @ removed)
        return exact
