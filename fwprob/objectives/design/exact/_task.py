"""What the search starts from: the approximate optimum, and the criterion in a basis to suit it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ...._domains import Domain, cover, listed
from ...._minimize import minimize
from ...._numerics.kernels import Compiled
from ...._numerics.switch import XpArray, native
from ...._problem import Density, Moment
from ...._solution import Solution
from ...._status import Status
from .._base import Design, at_cases, in_basis_of, log_order, rows_by_scenario
from .._prepared import candidate_runs
from ._exchange import SAME_SCORE, Task
from ._moves import moves_on
from ._score import Score
from ._table import Budget, Table, tabulator

_STEPS = 20
"""The approximate optimum only suggests settings, so its solve takes at most this many steps."""
_ROUGH_STEPS = 2
"""With many parameters and no constraints, that solve is cut to this many steps."""
_MANY_PARAMETERS = 15
"""With more parameters than this, the approximate optimum is the slower part of the search."""
_EVEN_CASES = 16
"""A minimax design is judged at this many even values of θ, as many extreme ones, and the worst
for the approximate optimum."""
_MOST_LISTED_CASES = 256
"""A minimax design is judged at every value of θ, if there are at most this many."""
_EVEN_SHARE = 0.01
"""This much of an even design is added to the approximate optimum, which may be singular."""


def require_enough_runs(design: Design, domain: Domain, runs: int, repeats: bool) -> int:
    """Returns the number of parameters."""
    point = cover(domain, 1)[0]
    rows, old, K = native(Compiled(partial(rows_by_scenario, design))(point, np.ones(1)))
    (responses, p), targets = rows.shape[1:], np.linalg.matrix_rank(K / _lengths(K)).max()
    known = np.linalg.matrix_rank(old / _lengths(old)).min() if old.size else 0
    if runs < (needed := -(-(targets - known) // responses)):
        wanted = f"{p} parameters" if targets == p else f"{targets} quantities"
        raise ValueError(
            f"{runs} run{'s' * (runs > 1)} cannot estimate the model's {wanted}: that takes at "
            f"least {needed}{' more' * bool(old.size)}. Add runs, or drop terms."
        )
    if (
        not repeats
        and (points := listed(domain)) is not None
        and runs > (size := len(np.unique(points, axis=0)))
    ):
        raise ValueError(
            f"The domain has only {size} settings, so {runs} runs must repeat some. Allow repeats, "
            "or add settings."
        )
    return p


def _lengths(matrices: Float[np.ndarray, "s m p"]) -> Float[np.ndarray, "s 1 p"]:
    lengths = np.linalg.norm(matrices, axis=1, keepdims=True)
    return lengths + (lengths == 0)


def approximate_optimum(
    design: Design,
    domain: Domain,
    runs: int,
    p: int,
    repeats: bool,
    moments: Sequence[Moment],
    key: PRNGKeyArray,
) -> Solution:
    points = None if repeats else listed(domain)
    sol = minimize(
        design,
        domain,
        constraints=moments,
        density=None if points is None else Density(max=len(points) / runs),
        max_steps=_ROUGH_STEPS
        if p > _MANY_PARAMETERS and not moments and points is None
        else _STEPS,
        key=key,
        progress=False,
    )
    if sol.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if sol.status == Status.INFEASIBLE:
        raise ValueError(
            f"No design{' without repeats' * (points is not None)} meets the constraints, even "
            "with fractions of a run. A Moment bounds the mean over the runs: divide a total "
            "budget by their number, or loosen it."
        )
    return sol


def posed(
    design: Design,
    domain: Domain,
    runs: int,
    repeats: bool,
    moments: Sequence[Moment],
    approximate: Solution,
) -> tuple[Task, Table, Float[np.ndarray, " m"]]:
    """The task; candidates, those of the approximate optimum first; and its weights on them."""
    atoms = native(approximate.measure.atoms)
    weights = np.asarray(approximate.measure.weights, float)
    scored = design if design.over is None else at_cases(design, _cases(design.over, approximate))
    frozen, every = domain.frozen(), listed(domain)
    others = frozen.retract(candidate_runs(domain)) if every is None else every
    even = candidate_runs(domain) if every is not None else others
    points = np.vstack([atoms, even])
    shares = np.append(weights, np.full(len(even), _EVEN_SHARE / len(even)))
    scenarios = native(in_basis_of(scored, points, shares)[0].data)

    order = log_order(design, approximate.measure)
    offsets = 2 * np.linalg.slogdet(scenarios.basis)[1] * (design.criterion == "D")
    units = np.full(len(offsets), float(order or 1))
    if design.standardize:
        cases = np.asarray(scored.thetas)[:, None]
        least = [minimize(at_cases(design, c), domain, progress=False).value for c in cases]
        offsets, units = (offsets - least, units) if order else (offsets, np.array(least, float))
    prior = scenarios.weight / len(offsets) if design.over is None else None
    score = Score(design.criterion, scenarios.targets, scenarios.previous, offsets, units, prior)

    bases = scenarios.basis * (scenarios.new_share[0] / runs) ** 0.5
    tabulate = tabulator(design.model, scored.thetas, bases, moments, domain.dim)
    candidates = tabulate(np.vstack([atoms, others]))
    usual = np.append(weights, np.full(len(others), _EVEN_SHARE / len(others)))
    budget = Budget.of(moments, candidates, usual / usual.sum())
    is_distinct = not (repeats or frozen.continuous.any())
    floor = -np.inf
    if approximate.converged and design.over is None:
        M = score.information(candidates[: len(weights)].rows, runs * weights)
        floor = float(score(M)) + SAME_SCORE
    moves = moves_on(frozen, atoms, weights)
    return Task(frozen, tabulate, score, budget, moves, is_distinct, floor, {}), candidates, weights


def _cases(over: Domain, approximate: Solution) -> XpArray:
    if (every := listed(over)) is not None and len(every) <= _MOST_LISTED_CASES:
        return every
    assert approximate.adversary is not None
    return np.unique(np.vstack([approximate.adversary.atoms, *cover(over, _EVEN_CASES)]), axis=0)
