"""Exchanging and sliding from many starts, and tidying the best result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import scipy.sparse.csgraph
from jaxtyping import PRNGKeyArray

from ...._domains import as_domain, listed
from ...._inputs import as_key, count, on_device
from ...._numerics.precision import eps, real_dtype
from ...._numerics.sequences import seed_of
from ...._numerics.settings import solver_settings
from ...._numerics.switch import squared_distances
from ...._problem import Moment
from .._rounding import apportion
from ._exchange import Task, exchanged, is_better
from ._slide import repaired, slid
from ._table import Table
from ._task import approximate_optimum, at_cases, posed, require_enough_runs

if TYPE_CHECKING:
    from .._design import OptimalDesign

_STEPS_PER_PARAMETER, _STEPS, _STEPS_IN_A_SLIDE = 600, (4000, 16_000), 20
"""Of exchange, over all the starts, within the second's bounds. A slide takes as long as the third."""
_FEWEST_STARTS, _MOST_STARTS = 8, 256
_AGREEING, _LEAST_SPENT = 8, 0.1
"""The search ends early once so many starts have found its best, and that share of it is spent."""
_WORTH_SLIDING, _SHORT_STARTS = 1e-3, 6
"""Once sliding has gained the first, only one start in the second is patient."""
_PATIENCE, _MOST_PATIENCE = 8, 400
"""Steps without a gain, for each run and in all."""
_POOL = {True: 2**11, False: 2**15}
"""Runs times shared candidates, by whether each run also has factors to change."""
_FEWEST_SHARED = 32
_SAME_SCORE = 1e-6
_ROUNDS = 3
"""Of sliding and then exchanging again, in one start."""
_FINALISTS = 3
_TWINS = 1e-3
"""Of the domain's size. Settings nearer than this are merged, unless that costs something."""
_APART = 1e-6
"""Of the way to another setting: how far a repeat is moved, if there may be none."""


@solver_settings()
def exact_design(
    design: "OptimalDesign",
    domain: Any,
    runs: int,
    repeats: bool,
    constraints: Sequence[Moment] | Moment,
    key: PRNGKeyArray | None,
) -> tuple[np.ndarray, np.ndarray]:
    domain, runs, key = as_domain(domain), count("runs", runs), as_key(key)
    moments: Any = [constraints] if isinstance(constraints, Moment) else constraints
    if not (isinstance(moments, list | tuple) and all(isinstance(m, Moment) for m in moments)):
        raise TypeError(
            f"An exact design's constraints must be a list of fw.Moment, not {constraints!r:.80}."
        )
    if design.previous_runs is not None:
        design = eqx.tree_at(lambda d: d.new_runs, design, on_device(np.float64(runs)))
    p = require_enough_runs(design, domain, runs, repeats)
    approximate = approximate_optimum(design, domain, runs, p, repeats, moments, key)
    task, candidates, weights = posed(design, domain, runs, repeats, moments, approximate)
    rng = np.random.default_rng(seed_of(key))
    # No design beats the approximate optimum, so one that matches it ends the search.
    floor = task.standing(candidates[: len(weights)], runs * weights)[1] + _SAME_SCORE
    floor = floor if approximate.converged and design.over is None else -np.inf
    found = _from_many_starts(task, candidates, weights, runs, p, floor, rng)
    finalists = [_tidied(task, table) for table in found[:_FINALISTS]]
    if not repeats:
        finalists = [_without_repeats(task, *finalist, rng) for finalist in finalists]
    table, counts = _best_of(design, task, finalists, runs)
    order = np.lexsort(table.settings.T[::-1])
    return table.settings[order].astype(real_dtype()), counts[order]


def _from_many_starts(
    task: Task,
    candidates: Table,
    weights: Any,
    runs: int,
    p: int,
    floor: float,
    rng: np.random.Generator,
) -> list[Table]:
    """One design for each score that was reached, best first."""
    found: list[tuple[tuple[float, float], Table]] = []
    steps, ones, promise = 0, np.ones(runs), _promise(task, candidates, weights, runs)
    budget, does_sliding_pay = np.clip(_STEPS_PER_PARAMETER * p, *_STEPS), False
    for start in range(_MOST_STARTS):
        pool = _pool(task, candidates, weights, promise, runs, rng)
        settings = _start(task, candidates, weights, pool, runs, start, rng)
        # The best design on a few levels need not slide to the best. Then many short starts do better.
        is_short = does_sliding_pay and start % _SHORT_STARTS > 0
        patience = runs // 2 if is_short else min(_PATIENCE * runs, _MOST_PATIENCE)
        on_levels, taken = exchanged(task, settings, pool, patience, floor, rng)
        table = _locally_best(task, on_levels, pool, floor, rng)
        before, after = (task.standing(x, ones) for x in (on_levels, table))
        does_sliding_pay |= is_better(after, (before[0], before[1] - _WORTH_SLIDING))
        steps += taken + _STEPS_IN_A_SLIDE * does_sliding_pay
        found = sorted([*found, (after, table)], key=lambda pair: pair[0])
        agreeing = sum(standing <= (0, found[0][0][1] + _SAME_SCORE) for standing, _ in found)
        is_settled = steps >= budget or (agreeing >= _AGREEING and steps >= budget * _LEAST_SPENT)
        if found[0][0] <= (0, floor) or (start + 1 >= _FEWEST_STARTS and is_settled):
            break
    scores = np.array([standing for standing, _ in found])
    is_new = np.append(True, abs(np.diff(scores, axis=0)).sum(axis=1) > _SAME_SCORE)
    tables = [table for (_, table), new in zip(found, is_new, strict=True) if new]
    if listed(task.domain) is not None and len(pool.settings) < len(promise) - len(weights):  # pyright: ignore
        tables[0] = _against_all(task, tables[0], candidates, len(pool.settings), rng)  # pyright: ignore
    return tables


def _promise(task: Task, candidates: Table, weights: Any, runs: int) -> Any:
    """How much a run at each candidate would lower the approximate optimum's score."""
    score = task.score._replace(softness=0.01)
    slope = score.slope(score.information(candidates.rows[:, :, : len(weights)], runs * weights))
    return -np.einsum("srmp,srmp->m", candidates.rows @ slope[:, None], candidates.rows)


def _pool(
    task: Task, candidates: Table, weights: Any, promise: Any, runs: int, rng: np.random.Generator
) -> Table:
    """The approximate optimum's settings, the most promising of the others, and some at random."""
    size = (
        _POOL[len(task.moves.factors) > 0 or task.domain._continuous.any()]
        // runs
        // len(task.score.units)
    )
    size = max(size, _FEWEST_SHARED, 4 * runs * task.is_distinct)
    own = np.argsort(-weights * rng.exponential(size=len(weights)))[
        : size if len(task.moves.factors) else 2 * size
    ]
    best = np.argsort(-promise * rng.uniform(0.9, 1, len(promise)))[: size // 2]
    rows = np.concatenate(
        [
            own,
            best,
            rng.permutation(len(promise))[: size if len(promise) <= 2 * size else size // 2],
        ]
    )
    rows = np.arange(len(promise)) if len(promise) <= 2 * size else rows
    return candidates[rows[np.unique(candidates.settings[rows], axis=0, return_index=True)[1]]]


def _start(
    task: Task,
    candidates: Table,
    weights: Any,
    pool: Table,
    runs: int,
    number: int,
    rng: np.random.Generator,
) -> Any:
    """The approximate optimum rounded, and then in turn fresh settings and a sample from it."""
    if number % 2:
        chosen = pool.settings[
            rng.choice(len(pool.settings), runs, replace=runs > len(pool.settings))
        ]
        settings = task.moves.at_random(chosen, rng)
    elif number == 0:
        rows = np.argsort(-weights)[:runs]
        settings = np.repeat(
            candidates.settings[rows], apportion(weights[rows] / weights[rows].sum(), runs), axis=0
        )
    else:
        order, levels = rng.permutation(len(weights)), (np.arange(runs) + rng.random()) / runs
        settings = candidates.settings[order[np.searchsorted(weights[order].cumsum()[:-1], levels)]]
    if not task.is_distinct:
        return settings
    spares = task.moves.at_random(np.repeat(pool.settings, 4, axis=0), rng)
    settings = np.vstack(
        [settings, rng.permutation(pool.settings), spares, candidates.settings[: 64 * runs]]
    )
    return settings[np.sort(np.unique(settings, axis=0, return_index=True)[1])[:runs]]


def _locally_best(
    task: Task, table: Table, pool: Table, floor: float, rng: np.random.Generator
) -> Table:
    ones, domain = np.ones(len(table.settings)), task.domain
    for _ in range(_ROUNDS if domain._continuous.any() else 0):
        if task.standing(table, ones) <= (0, floor):
            break
        # Repeats that start together would slide together, even where they do better apart.
        jitter = (
            _TWINS * domain._unit * domain._continuous * rng.uniform(-1, 1, table.settings.shape)
        )
        moved = slid(
            task, task.tabulate(domain._retract(table.settings + jitter)), ones, finely=False
        )
        table = min(table, moved, key=lambda x: task.standing(x, ones))
        wider = task.tabulate(np.vstack([table.settings, pool.settings]))
        again = exchanged(task, table.settings, wider, 0, floor, rng)[0]
        violation, score = task.standing(table, ones)
        if not is_better(task.standing(again, ones), (violation, score - _SAME_SCORE)):
            break
        table = again
    return table


def _against_all(
    task: Task, table: Table, candidates: Table, size: int, rng: np.random.Generator
) -> Table:
    """Exchanged with every point of a long list, a part at a time."""
    for first in range(0, len(candidates.settings), size := 8 * size):
        table = exchanged(task, table.settings, candidates[first : first + size], 0, -np.inf, rng)[
            0
        ]
    return table


def _tidied(task: Task, table: Table) -> tuple[Table, Any]:
    """At its optimum to many digits, with repeats counted together."""
    ones, domain = np.ones(len(table.settings), int), task.domain
    if not domain._continuous.any():
        return _counted(table, ones)
    table = slid(task, table, ones, finely=True)
    scaled = table.settings / domain._unit * np.where(domain._continuous, 1, 1 / eps())
    groups = scipy.sparse.csgraph.connected_components(
        squared_distances(scaled, scaled) < _TWINS**2
    )[1]
    firsts, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
    merged = slid(task, table[firsts], counts, finely=True)
    violation, score = task.standing(table, ones)
    is_free = task.standing(merged, counts) <= (violation, score + _SAME_SCORE)
    return _counted(merged, counts) if is_free else _counted(table, ones)


def _counted(table: Table, counts: Any) -> tuple[Table, Any]:
    firsts, groups = np.unique(table.settings, axis=0, return_index=True, return_inverse=True)[1:]
    return table[firsts], np.bincount(groups.ravel(), counts).astype(int)


def _without_repeats(
    task: Task, table: Table, counts: Any, rng: np.random.Generator
) -> tuple[Table, Any]:
    """Where settings can slide, the best distinct ones are as near to a repeat as one likes."""
    domain, spread = task.domain, table[np.repeat(np.arange(len(counts)), counts)]
    ones, reach = (
        np.ones(counts.sum(), int),
        max(_APART, 64 * eps()) * domain._unit * domain._continuous,
    )
    for _ in range(_MOST_STARTS):
        if (
            len(firsts := np.unique(spread.settings, axis=0, return_index=True)[1]) == len(ones)
            and not task.standing(spread, ones)[0] > task.standing(table, counts)[0]
        ):
            return spread, ones
        moves = reach * rng.uniform(-1, 1, spread.settings.shape)
        moves[firsts] = 0
        spread = repaired(task, task.tabulate(domain._retract(spread.settings + moves)), ones)
    return _counted(spread, ones)


def _best_of(
    design: "OptimalDesign", task: Task, finalists: list[tuple[Table, Any]], runs: int
) -> tuple[Table, Any]:
    """The best that meets the budget, and that estimates the model with no ridge to help."""
    affordable = [pair for pair in finalists if task.standing(*pair)[0] == 0]
    if not affordable:
        raise ValueError(
            f"No design of {runs} runs was found that meets the constraints, although fractions of "
            "runs can. Loosen them, above all any equality, or change the number of runs."
        )
    judged = design if design.over is None else at_cases(design, np.asarray(design.thetas))
    for table, counts in sorted(affordable, key=lambda pair: task.standing(*pair)):
        if np.isfinite(judged(np.repeat(table.settings, counts, axis=0), np.full(runs, 1 / runs))):
            return table, counts
    within = " within the constraints" * (len(task.budget.units) > 0)
    raise ValueError(
        f"No design of {runs} runs{within} was found that estimates the model. Add runs."
    )
