"""What constraints cost, and moment problems against a linear programme."""

import time
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from . import data
from .races import quadratic
from .report import table
from .runs import timed
from .trust.moments import PAYOFFS, MomentProblem, generated

_GRIDS, _PATIENCE = 125 * 2 ** np.arange(12), 4
"""A grid is doubled until it is accurate enough, or takes this many times as long as we do."""
_MOMENT_SEEDS = range(210_000, 210_020)
"""Moment problems differ so much that the suite's three seeds would say little."""


def _cubic(x: Any) -> Any:
    return x ** jnp.arange(4)


def _pairs() -> dict[str, tuple[Any, Any, list[Any]]]:
    y, budget = data.three_spikes(1500), fw.Moment(lambda x: jnp.mean((x + 1) ** 2), upper=1)
    plane = GaussianMixture(data.ten_dimensions()[:500, :2])
    cubic = OptimalDesign(_cubic)
    best = fw.minimize(cubic, fw.Box(-1, 1)).value
    pairs = {
        "Gaussian mixture, N = 1,500, given mean": (
            GaussianMixture(y),
            fw.Box(-5, 15),
            [fw.Moment(lambda x: x, 3, 3)],
        ),
        "The same, given mean and variance": (
            GaussianMixture(y),
            fw.Box(-5, 15),
            [fw.Moment(lambda x: [x, x**2], [3, 30], [3, 30])],
        ),
        "Gaussian mixture, d = 2, N = 500, given mean": (
            plane,
            plane.domain(),
            [fw.Moment(lambda x: x, 0.1, 0.1)],
        ),
        "A-optimal cubic, D-efficiency 0.98": (
            OptimalDesign(_cubic, "A"),
            fw.Box(-1, 1),
            [fw.Constraint(cubic, best - 4 * np.log(0.98))],
        ),
    }
    for d in (1, 2, 3, 5):
        name = f"D-optimal quadratic, d = {d}, with a budget"
        pairs[name] = OptimalDesign(quadratic), fw.Box(-np.ones(d), 1), [budget]
    return pairs


def constraints() -> str:
    """The same objective with and without constraints that bind, to the default tolerance."""
    rows = []
    for name, (objective, domain, held) in _pairs().items():
        free, bound = (
            partial(fw.minimize, objective, domain, constraints=c, progress=False)
            for c in ([], held)
        )
        began, sol = time.perf_counter(), bound()
        first = time.perf_counter() - began
        assert sol.converged and free().value < sol.value - sol.tol, name
        times = np.median([[timed(lambda f=f: f().value) for f in (free, bound)] for _ in "123"], 0)
        rows.append([name, *times, first, f"{times[1] / times[0]:.1f}×"])
    return table(["Problem", "Free, s", "Constrained, s", "First call", "Ratio"], rows)


def _against_highs(problem: MomentProblem) -> tuple[float, float, float, bool]:
    """Our first and warm times; HiGHS's on its last grid alone; and whether that sufficed."""
    first = timed(lambda: problem.solve().value)
    sol, ours = problem.solve(), timed(lambda: problem.solve().value, 3)
    assert sol.converged
    for size in _GRIDS:
        grid, began = problem.grid(size), time.perf_counter()
        value = problem.programme(grid, problem.cost(grid)).fun
        theirs = time.perf_counter() - began
        if value is not None and value <= sol.value + sol.tol:
            return first, ours, theirs, True
        if theirs > _PATIENCE * ours:
            break
    return first, ours, theirs, False


def moments() -> str:
    """Generated moment problems, against HiGHS on the coarsest grid within our tolerance."""
    rows = []
    for payoff in PAYOFFS:
        problems = (generated(np.random.default_rng(seed), payoff) for seed in _MOMENT_SEEDS)
        first, ours, theirs, reached = np.array([*map(_against_highs, problems)]).T
        rows.append(
            [
                payoff,
                np.median(ours),
                first.max(),
                np.median(theirs),
                f"{np.median(theirs / ours):.2g}×",
                f"{theirs.sum() / ours.sum():.2g}×",
                f"{np.sum((theirs < ours) & (reached > 0))} of {len(ours)}",
                f"{np.sum(reached == 0)} of {len(ours)}",
            ]
        )
    header = "Payoff", "fwprob, median s", "First call, at most", "HiGHS, median s", "Median ratio"
    return table([*header, "Ratio of totals", "HiGHS sooner", "No grid sufficed"], rows)
