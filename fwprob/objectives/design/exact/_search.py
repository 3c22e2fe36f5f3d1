"""Exchanging and sliding from many starts."""

from typing import Any

import numpy as np

from ...._domains import listed
from ._exchange import SAME_SCORE, Task, exchanged, is_better
from ._slide import slid
from ._starts import Starts
from ._table import Table

_STEPS_PER_PARAMETER, _STEPS, _STEPS_IN_A_SLIDE = 600, (4000, 16_000), 30
"""Of exchange, over all the starts, within the second's bounds. A slide counts as the third."""
_FEWEST_STARTS, _MOST_STARTS = 8, 256
_AGREEING, _LEAST_SPENT = 8, {False: 0.1, True: 0.6}
"""The search ends early once so many starts have found its best, and that share of the steps is
spent, by whether sliding gains. Starts can agree on few levels, and all miss the best between."""
_PATIENCE, _MOST_PATIENCE = 8, 400
"""Steps without a gain, for each run and in all."""
_POOLED = 5
"""Where runs can change one factor, one start in so many has the pool too. It slows each step, and
draws most starts to one optimum."""
_WORTH_SLIDING = 1e-3
"""Once sliding has gained this, starts take turns at finer levels and at less patience."""
_LUCKIER = 1.5
"""A design is worth sliding if so many times the greatest gain yet would make it the best."""
_ROUNDS, _JITTER = 3, 1e-3
"""Of sliding and then exchanging again; and of the domain's size, by which repeats are parted."""
_POOLS_AT_ONCE = 8

Standing = tuple[float, float]


def from_many_starts(task: Task, starts: Starts, rng: np.random.Generator) -> list[Table]:
    """One design for each score that was reached, best first."""
    runs, p = starts.runs, starts.candidates.rows.shape[-1]
    ones, budget = np.ones(runs), np.clip(_STEPS_PER_PARAMETER * p, *_STEPS)
    outcomes: dict[Standing, tuple[Standing, Table]] = {}
    record, of_starts, steps, greatest_gain = (np.inf, np.inf), [], 0, 0.0
    finer = task._replace(moves=task.moves.finer(task.domain), known={})
    for number in range(_MOST_STARTS):
        # The best design on a few levels need not be the one that slides to the best.
        turn = number // 2 % 4 if greatest_gain > _WORTH_SLIDING else 0
        patience = runs if turn // 2 else min(_PATIENCE * runs, _MOST_PATIENCE)
        pool, is_shared = starts.pool(), not len(task.moves.factors) or number % _POOLED == 0
        settings, shared = starts.settings(number, pool), pool if is_shared else pool[:0]
        elite, taken = exchanged(finer if turn % 2 else task, settings, shared, patience, rng)
        steps, reached = steps + taken, []
        for table in elite:
            before = _rounded(task.standing(table, ones))
            if reached and (before[0], before[1] - _LUCKIER * greatest_gain) >= record:
                break
            if before not in outcomes:
                table = _locally_best(task, table, pool, rng)
                outcomes[before] = task.standing(table, ones), table
                steps += _STEPS_IN_A_SLIDE * task.domain._continuous.any()
            reached.append(after := outcomes[before][0])
            record = min(record, after)
            # A singular design gains much by any move, which says nothing of the others.
            is_near = after[1] < record[1] + max(greatest_gain, 1 / runs)
            greatest_gain = max(greatest_gain, min(before[1] - after[1], 1) * is_near)
        of_starts.append(min(reached))
        agreeing = sum(standing <= (0, record[1] + SAME_SCORE) for standing in of_starts)
        share = _LEAST_SPENT[greatest_gain > _WORTH_SLIDING] if agreeing >= _AGREEING else 1
        is_settled = steps >= share * budget
        if record <= (0, task.floor) or (number + 1 >= _FEWEST_STARTS and is_settled):
            break
    by_score = {_rounded(standing): table for standing, table in outcomes.values()}
    best, *others = (by_score[standing] for standing in sorted(by_score))
    if listed(task.domain) is not None and not starts.pools_everything:
        best = _against_all(task, best, starts, rng)
    return [best, *others]


def _rounded(standing: Standing) -> Standing:
    return standing[0], float(np.rint(standing[1] / SAME_SCORE * 10)) * SAME_SCORE / 10


def _locally_best(task: Task, table: Table, pool: Table, rng: np.random.Generator) -> Table:
    ones, domain = np.ones(len(table.settings)), task.domain
    for _ in range(_ROUNDS if domain._continuous.any() else 0):
        if task.standing(table, ones) <= (0, task.floor):
            break
        # Repeats that start together would slide together, even where they do better apart.
        jitter = _JITTER * domain._unit * domain._continuous
        parted = task.nearest(table.settings + jitter * rng.uniform(-1, 1, table.settings.shape))
        moved = slid(task, parted, ones, finely=False)
        table = min(table, moved, key=lambda design: task.standing(design, ones))
        wider = task.tabulate(np.vstack([table.settings, pool.settings]))
        (again, *_), _ = exchanged(task, table.settings, wider, 0, rng)
        violation, score = task.standing(table, ones)
        if not is_better(task.standing(again, ones), (violation, score - SAME_SCORE)):
            break
        table = again
    return table


def _against_all(task: Task, table: Any, starts: Starts, rng: np.random.Generator) -> Table:
    """Exchanged with every point of a long list, a part at a time."""
    candidates, size = starts.candidates, _POOLS_AT_ONCE * starts.size
    for first in range(0, len(candidates.settings), size):
        (table, *_), _ = exchanged(task, table.settings, candidates[first : first + size], 0, rng)
    return table
