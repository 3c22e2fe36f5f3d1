"""Exchanging and sliding from many starts."""

import numpy as np

from ...._domains import listed
from ._exchange import SAME_SCORE, Task, exchanged, is_better
from ._slide import slid
from ._starts import Starts
from ._table import Table

_STEPS_PER_PARAMETER = 600
"""All the starts together may take this many exchange steps for each parameter."""
_FEWEST_STEPS = 4000
"""The allowance of steps is at least this, however few the parameters."""
_MOST_STEPS = 16_000
"""The allowance of steps is at most this, however many the parameters."""
_STEPS_IN_A_SLIDE = 30
"""Sliding one design is charged as this many exchange steps."""
_FEWEST_STARTS = 8
"""This many starts are made even if the steps are spent, unless one cannot be beaten."""
_MOST_STARTS = 256
"""The search ends after this many starts, even if steps are left."""
_AGREEING_STARTS = 8
"""The search may end early once this many starts have found its best score."""
_LEAST_SPENT = 0.1
"""Starts that agree end the search only once this share of the steps is spent."""
_LEAST_SPENT_IF_SLIDING = 0.6
"""The share is larger where sliding gains, since all starts may miss the best between levels."""
_PATIENCE_PER_RUN = 8
"""A start ends after this many steps without a gain, for each run of the design."""
_MOST_PATIENCE = 400
"""A start ends after this many steps without a gain, however many the runs."""
_STARTS_PER_POOL = 5
"""Where runs can change one factor, only one start in this many has the pool too, since it slows
each step and draws most starts to one optimum."""
_WORTH_SLIDING = 1e-3
"""Once sliding has gained this, starts take turns at finer levels and at less patience."""
_GAIN_MARGIN = 1.5
"""A design is worth sliding if this many times the greatest gain yet would make it the best."""
_SLIDE_ROUNDS = 3
"""A design is slid and then exchanged again at most this many times."""
_JITTER = 1e-3
"""Before a slide, repeats are parted by up to this share of the domain's size."""
_POOLS_AT_ONCE = 8
"""The last pass over a long list of candidates takes this many pools' worth at a time."""

Standing = tuple[float, float]


def from_many_starts(task: Task, starts: Starts, rng: np.random.Generator) -> list[Table]:
    """One design for each score that was reached, best first."""
    runs, p = starts.runs, starts.candidates.rows.shape[-1]
    ones, budget = np.ones(runs), np.clip(_STEPS_PER_PARAMETER * p, _FEWEST_STEPS, _MOST_STEPS)
    outcomes: dict[Standing, tuple[Standing, Table]] = {}
    record, of_starts, steps, greatest_gain = (np.inf, np.inf), [], 0, 0.0
    finer = task._replace(moves=task.moves.finer(task.domain), known={})
    for number in range(_MOST_STARTS):
        # The best design on a few levels need not be the one that slides to the best.
        turn = number // 2 % 4 if greatest_gain > _WORTH_SLIDING else 0
        patience = runs if turn // 2 else min(_PATIENCE_PER_RUN * runs, _MOST_PATIENCE)
        pool, is_shared = (
            starts.pool(),
            not len(task.moves.factors) or number % _STARTS_PER_POOL == 0,
        )
        settings, shared = starts.settings(number, pool), pool if is_shared else pool[:0]
        elite, taken = exchanged(finer if turn % 2 else task, settings, shared, patience, rng)
        steps, reached = steps + taken, []
        for table in elite:
            before = _rounded(task.standing(table, ones))
            if reached and (before[0], before[1] - _GAIN_MARGIN * greatest_gain) >= record:
                break
            if before not in outcomes:
                table = _locally_best(task, table, pool, rng)
                outcomes[before] = task.standing(table, ones), table
                steps += _STEPS_IN_A_SLIDE * task.domain.continuous.any()
            reached.append(after := outcomes[before][0])
            record = min(record, after)
            # A singular design gains much by any move, which says nothing of the others.
            is_near = after[1] < record[1] + max(greatest_gain, 1 / runs)
            greatest_gain = max(greatest_gain, min(before[1] - after[1], 1) * is_near)
        of_starts.append(min(reached))
        agreeing = sum(standing <= (0, record[1] + SAME_SCORE) for standing in of_starts)
        least = _LEAST_SPENT_IF_SLIDING if greatest_gain > _WORTH_SLIDING else _LEAST_SPENT
        share = least if agreeing >= _AGREEING_STARTS else 1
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
    for _ in range(_SLIDE_ROUNDS if domain.continuous.any() else 0):
        if task.standing(table, ones) <= (0, task.floor):
            break
        # Repeats that start together would slide together, even where they do better apart.
        jitter = _JITTER * domain.unit * domain.continuous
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


def _against_all(task: Task, table: Table, starts: Starts, rng: np.random.Generator) -> Table:
    """Exchanged with every point of a long list, a part at a time."""
    candidates, size = starts.candidates, _POOLS_AT_ONCE * starts.size
    for first in range(0, len(candidates.settings), size):
        (table, *_), _ = exchanged(task, table.settings, candidates[first : first + size], 0, rng)
    return table
