"""A density's value, linear step and gap, as if its nodes were the whole domain."""

import numpy as np

from .._gap.convergence import closeness
from .._measure import unchecked
from .._problem import Problem
from .._state import State, stand_in
from .._weights.constrained.feasibility import with_feasibility
from .._weights.constrained.master import Point
from .iterate import Grid, Linearised, fit_of, nodes_of, own_weights, with_fit, with_grid
from .linear_step import linear_step
from .tangent import is_finite, tangent
from .tolerance import size_over_the_domain, with_tolerance

_FIRST_WIDTH = 1.0
"""In sizes of h, under a cap alone. The density then rises gently over the whole range of h."""
_FIRST_WIDTH_IF_PENALISED = 0.1
"""In sizes of h. A mild penalty is wider than this, and so needs no softening."""
_WARM_WIDTH = 1e-2
"""The factor on either after `init`, which a wider penalty would forget."""
_SHORTLIST_WIDTH = 0.03
"""The factor on a shortlist, over which a wider penalty would spread the mass."""


def on_the_nodes(problem: Problem, state: State) -> State:
    """The state after the linear step, with its duals and depth. Its value omits the penalty."""
    fit, volumes, weights = fit_of(state), nodes_of(state).volumes, own_weights(state)
    mu = unchecked(state.atoms, state.weights)
    at = tangent(problem, state, mu) if fit.is_outdated else fit.at
    state = with_fit(state, point=at, linearised=None, is_outdated=False, is_solved=False)
    state = with_grid(state, survey=None, is_confirmed=False)
    if not is_finite(at):
        return state._replace(value=at.value, depth=np.float64(np.inf))
    state = _with_first_width(state, at) if np.isnan(fit.width) else state
    penalty, softened = fit.true_penalty, fit_of(state).softened

    step = linear_step(problem, at, volumes, softened, state.duals)
    duals = step.duals(step.optimum, len(at.cases.values))
    state, slackness = with_feasibility(problem, state._replace(duals=duals), at)
    h, level = step.h_and_level(weights)
    soft_gap = true_gap = step.programme.penalty.gap(h, weights, volumes, level)
    of_rows = of_cases = 0.0
    if not step.seeks_feasibility:
        of_rows, of_cases = abs(slackness.term), at.value - at.mean(duals)
        if softened != penalty:
            true_gap = penalty.gap(h, weights, volumes)

    linearised = Linearised(
        stand_in(problem, state),
        step,
        h,
        level,
        soft_gap=soft_gap + of_rows + of_cases,
        softening_gap=max(true_gap - soft_gap, 0),
        closeness=closeness(state),
    )
    state = with_fit(state, linearised=linearised, unsolved=soft_gap + of_rows)
    state = state._replace(value=at.mean(duals), depth=max(true_gap, 0) + of_rows)
    return with_tolerance(problem, state, h)


def _with_first_width(state: State, at: Point) -> State:
    fit = fit_of(state)
    strength = fit.true_penalty.strength
    size = size_over_the_domain(at.cases.columns[at.cases.values.argmax()], nodes_of(state))
    width = (_FIRST_WIDTH_IF_PENALISED if strength else _FIRST_WIDTH) * (size or strength or 1)
    factor = _WARM_WIDTH**fit.is_warm if Grid.of(state).shortlist is None else _SHORTLIST_WIDTH
    return with_fit(state, first_width=width, width=max(width * factor, strength))
