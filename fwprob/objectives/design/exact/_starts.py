"""The designs that a search starts from, and the settings that its runs may be exchanged for."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._rounding import apportion
from ._exchange import Task
from ._table import Table

_PAIRS = {True: 2**11, False: 2**15}
"""Of a run and a shared candidate, by whether runs have other ways to move."""
_FEWEST_SHARED, _SPARES = 32, 4
"""In a pool; and for each run, if the settings must be distinct."""
_SOFTNESS, _SHUFFLE = 0.01, 0.1
"""Of any maximum in the score; and by how much promise is jittered, so that pools differ."""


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
        self.task, self.candidates, self.weights, self.runs, self.rng = (
            task,
            candidates,
            weights,
            runs,
            rng,
        )
        score, rows = task.score._replace(softness=_SOFTNESS), candidates.rows
        slope = score.slope(score.information(rows[:, :, : len(weights)], runs * weights))
        self.promise = -np.einsum("srmp,srmp->m", rows @ slope[:, None], rows)
        has_others = len(task.moves.factors) > 0 or bool(task.domain._continuous.any())
        size = _PAIRS[has_others] // runs // len(score.units)
        self.size = max(size, _FEWEST_SHARED, _SPARES * runs * task.is_distinct)

    @property
    def pools_everything(self) -> bool:
        return len(self.promise) <= 2 * self.size

    def pool(self) -> Table:
        """The approximate optimum's settings, the most promising others, and some at random."""
        rng, size, count = self.rng, self.size, len(self.promise)
        rows = np.arange(count)
        if not self.pools_everything:
            own = np.argsort(-self.weights * rng.exponential(size=len(self.weights)))[:size]
            best = np.argpartition(-self.promise * rng.uniform(1 - _SHUFFLE, 1, count), size)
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


def _distinct(settings: Any) -> Any:
    """The first row of each kind, in order."""
    return np.sort(np.unique(settings, axis=0, return_index=True)[1])
