"""Judging a density for an `Expectation`, on draws that it was not fitted to."""

import dataclasses
import itertools

import numpy as np
import scipy.special

from .._approximations.sample_sizes import within_budget
from .._approximations.sampling import Noise, Sampling, Suspect, risk_at
from .._measure import unchecked
from .._problem import Problem
from .._state import Evidence, Plan, Reading, State
from .iterate import Grid, fit_of, nodes_of, own_weights
from .linear_step import linear_step
from .tangent import tangent

_BATCHES = 16
"""Their scatter gives the standard errors."""
_GROWTH = 3
"""A fresh sample has so many times the draws before it, which halves the standard errors."""


@dataclasses.dataclass(frozen=True)
class BatchSampling(Sampling):
    """A density takes many cheap steps on one sample, so fresh draws come only at the end."""

    looks: int = 0
    """At fresh draws. Each spends a part of the risk of a false stop."""

    @property
    def closeness(self) -> float:
        return float(self.sample.stop)

    def before_step(self, problem: Problem, state: State, plan: Plan) -> State:
        return self.pooling(state) if state.weight_set.is_settled and self.sample.start else state

    def after_step(self, problem: Problem, state: State, plan: Plan) -> State:
        return state

    def after_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        if not Grid.of(state).is_confirmed or state.duals.seeks_feasibility:
            return state, Evidence()
        state, saw_nan = _judged_afresh(problem, state)
        return state, BatchSampling.of(state).evidence(problem, state, saw_nan)


def _judged_afresh(problem: Problem, state: State) -> tuple[State, bool]:
    """With the value and the gap of the next draws; and whether any of those gave NaN.

    The gap is convex in h, so noise raises it on average. The margin is for its scatter.
    """
    fit, own = fit_of(state), BatchSampling.of(state)
    sample, mu = own.sample, unchecked(state.atoms, state.weights)
    size = max(within_budget(_GROWTH * int(sample.stop), sample.stop, problem.max_samples), 2)
    edges = np.unique(sample.stop + np.linspace(0, size, _BATCHES + 1).astype(np.int32))
    batches = [
        tangent(problem, own.drawing(state, sample._replace(start=start, stop=stop)), mu).cases
        for start, stop in itertools.pairwise(edges)
    ]
    state = own.drawing(state, sample._replace(start=edges[0], stop=edges[-1]))
    values = np.concatenate([batch.values for batch in batches])
    columns = np.concatenate([batch.columns for batch in batches])
    if not (np.isfinite(values).all() and np.isfinite(columns).all()):
        return state._replace(depth=np.inf), bool(np.isnan(values).any())

    volumes, weights, shares = nodes_of(state).volumes, own_weights(state), np.diff(edges) / size
    value = shares @ values
    cases = fit.at.cases._replace(
        values=value[None], offsets=value[None], columns=(shares @ columns)[None]
    )
    step = linear_step(problem, fit.at._replace(cases=cases), volumes, fit.softened, state.duals)
    multipliers = step.duals(step.optimum, 1).multipliers
    slackness = abs(problem.constraints.slackness(fit.at.rows.values, multipliers).sum())
    gap = fit.true_penalty.gap(step.h_and_level(weights)[0], weights, volumes) + slackness

    falls = columns[:, : len(volumes)] @ (weights - step.optimum.weights)
    value_stderr, gap_stderr = np.std([values, falls], axis=1, ddof=1) / len(values) ** 0.5
    margin = -scipy.special.stdtrit(len(values) - 1, risk_at(own.looks)) * gap_stderr
    noise = Noise(Suspect(state.atoms[0], -np.inf, gap_stderr), value_stderr, gap_stderr, margin)
    state = state._replace(value=value + fit.true_penalty.integral(weights, volumes), depth=gap)
    return BatchSampling.of(state).noted(state, noise=noise, looks=own.looks + 1), False
