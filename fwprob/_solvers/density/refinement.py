"""The quadrature's part of the gap, and the changes of nodes and of width that lower it."""

from typing import Any

import numpy as np

from ..._functionals import Influence
from ..._measure import unchecked
from ..._numerics.precision import nan_to_inf
from ..._numerics.switch import padded
from ..._problem import Problem
from ..state import State
from .iterate import Iterate
from .nodes import Nodes, influence_at
from .penalty import Penalty
from .survey import Integrand, Survey
from .tangent import tangent

OF_THE_TOLERANCE = 1 / 4
"""For each of the quadrature's error and the softening."""
_NARROWER, _LEAST_NARROWER = 10, 2
"""From one width to the next. Newton's method then needs two or three steps."""
_ON_THE_WAY = 1e-3
"""Of the width: the error that is enough to follow a density while it narrows."""
_LEAST_GAIN, _MOST_GROWTH = 4, 4
"""One refinement lowers the error by the first at least, and multiplies the nodes by the second at
most. It follows an h that the new nodes will change."""
_MOST_HALVINGS = {False: 40, True: 4}
"""In one refinement, by whether it only looks for a point that would meet the constraints."""
_NO_CAP = 1e30
"""A density that makes any depth count."""


def bound_integrand(state: State, h: Any, volumes: Any) -> tuple[Integrand, float]:
    """The lower bound on the optimum is a level less the mean of a function of h. Both, here."""
    it: Iterate = state.density
    penalty = Penalty(it.penalty.cap) if state.surrogate.prices.restoring else it.penalty
    if penalty == Penalty(np.inf):
        penalty, level = Penalty(_NO_CAP), -priced_violation(state) / 2
    else:
        level = penalty.level(h, volumes)
    return lambda h: penalty.conjugate(level - h), level


def priced_violation(state: State) -> float:
    it: Any = state.density
    first = len(it.step.programme.targets) - len(it.step.sides)
    weights = state.weights[: len(it.nodes.volumes)]
    return it.step.optimum.prices[first:] @ it.step.programme.rows[first:] @ weights


def curvature_error(problem: Problem, state: State, points: Any, weights: Any, h: Any) -> float:
    """How far J at other weights lies from its tangent: what an error in its integrals costs."""
    it: Any = state.density
    prices, slots = state.surrogate.prices, len(state.weights)
    there = tangent(problem, state, unchecked(padded(points, slots), padded(weights, slots, 0)))
    rise = there.priced(prices, "values") - it.at.priced(prices, "values")
    return float(nan_to_inf(abs(rise - np.where(weights > 0, h, 0) @ weights)))


def influence_of(problem: Problem, state: State) -> Influence:
    """The h that gives the state's density."""
    mu = unchecked(state.atoms, state.weights)
    return influence_at(problem._derivatives(state.density.fitted), mu)[1]


def next_width(state: State) -> float:
    """Narrower for as long as that, and not the quadrature, is what keeps the gap up."""
    it: Iterate = state.density
    if state.surrogate.prices.restoring:
        return it.width
    if it.penalty.strength:
        return max(it.width / _NARROWER, it.penalty.strength)
    if it.softening_gap <= max(OF_THE_TOLERANCE * state.tol, it.error / 2):
        return it.width
    # Where the optimum is a level set, that gap falls as the square of the width.
    wanted = 2 * (it.softening_gap / (OF_THE_TOLERANCE * state.tol or np.finfo(float).tiny)) ** 0.5
    return it.width / np.clip(wanted, _LEAST_NARROWER, _NARROWER)


def refined(problem: Problem, state: State) -> State:
    """The state on more nodes, or itself if its error calls for none."""
    it: Iterate = state.density
    survey, restoring, aim = it.survey, bool(state.surrogate.prices.restoring), _aim(state)
    if survey is None or not it.nodes.spare_cells:
        return state
    if not it.is_narrowing and it.error <= aim:
        return state
    errors = _errors_to_follow(state, survey)
    if it.is_narrowing and errors.sum() <= aim:
        return state
    h = influence_of(problem, state)
    aim, count = min(aim, errors.sum() / _LEAST_GAIN), len(errors)
    most = count + min(it.nodes.spare_cells, (_MOST_GROWTH - 1) * count)
    for _ in range(_MOST_HALVINGS[restoring]):
        if (finer := survey.halved(h, errors, most - len(errors))) is None:
            break
        survey, errors = finer, _errors_to_follow(state, finer)
        if errors.sum() <= aim and not restoring:
            break
    return state if survey is it.survey else _moved_to(problem, state, survey)


def _aim(state: State) -> float:
    it: Iterate = state.density
    if state.surrogate.prices.restoring:
        return OF_THE_TOLERANCE * priced_violation(state) / 2
    if it.is_narrowing:
        return _ON_THE_WAY * it.width
    ahead = 0 if it.penalty.strength else it.softening_gap / _NARROWER**2
    return max(OF_THE_TOLERANCE * state.tol, ahead)


def _errors_to_follow(state: State, survey: Survey) -> Any:
    it: Iterate = state.density
    (h, volumes), softened, wells = survey.at_nodes(), it.softened, it.wells
    if state.surrogate.prices.restoring:
        return survey.errors(bound_integrand(state, h, volumes)[0], wells)
    level = softened.level(h, volumes)
    in_the_bound: Integrand = (
        (lambda h: softened.conjugate(level - h))
        if it.penalty.strength
        else bound_integrand(state, h, volumes)[0]
    )
    # Mass that is out by δ costs about δ² times the size of h, through J's curvature.
    per_mass = (_aim(state) * state.rounding.h_size) ** 0.5
    in_the_mass = survey.errors(lambda h: softened.response(level - h))
    return survey.errors(in_the_bound, wells) + per_mass * in_the_mass


def _moved_to(problem: Problem, state: State, survey: Survey) -> State:
    """With the better of the old density and the response to its h, which may overshoot."""
    it: Iterate = state.density
    nodes, (h, _), softened = Nodes.of(survey.mesh, it.nodes.most), survey.at_nodes(), it.softened
    old: Any = state.weights[: len(it.nodes.volumes)]
    options = [nodes.volumes * it.nodes.density_near(nodes.points[: len(h)], old)]
    if not state.surrogate.prices.restoring:
        options.append(nodes.volumes * softened.response(softened.level(h, nodes.volumes) - h))
    options = [nodes.under_cap(w, softened.cap) for w in options if w.sum() > 0]

    def scored(weights: Any) -> tuple[float, Any]:
        at = tangent(problem, state, nodes.measure(weights))
        excess = abs(state.surrogate.prices.multipliers) @ abs(
            problem._constraints.excess(at.rows.values)
        )
        merit = at.cases.values.max() + softened.integral(weights, nodes.volumes) + excess
        return (nan_to_inf(merit) if np.isfinite(at.cases.columns).all() else np.inf), at

    merit, at = min(map(scored, options or [nodes.volumes]), key=lambda pair: pair[0])
    at = at if merit < np.inf else scored(nodes.volumes)[1]
    it = it.replace(nodes=nodes, at=at, survey=None)
    return state._replace(atoms=at.atoms, weights=at.weights, density=it)
