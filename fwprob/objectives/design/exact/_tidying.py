"""Turning the runs that a search found into settings and counts."""

import numpy as np
import scipy.sparse.csgraph

from ...._numerics.distances import squared_distances
from ...._numerics.precision import eps
from ...._numerics.switch import XpArray, xp
from ._exchange import SAME_SCORE, Task
from ._score import Counts
from ._slide import repaired, slid
from ._table import Table

_MERGE_DISTANCE = 1e-3
"""Settings within this share of the domain's size are merged, unless that costs something."""
_ON_A_BOUND = 16
"""Rounding errors of the domain's size. A setting that is nearer to a bound is put on it."""
_PARTING_DISTANCE = 1e-6
"""A repeat that is not allowed is moved by up to this share of the domain's size."""
_PARTING_TRIES = 200
"""This many directions are tried for a repeat, since at a corner most lead back to it."""


def tidied(task: Task, table: Table) -> tuple[Table, Counts]:
    """At its optimum to many digits, with repeats counted together."""
    ones, domain = np.ones(len(table.settings), int), task.domain
    if not domain.continuous.any():
        return _counted(table, ones)
    table = _settled(task, table, ones)
    scaled: XpArray = table.settings / domain.unit * np.where(domain.continuous, 1, 1 / eps())
    groups = scipy.sparse.csgraph.connected_components(
        squared_distances(scaled, scaled) < _MERGE_DISTANCE**2
    )[1]
    firsts, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
    merged = _settled(task, table[firsts], counts)
    violation, score = task.standing(table, ones)
    is_free = task.standing(merged, counts) <= (violation, score + SAME_SCORE)
    return _counted(merged, counts) if is_free else _counted(table, ones)


def _settled(task: Task, table: Table, counts: Counts) -> Table:
    """Sliding gains nothing from the last rounding error between a setting and its bound."""
    domain, table = task.domain, slid(task, table, counts, finely=True)
    settings, step = table.settings, _ON_A_BOUND * eps() * domain.unit * domain.separable
    for pushed in (settings + step, settings - step):
        held = domain.retract(xp.asarray(pushed))
        settings = np.where((held != pushed) & domain.separable, held, settings)
    if np.array_equal(settings, table.settings):
        return table
    moved = task.nearest(settings)
    return moved if task.standing(moved, counts)[0] <= task.standing(table, counts)[0] else table


def _counted(table: Table, counts: Counts) -> tuple[Table, Counts]:
    firsts, groups = np.unique(table.settings, axis=0, return_index=True, return_inverse=True)[1:]
    return table[firsts], np.bincount(groups.ravel(), counts).astype(int)


def without_repeats(
    task: Task, table: Table, counts: Counts, rng: np.random.Generator
) -> tuple[Table, Counts]:
    """Where settings can slide, the best distinct ones are as near to a repeat as one likes."""
    domain, spread = task.domain, table[np.repeat(np.arange(len(counts)), counts)]
    ones = np.ones(counts.sum(), int)
    reach = max(_PARTING_DISTANCE, 64 * eps()) * domain.unit * domain.continuous
    for _ in range(_PARTING_TRIES):
        if (
            len(firsts := np.unique(spread.settings, axis=0, return_index=True)[1]) == len(ones)
            and not task.standing(spread, ones)[0] > task.standing(table, counts)[0]
        ):
            return spread, ones
        moves = reach * rng.uniform(-1, 1, spread.settings.shape)
        moves[firsts] = 0
        spread = repaired(task, task.nearest(spread.settings + moves), ones)
    return _counted(spread, ones)
