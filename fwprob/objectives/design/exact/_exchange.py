"""Tabu search: make the best exchange that is allowed, even if it loses, and keep what was best."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...._domains import Domain
from ...._numerics.switch import XpArray
from ._moves import Moves
from ._score import Counts, Score
from ._table import Budget, Table, Tabulate

_LEAST_GAIN = 1e-9
"""A smaller fall in the score is taken for rounding."""
SAME_SCORE = 1e-6
"""Designs whose scores differ by less than this are equally good."""
_ELITE_SIZE = 3
"""A search returns this many of its best designs, since any may slide to the best."""
_ELITE_DIGITS = 8
"""Designs whose scores agree to this many decimal places count as one among the elite."""
_VERIFIED_EXCHANGES = 12
"""Where exchanges are only ranked roughly, this many of the best are scored exactly."""
_TENURE = 1 / 4
"""A move cannot be undone for up to this share of the runs in steps, and two more."""
_MOST_CACHED_ENTRIES = 2**23
"""Remembered neighbours are dropped once their rows hold this many numbers, to bound memory."""
_FIRST_PENALTY = 2.0
"""The first weight on a violation is low, so a search can cross designs that break the budget."""
_PENALTY_FACTOR = 1.3
"""The weight rises by this factor at each step that breaks the budget, and otherwise falls."""
_LEAST_PENALTY = 1e-3
"""The weight falls no lower, so that it soon recovers when the budget is broken."""
_GREATEST_PENALTY = 1e6
"""The weight rises no higher, and a search that only descends starts here."""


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

    def nearest(self, points: XpArray) -> Table:
        """The settings of the domain that these points project to."""
        return self.tabulate(np.asarray(self.domain.retract(points)))

    def neighbours(self, setting: Float[np.ndarray, " d"]) -> Table:
        if (found := self.known.get(setting.tobytes())) is None:
            found = self.tabulate(self.moves.of(setting[None])[0][0])
            if len(self.known) * found.rows.size > _MOST_CACHED_ENTRIES:
                self.known.clear()
            self.known[setting.tobytes()] = found
        return found

    def standing(self, table: Table, counts: Counts) -> tuple[float, float]:
        """Lower is better: the violation, and then the score."""
        violation = self.budget.violation(counts @ table.costs / counts.sum())
        return float(violation), float(self.score(self.score.information(table.rows, counts)))


def is_better(standing: tuple[float, float], other: tuple[float, float]) -> bool:
    return (
        standing[0] < other[0] if standing[0] != other[0] else standing[1] < other[1] - _LEAST_GAIN
    )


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
    record, last_gain = (np.inf, np.inf), 0
    penalty_weight = _FIRST_PENALTY if patience else _GREATEST_PENALTY
    while True:
        standing = walk.standing
        if len(elite) < _ELITE_SIZE or standing < max(elite):
            elite.setdefault((standing[0], round(standing[1], _ELITE_DIGITS)), walk.design())
            if len(elite) > _ELITE_SIZE:
                del elite[max(elite)]
        if is_better(standing, record):
            record, last_gain = standing, walk.steps
        penalty_weight *= _PENALTY_FACTOR ** (1 if standing[0] else -1)
        penalty_weight = min(max(penalty_weight, _LEAST_PENALTY), _GREATEST_PENALTY)
        if (
            walk.steps - last_gain > patience
            or record <= (0, task.floor)
            or not walk.step(record[1], penalty_weight)
        ):
            return [elite[standing] for standing in sorted(elite)], walk.steps


class _Walk:
    """A design, and for each of its n runs a row of candidates: its k neighbours, then the pool."""

    def __init__(
        self, task: Task, settings: Float[np.ndarray, "n d"], pool: Table, rng: np.random.Generator
    ):
        self.task, self.pool, self.rng, self.steps = task, pool, rng, 0
        self.mixture = rng.uniform(1, 2, task.domain.dim) / task.domain.unit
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

    def _by_run(
        self, own: Float[np.ndarray, "nk ..."], shared: Float[np.ndarray, "m ..."]
    ) -> Float[np.ndarray, "n k+m ..."]:
        own = own.reshape(self.n, self.k, *shared.shape[1:])
        return np.concatenate([own, shared[None].repeat(self.n, axis=0)], axis=1)

    def _measure(self) -> None:
        score, budget = self.task.score, self.task.budget
        self.M = score.information(self.held.rows)
        self.values, self.means = score.values(self.M), self.held.costs.sum(axis=0) / self.n
        violation = float(budget.violation(self.means)) if len(self.means) else 0.0
        self.standing = violation, float(score.total(self.values))

    def _candidate(self, run: int, column: int) -> Table:
        return self.own[run * self.k + column] if column < self.k else self.pool[column - self.k]

    def design(self) -> Table:
        return self.held[np.arange(self.n)]

    def step(self, record: float, penalty_weight: float) -> bool:
        """Make the best exchange that is allowed, and say whether there was one."""
        scores = self._scores(record, penalty_weight)
        if (least := scores.min()) == np.inf:
            return False
        ties, k = np.flatnonzero(scores <= least + _LEAST_GAIN), self.k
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

    def _scores(self, record: float, penalty_weight: float) -> Float[np.ndarray, "n k+m"]:
        """With the penalty for any violation, and infinite where an exchange is not allowed."""
        score, rows, penalties = self.task.score, self.held.rows, np.zeros(())
        own = self.own.rows.reshape(*rows.shape[:3], self.k, rows.shape[-1])
        scores = score.exchanges(self.M, self.values, rows, own, self.pool.rows)
        if len(self.means):
            changes = self._by_run(self.own.costs, self.pool.costs) - self.held.costs[:, None]
            penalties = penalty_weight * self.task.budget.violation(self.means + changes / self.n)
        is_barred, is_exact = self.frozen_until > self.steps, score.ranks_exactly(rows)
        if is_exact:  # A new best is always allowed.
            is_barred &= (scores >= record - _LEAST_GAIN) | (penalties > 0)
        if self.task.is_distinct:
            is_barred |= np.isin(self.entering, self.leaving)
        else:
            is_barred |= self.entering == self.leaving[:, None]
        scores = np.where(is_barred, np.inf, np.fmin(scores + penalties, np.inf))
        return scores if is_exact else np.fmin(self._verified(scores) + penalties, np.inf)

    def _verified(self, scores: Float[np.ndarray, "n k+m"]) -> Float[np.ndarray, "n k+m"]:
        """Exact for the most promising exchanges, and infinite for the others."""
        exact = np.full(scores.shape, np.inf)
        if count := min(_VERIFIED_EXCHANGES, np.sum(scores < np.inf)):
            chosen = np.argpartition(scores, count - 1, axis=None)[:count]
            runs, columns = np.unravel_index(chosen, scores.shape)
            added = np.stack([self._candidate(*at).rows for at in zip(runs, columns, strict=True)])
            removed = np.moveaxis(self.held.rows[:, :, runs], 2, 0)
            exact[runs, columns] = self.task.score(self.M + added.mT @ added - removed.mT @ removed)
        return exact
