"""Judging a density for an `Expectation`, on draws that it was not fitted to."""

from typing import Any

import numpy as np
import scipy.special

from ..._measure import unchecked
from ..._problem import Problem
from ..sampling import risk_at, within_budget
from ..state import Doubt, SamplingNoise, State, with_sample
from .linear_step import linear_step
from .tangent import tangent

_BATCHES = 16
"""Their scatter gives the standard errors."""
_GROWTH = 3
"""A fresh sample has so many times the draws before it."""


def judged_afresh(problem: Problem, state: State) -> tuple[State, bool]:
    """With the value and the gap of the next draws; and whether any of those gave NaN.

    The gap is convex in h, so noise raises it on average. The margin is for its scatter.
    """
    it: Any = state.density
    sample: Any = state.surrogate.sample
    volumes, mu = it.nodes.volumes, unchecked(state.atoms, state.weights)
    size = max(within_budget(_GROWTH * int(sample.stop), sample.stop, problem._max_samples), 2)
    edges = np.unique(sample.stop + np.linspace(0, size, _BATCHES + 1).astype(np.int32))
    batches = [
        tangent(problem, with_sample(state, sample._replace(start=start, stop=stop)), mu).cases
        for start, stop in zip(edges, edges[1:], strict=False)
    ]
    state = with_sample(state, sample._replace(start=edges[0], stop=edges[-1]))
    values, columns = (np.concatenate([x[k] for x in batches]) for k in (0, 2))
    if not (np.isfinite(values).all() and np.isfinite(columns).all()):
        return state._replace(surrogate_gap=np.inf), bool(np.isnan(values).any())
    shares = np.diff(edges) / size
    weights: Any = state.weights[: len(volumes)]
    value = shares @ values
    cases = it.at.cases._replace(
        values=value[None], offsets=value[None], columns=(shares @ columns)[None]
    )
    step = linear_step(
        problem, it.at._replace(cases=cases), volumes, it.softened, state.surrogate.prices
    )
    multipliers = step.prices(step.optimum, 1).multipliers
    slackness = abs(problem._constraints.slackness(it.at.rows.values, multipliers).sum())
    gap = it.penalty.gap(step.h_and_level(weights)[0], weights, volumes) + slackness
    falls = columns[:, : len(volumes)] @ (weights - step.optimum.weights)
    value_stderr, gap_stderr = np.std([values, falls], axis=1, ddof=1) / len(values) ** 0.5
    margin = -scipy.special.stdtrit(len(values) - 1, risk_at(it.looks)) * gap_stderr
    noise = SamplingNoise(
        value_stderr, gap_stderr, margin, 0.0, Doubt(state.atoms[0], -np.inf, gap_stderr)
    )
    return state._replace(
        value=value + it.penalty.integral(weights, volumes),
        surrogate_gap=gap,
        noise=noise,
        density=it.replace(looks=it.looks + 1),
    ), False
