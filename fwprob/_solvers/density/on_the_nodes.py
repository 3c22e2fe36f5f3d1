"""A density's value, linear step and gap, as if its nodes were the whole domain."""

from typing import Any

import numpy as np

from ..._measure import Measure, unchecked
from ..._problem import Problem
from ..adversary import regrets, with_worst_cases
from ..constrained.master import Point
from ..feasibility import with_feasibility
from ..smoothing import with_true_constraints
from ..state import State
from ..tolerance import search_precision
from .iterate import Iterate
from .linear_step import linear_step
from .tangent import is_finite, tangent
from .tolerance import size_over_the_domain, with_tolerance

_FIRST_WIDTH = {False: 1.0, True: 0.1}
"""In sizes of h, by whether there is a penalty. A mild one then needs no softening."""
_WARM_WIDTH = 1e-2
"""Of that, after `init`. A wider one would forget it."""


def on_the_nodes(problem: Problem, state: State) -> State:
    mu = unchecked(state.atoms, state.weights)
    state, at, value = _measured(problem, state, mu)
    it: Iterate = state.density.replace(
        at=at, step=None, survey=None, is_solved=False, is_confirmed=False
    )
    volumes = it.nodes.volumes
    weights: Any = state.weights[: len(volumes)]
    state = state._replace(value=value + it.penalty.integral(weights, volumes))
    if not is_finite(at):
        return state._replace(gap=np.float64(np.inf), density=it)
    it = _with_first_width(it, at) if np.isnan(it.width) else it

    step = linear_step(problem, at, volumes, it.softened, state.surrogate.prices)
    prices = step.prices(step.optimum, len(at.cases.values))
    surrogate = state.surrogate._replace(prices=prices)
    state = state._replace(surrogate=surrogate, smoothing_gap=value - at.value)
    state, slackness, _ = with_feasibility(problem, state, at)
    slackness = (abs(slackness) + at.value - at.mean(prices)) * (not step.is_restoring)
    h, level = step.h_and_level(weights)
    soft = true = step.programme.penalty.gap(h, weights, volumes, level)
    if it.softened != it.penalty and not step.is_restoring:
        true = it.penalty.gap(h, weights, volumes)

    it = it.replace(step=step, fitted=surrogate, h=h, level=level)
    it = it.replace(soft_gap=soft + slackness, softening_gap=max(true - soft, 0))
    state = state._replace(density=it, surrogate_gap=max(true, 0) + slackness)
    state = with_tolerance(problem, state, h)
    if problem._constraints.is_smoothed:
        state = with_true_constraints(problem, state, mu)
    return with_whole_gap(state)


def with_whole_gap(state: State) -> State:
    gap = state.surrogate_gap + state.smoothing_gap + state.density.error
    return state._replace(gap=np.float64(np.inf if state.surrogate.prices.restoring else gap))


def _measured(problem: Problem, state: State, mu: Measure) -> tuple[State, Point, Any]:
    """The state with any worst cases; the smooth J's tangent; and J itself."""
    at, value = state.density.at, -np.inf
    if problem._over is not None:
        level = np.nan_to_num(state.surrogate.prices.of_cases @ regrets(problem, state), posinf=0)
        precision = search_precision(state.tol, state.rounding)
        state, saw_nan, _ = with_worst_cases(problem, state, mu, level, precision, state.tol)
        at, value = None, np.nan if saw_nan else state.value
    elif problem._is_smoothed:
        value = problem._exact(state.surrogate).by_weights(mu.atoms, mu.weights)[0]
    at = at or tangent(problem, state, mu)
    return state, at, np.maximum(value, at.value)


def _with_first_width(it: Iterate, at: Point) -> Iterate:
    volumes, strength = it.nodes.volumes, it.penalty.strength
    size = size_over_the_domain(at.cases.columns[at.cases.values.argmax()], volumes)
    width = _FIRST_WIDTH[bool(strength)] * (size or strength or 1)
    return it.replace(first_width=width, width=max(width * _WARM_WIDTH**it.is_warm, strength))
