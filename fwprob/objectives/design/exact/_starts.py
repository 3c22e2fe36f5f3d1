"""The designs that a search starts from, and the settings that its runs may be exchanged for."""

import numpy as np
from jaxtyping import Float, Int

from .._rounding import apportion
from ._exchange import Task
from ._table import Table

_PAIRS = 2**15
"""A pool is sized so that a step scores about this many pairs of a run and a shared candidate."""
_PAIRS_WITH_OTHER_MOVES = 2**11
"""A step scores fewer pairs where runs can also slide, or change one factor."""
_LEAST_POOL_SIZE = 32
"""A pool is sized for at least this many candidates, however many the runs and scenarios."""
_SPARES = 4
"""Where settings must be distinct, this many are drawn for each one that is needed."""
_SOFTNESS = 0.01
"""Any maximum in the score is softened by this, so that a candidate's promise is a slope."""
_PROMISE_JITTER = 0.1
"""Each candidate's promise is cut at random by up to this share, so that pools differ."""


class Starts:
    def __init__(
        self,
        task: Task,
        candidates: Table,
        weights: Float[np.ndarray, " m"],
        runs: int,
        rng: np.random.Generator,
    ):
        """The first candidates are the approximate optimum's, and have these weights."""
        self.task, self.candidates, self.weights = task, candidates, weights
        self.runs, self.rng = runs, rng
        score, rows = task.score._replace(softness=_SOFTNESS), candidates.rows
        slope = score.slope(score.information(rows[:, :, : len(weights)], runs * weights))
        self.promise = -np.einsum("srmp,srmp->m", rows @ slope[:, None], rows)
        has_others = len(task.moves.factors) > 0 or bool(task.domain.continuous.any())
        pairs = _PAIRS_WITH_OTHER_MOVES if has_others else _PAIRS
        size = pairs // runs // len(score.units)
        self.size = max(size, _LEAST_POOL_SIZE, _SPARES * runs * task.is_distinct)

    @property
    def pools_everything(self) -> bool:
        return len(self.promise) <= 2 * self.size

    def pool(self) -> Table:
        """The approximate optimum's settings, the most promising others, and some at random."""
        rng, size, count = self.rng, self.size, len(self.promise)
        rows = np.arange(count)
        if not self.pools_everything:
            own = np.argsort(-self.weights * rng.exponential(size=len(self.weights)))[:size]
            best = np.argpartition(-self.promise * rng.uniform(1 - _PROMISE_JITTER, 1, count), size)
            rows = np.concatenate([own, best[: size // 2], rng.integers(count, size=size // 2)])
        return self.candidates[rows[_distinct(self.candidates.settings[rows])]]

    def settings(self, number: int, pool: Table) -> Float[np.ndarray, "runs d"]:
        """The approximate optimum rounded, and then in turn fresh settings and a sample from it."""
        rng, runs, weights, moves = self.rng, self.runs, self.weights, self.task.moves
        everything, size = self.candidates.settings, len(pool.settings)
        if number % 2:
            chosen = moves.at_random(
                pool.settings[rng.choice(size, runs, replace=runs > size)], rng
            )
        elif number:
            order, levels = rng.permutation(len(weights)), (np.arange(runs) + rng.random()) / runs
            chosen = everything[order[np.searchsorted(weights[order].cumsum()[:-1], levels)]]
        else:
            rows = np.argsort(-weights)[:runs]
            chosen = everything[rows.repeat(apportion(weights[rows] / weights[rows].sum(), runs))]
        if not self.task.is_distinct:
            return chosen
        spares = moves.at_random(pool.settings.repeat(_SPARES, axis=0), rng)
        chosen = np.vstack([chosen, rng.permutation(pool.settings), spares])
        if len(_distinct(chosen)) < runs:
            chosen = np.vstack([chosen, everything])
        return chosen[_distinct(chosen)[:runs]]


def _distinct(settings: Float[np.ndarray, "m d"]) -> Int[np.ndarray, " k"]:
    """The first row of each kind, in order."""
    return np.sort(np.unique(settings, axis=0, return_index=True)[1])
