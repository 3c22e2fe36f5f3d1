"""From the user's arguments to the best design found."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ...._domains import DomainLike, as_domain, outline
from ...._inputs import as_key, count, on_device
from ...._numerics.precision import real_dtype
from ...._numerics.sequences import seed_of
from ...._numerics.settings import solver_settings
from ...._problem import Moment
from .._base import Design, at_cases
from .._value import design_value
from ._exchange import Task
from ._score import Counts
from ._search import from_many_starts
from ._starts import Starts
from ._table import Table
from ._task import approximate_optimum, posed, require_enough_runs
from ._tidying import tidied, without_repeats

_FINALISTS = 3
"""This many of the best designs are slid to many digits, which may change their order."""


@solver_settings()
def exact_design(
    design: Design,
    domain: DomainLike,
    runs: int,
    repeats: bool,
    constraints: Sequence[Moment] | Moment,
    key: PRNGKeyArray | None,
) -> tuple[np.ndarray, np.ndarray]:
    domain, runs, key = as_domain(domain), count("runs", runs), as_key(key)
    moments = [constraints] if isinstance(constraints, Moment) else constraints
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
    found = from_many_starts(task, Starts(task, candidates, weights, runs, rng), rng)
    finalists = [tidied(task, table) for table in found[:_FINALISTS]]
    if not repeats:
        finalists = [without_repeats(task, *finalist, rng) for finalist in finalists]
    table, counts = _best_of(design, task, finalists, runs)
    order = np.lexsort(table.settings.T[::-1])
    return table.settings[order].astype(real_dtype()), counts[order]


def _best_of(
    design: Design, task: Task, finalists: list[tuple[Table, Counts]], runs: int
) -> tuple[Table, Counts]:
    """The best that meets the budget, and that estimates the model with no ridge to help."""
    affordable = [pair for pair in finalists if task.standing(*pair)[0] == 0]
    if not affordable:
        raise ValueError(
            f"No design of {runs} runs was found that meets the constraints, although fractions of "
            "runs can. Loosen them, above all any equality, or change the number of runs."
        )
    judged = design if design.over is None else at_cases(design, np.asarray(design.thetas))
    around = outline(task.domain)
    for table, counts in sorted(affordable, key=lambda pair: task.standing(*pair)):
        settings = np.repeat(table.settings, counts, axis=0)
        if np.isfinite(design_value(judged, settings, np.full(runs, 1 / runs), around)):
            return table, counts
    within = " within the constraints" * (len(task.budget.units) > 0)
    raise ValueError(
        f"No design of {runs} runs{within} was found that estimates the model. Add runs."
    )
