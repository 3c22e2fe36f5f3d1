"""J and the constraints to first order in the weights. Nodes do not slide, so no slope is kept."""

import numpy as np

from .._measure import Measure
from .._numerics.switch import xp
from .._problem import Problem, Rows
from .._state import State, stand_in
from .._weights.constrained.feasibility import measured
from .._weights.constrained.master import Point


def tangent(problem: Problem, state: State, mu: Measure) -> Point:
    if problem.constraints or len(state.duals.shares) > 1:
        at = measured(problem, state, mu)
        cases, rows = (x._replace(slopes=x.slopes[..., :0].copy()) for x in (at.cases, at.rows))
        return at._replace(cases=cases, rows=rows)
    value, h = stand_in(problem, state).objective.by_weights(mu.atoms, mu.weights)
    cases = Rows(value[None], value[None], h[None], xp.zeros((1, len(h), 0)))
    return Point(mu.atoms, mu.weights, cases, cases.part(slice(0)), xp.zeros(0))


def is_finite(at: Point) -> bool:
    return all(np.isfinite(x).all() for rows in (at.cases, at.rows) for x in rows)
