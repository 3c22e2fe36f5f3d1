"""J and the constraints to first order in the weights. Nodes do not slide, so no slope is kept."""

import numpy as np

from .._measure import Measure
from .._numerics.switch import xp
from .._problem import Problem, Rows
from .._state import State, stand_in
from .._weights.constrained.feasibility import measured
from .._weights.constrained.master import Point
from .nodes import Nodes
from .penalty import AtNodes

_UNIFORM_SHARES = (0, 1e-3)
"""Mixed into a start. The least that makes J finite is taken, or else the uniform law alone."""


def tangent(problem: Problem, state: State, mu: Measure) -> Point:
    if problem.constraints or len(state.duals.shares) > 1:
        at = measured(problem, state, mu)
        cases, rows = (x._replace(slopes=x.slopes[..., :0].copy()) for x in (at.cases, at.rows))
        return at._replace(cases=cases, rows=rows)
    value, h = stand_in(problem, state).objective.by_weights(mu.atoms, mu.weights)
    cases = Rows(value[None], value[None], h[None], xp.zeros((1, len(h), 0)))
    return Point(mu.atoms, mu.weights, cases, cases.part(slice(0)), xp.zeros(0))


def finite_start(
    problem: Problem, state: State, nodes: Nodes, given: AtNodes | None, cap: float
) -> Point:
    """At the given weights if they can be made to serve, or else at the uniform law."""

    def mixed(share: float) -> Point:
        weights = nodes.volumes if given is None else (1 - share) * given + share * nodes.volumes
        return tangent(problem, state, nodes.measure(nodes.under_cap(weights, cap)))

    options = map(mixed, () if given is None else _UNIFORM_SHARES)
    return next(filter(is_finite, options), None) or mixed(1)


def is_finite(at: Point) -> bool:
    return all(np.isfinite(x).all() for rows in (at.cases, at.rows) for x in rows)
