"""The quadrature's part of the gap, and the changes of nodes and of width that lower it."""

import numpy as np

from .._functionals import Influence
from .._measure import unchecked
from .._numerics.precision import nan_to_inf
from .._numerics.switch import XpArray, padded
from .._problem import Problem
from .._state import State
from .._weights.constrained.master import Point
from .iterate import Grid, fit_of, nodes_of, own_weights, with_fit, with_grid
from .nodes import Nodes, influence_at
from .penalty import AtNodes, Penalty
from .survey import CellErrors, Integrand, Survey
from .tangent import tangent

OF_THE_TOLERANCE = 1 / 4
"""The share of the tolerance for the quadrature's error. The softening has as much."""
_NARROWER = 10
"""From one width to the next. Newton's method then needs two or three steps."""
_LEAST_NARROWER = 2
"""A smaller change of width would not be worth those steps."""
_ON_THE_WAY = 1e-3
"""An error of this part of the width is small enough to follow a density while it narrows."""
_LEAST_GAIN = 4
"""One refinement lowers the error by at least this factor, to be worth the steps that follow."""
_MOST_GROWTH = 4
"""It multiplies the cells by at most this, since it follows an h that the new nodes will change."""
_MOST_HALVINGS = 40
"""In one refinement. They can narrow a cell to a part in 10¹² of its width."""
_HALVINGS_FOR_FEASIBILITY = 4
"""The same in the feasibility phase, where any new node may be the one that ends it."""
_NO_CAP = 1e30
"""It stands for an infinite cap, so that any h below the level counts as a vast error."""


def bound_integrand(state: State, h: AtNodes, volumes: AtNodes) -> tuple[Integrand, float]:
    """The f and the level for which the linear step's lower bound is that level less ∫ f(h)."""
    penalty = fit_of(state).true_penalty
    if state.duals.seeks_feasibility:
        penalty = Penalty(penalty.cap)
    if penalty == Penalty(np.inf):
        penalty, level = Penalty(_NO_CAP), -weighted_violation(state) / 2
    else:
        level = penalty.level(h, volumes)
    return lambda h: penalty.conjugate(level - h), level


def weighted_violation(state: State) -> float:
    return fit_of(state).linear.step.weighted_violation(own_weights(state))


def curvature_error(
    problem: Problem, state: State, points: XpArray, weights: AtNodes, h: AtNodes
) -> float:
    """How far J at other weights lies from its tangent: what an error in its integrals costs."""
    at, duals, slots = fit_of(state).at, state.duals, len(state.weights)
    there = tangent(problem, state, unchecked(padded(points, slots), padded(weights, slots, 0)))
    rise = there.weighted(duals, "values") - at.weighted(duals, "values")
    return float(nan_to_inf(abs(rise - np.where(weights > 0, h, 0) @ weights)))


def influence_of(state: State) -> Influence:
    """The h that gives the state's density."""
    mu = unchecked(state.atoms, state.weights)
    return influence_at(fit_of(state).linear.posed.lagrangian, mu)[1]


def next_width(state: State) -> float:
    """Narrower for as long as that, and not the quadrature, is what keeps the gap up."""
    fit = fit_of(state)
    if state.duals.seeks_feasibility:
        return fit.width
    if strength := fit.true_penalty.strength:
        return max(fit.width / _NARROWER, strength)
    gap, aim = fit.linear.softening_gap, OF_THE_TOLERANCE * state.tol
    if gap <= max(aim, Grid.of(state).error / 2):
        return fit.width
    # Where the optimum is a level set, that gap falls as the square of the width.
    wanted = 2 * (gap / (aim or np.finfo(float).tiny)) ** 0.5
    return fit.width / np.clip(wanted, _LEAST_NARROWER, _NARROWER)


def refined(problem: Problem, state: State) -> State:
    """The state on more nodes, or itself if its error calls for none."""
    fit, grid = fit_of(state), Grid.of(state)
    survey, seeks_feasibility, aim = grid.survey, state.duals.seeks_feasibility, _aim(state)
    if survey is None or not grid.nodes.spare_cells:
        return state
    if not fit.is_narrowing and grid.error <= aim:
        return state
    errors = _errors_to_follow(state, survey)
    if fit.is_narrowing and errors.sum() <= aim:
        return state
    h = influence_of(state)
    aim, count = min(aim, errors.sum() / _LEAST_GAIN), len(errors)
    most = count + min(grid.nodes.spare_cells, (_MOST_GROWTH - 1) * count)
    for _ in range(_HALVINGS_FOR_FEASIBILITY if seeks_feasibility else _MOST_HALVINGS):
        if (finer := survey.halved(h, errors, most - len(errors))) is None:
            break
        survey, errors = finer, _errors_to_follow(state, finer)
        if errors.sum() <= aim and not seeks_feasibility:
            break
    return state if survey is grid.survey else _moved_to(problem, state, survey)


def _aim(state: State) -> float:
    """The error that the quadrature is refined to."""
    fit = fit_of(state)
    if state.duals.seeks_feasibility:
        return OF_THE_TOLERANCE * weighted_violation(state) / 2
    if fit.is_narrowing:
        return _ON_THE_WAY * fit.width
    ahead = 0 if fit.true_penalty.strength else fit.linear.softening_gap / _NARROWER**2
    return max(OF_THE_TOLERANCE * state.tol, ahead)


def _errors_to_follow(state: State, survey: Survey) -> CellErrors:
    """Those in the lower bound, and those in the density's mass."""
    fit, wells = fit_of(state), Grid.of(state).wells
    (h, volumes), softened = survey.at_nodes(), fit.softened
    if state.duals.seeks_feasibility:
        return survey.errors(bound_integrand(state, h, volumes)[0], wells)
    level = softened.level(h, volumes)
    if fit.true_penalty.strength:
        in_the_bound = survey.errors(lambda h: softened.conjugate(level - h), wells)
    else:
        in_the_bound = survey.errors(bound_integrand(state, h, volumes)[0], wells)
    # Mass that is out by δ costs about δ² times the size of h, through J's curvature.
    per_mass = (_aim(state) * state.rounding.h_size) ** 0.5
    in_the_mass = survey.errors(lambda h: softened.response(level - h))
    return in_the_bound + per_mass * in_the_mass


def _moved_to(problem: Problem, state: State, survey: Survey) -> State:
    """With the better of the old density and the response to its h, which may overshoot."""
    old, softened = nodes_of(state), fit_of(state).softened
    nodes, (h, _) = Nodes.of(survey.mesh, problem.domain, old.most), survey.at_nodes()
    options = [nodes.volumes * old.density_near(nodes.points[: len(h)], own_weights(state))]
    if not state.duals.seeks_feasibility:
        options.append(softened.best_weights(h, nodes.volumes))
    options = [nodes.under_cap(w, softened.cap) for w in options if w.sum() > 0]

    def scored(weights: AtNodes) -> tuple[float, Point]:
        at = tangent(problem, state, nodes.measure(weights))
        excess = abs(state.duals.multipliers) @ abs(problem.constraints.excess(at.rows.values))
        merit = at.cases.values.max() + softened.integral(weights, nodes.volumes) + excess
        return (nan_to_inf(merit) if np.isfinite(at.cases.columns).all() else np.inf), at

    merit, at = min(map(scored, options or [nodes.volumes]), key=lambda pair: pair[0])
    at = at if merit < np.inf else scored(nodes.volumes)[1]
    state = with_fit(with_grid(state, nodes=nodes, survey=None), point=at, is_outdated=False)
    return state._replace(atoms=at.atoms, weights=at.weights)
