"""The gap of a density: on its nodes, and then with the error of those."""

from typing import Any

import numpy as np

from ..._functionals import Gradient
from ..._measure import unchecked
from ..._numerics.precision import eps, is_double, nan_to_inf
from ..._oracles import Minima
from ..._problem import Problem
from ..._problem.start import positive_size
from ..._status import Status
from ..adversary import regrets, with_worst_cases
from ..convergence import Evidence, status
from ..feasibility import with_feasibility
from ..rounding import measure_rounding
from ..smoothing import with_true_constraints
from ..state import Rounding, State
from .iterate import Iterate
from .linear_step import linear_step
from .nodes import influence_at
from .refinement import (
    OF_THE_TOLERANCE,
    bound_integrand,
    curvature_error,
    has_room,
    next_width,
    priced_violation,
)
from .sampling import judged_afresh
from .survey import Survey
from .tangent import is_finite, tangent
from .wells import quantiles, wells_of

_RELATIVE = (1e-7, 1e-7, 1e-5, 1e-4, 1e-3, 1e-3, 1e-3)
"""The default tolerance as a part of the size of h, by dimension. At the edge of a level set the
error falls only as the square of a cell's width, so these are what the default nodes can reach."""
_IN_FLOAT32, _SAMPLED = 1e-4, 1e-2
_OVER_THE_SUPPORT, _OF_THE_FIRST = 30, 0.1
"""The size of h is at most the first times that under the density, since a domain may be far wider.
Under a cap alone h may vanish, and the size is at least the second of that at the start."""
_SIZE_POINTS = 1024
_ERRORS_IN_H, _ABOVE_ROUNDING = 4, 8
"""Until it is measured, h is taken to hold the first in rounding errors."""
_FIRST_WIDTH = {False: 1.0, True: 0.1}
"""In sizes of h, by whether there is a penalty. A mild one then needs no softening."""
_SOLVED, _IDLE_STEPS = 0.1, 2
"""Newton's method stops within the first of the gap's other parts, or after steps with no gain."""
_SEARCH_PRECISION = 1e-3
"""The part of the tolerance to within which a minimum of h or a worst case is located."""


def on_the_nodes(problem: Problem, state: State) -> State:
    """The state with its value, its linear step, and its gap as if the nodes were the domain."""
    it: Iterate = state.density
    mu, volumes, worst = unchecked(state.atoms, state.weights), it.nodes.volumes, None
    if problem._over is not None:
        level, precision = (
            state.surrogate.prices.of_cases @ regrets(problem, state),
            _precision(state),
        )
        state, saw_nan = with_worst_cases(
            problem, state, mu, np.nan_to_num(level, posinf=0), precision, state.tol
        )
        worst, it = np.nan if saw_nan else state.value, it.replace(at=None)
    elif problem._is_smoothed:
        worst = problem._exact(state.surrogate).gradient(mu.atoms, mu.weights).value
    at, weights = it.at or tangent(problem, state, mu), state.weights[: len(volumes)]
    worst = at.value if worst is None else np.maximum(worst, at.value)
    state = state._replace(value=worst + volumes @ it.penalty(weights / volumes))
    if not is_finite(at):
        return state._replace(gap=np.inf, density=it.replace(at=at, step=None, survey=None))
    if np.isnan(it.width):
        size = _over_the_domain(at.cases.columns[at.cases.values.argmax(), : len(volumes)], volumes)
        width = _FIRST_WIDTH[bool(it.penalty.strength)] * (size or it.penalty.strength or 1)
        it = it.replace(first_width=width, width=max(width * it.first_width, it.penalty.strength))
    step = linear_step(problem, at, volumes, it.softened, state.surrogate.prices)
    prices = step.prices(step.optimum, len(at.cases.values))
    surrogate = state.surrogate._replace(prices=prices)
    state = state._replace(surrogate=surrogate, smoothing_gap=worst - at.value)
    state, slackness, _ = with_feasibility(problem, state, at)
    slackness = abs(slackness) + (at.value - at.mean(prices)) * ~prices.restoring
    (h, level), p = step.h_and_level(weights), weights / volumes
    soft_gap = found = step.programme.penalty.gap(level - h, p, volumes)
    if it.softened != it.penalty and not step.is_restoring:
        found = it.penalty.gap(it.penalty.level(h, volumes) - h, p, volumes)
    it = it.replace(
        at=at, step=step, fitted=surrogate, survey=None, is_solved=False, is_confirmed=False
    )
    soft_gap += slackness * (not step.is_restoring)
    it = it.replace(soft_gap=soft_gap, softening_gap=max(found + slackness - soft_gap, 0))
    state = _with_tolerance(problem, state._replace(density=it), h)
    if problem._constraints.is_smoothed:
        state = with_true_constraints(problem, state, mu)
    return _summed(state._replace(surrogate_gap=max(found, 0) + slackness))


def with_gap(problem: Problem, state: State, must_confirm: bool) -> State:
    """From a state `on_the_nodes`. The quadrature is checked once Newton's method is done."""
    it: Iterate = state.density
    is_sound = it.step is not None and not np.isnan(state.value)
    seen = Evidence(is_sound, np.False_, np.False_, 0.0, 0.0, False, False)
    is_spent = False
    if is_sound and (must_confirm or _is_solved(problem, state)):
        state, seen, is_spent = _checked(problem, state, seen, must_confirm)
    it = state.density
    whole = state._replace(surrogate_gap=state.surrogate_gap + it.error)
    if problem._is_sampled and not it.is_confirmed:  # Only a look at fresh draws spends them.
        whole = whole._replace(surrogate=whole.surrogate._replace(sample=None))
    code = status(problem, whole, Evidence(*map(np.asarray, seen)), _default_tol(problem, state))
    if code == Status.RUNNING and is_spent:
        code = np.int32(Status.MAX_NODES)
    is_broken = code in (Status.NOT_FINITE, Status.NAN_DRAW)
    return state._replace(status=code, gap=np.float64(np.inf if is_broken else state.gap))


def _summed(state: State) -> State:
    gap = state.surrogate_gap + state.smoothing_gap + state.density.error
    return state._replace(gap=np.float64(np.inf if state.surrogate.prices.restoring else gap))


def _precision(state: State) -> float:
    return max(_SEARCH_PRECISION * state.tol, state.rounding.h_noise)


def _over_the_domain(h: Any, volumes: Any) -> float:
    """The median of the positive values of h."""
    return positive_size(h[quantiles(volumes, _SIZE_POINTS)])


def _with_tolerance(problem: Problem, state: State, h: Any) -> State:
    it: Iterate = state.density
    strength, own = it.penalty.strength, abs(h) @ state.weights[: len(h)]
    size = min(_over_the_domain(h, it.nodes.volumes), _OVER_THE_SUPPORT * (own + strength))
    size = max(size, strength or _OF_THE_FIRST * it.first_width)
    h_noise = _ERRORS_IN_H * eps() * size
    value_noise = _ABOVE_ROUNDING * (h_noise + eps() * (abs(it.at.value) + own))  # pyright: ignore
    measured_before = np.array(state.rounding[1:]) * it.knows_rounding
    rounding = Rounding(size, *np.maximum([h_noise, value_noise], measured_before))
    return _with_rounding(problem, state, rounding)


def _with_rounding(problem: Problem, state: State, rounding: Rounding) -> State:
    state = state._replace(rounding=rounding)
    return state._replace(
        tol=_default_tol(problem, state) if np.isnan(problem._tol) else problem._tol
    )


def _default_tol(problem: Problem, state: State) -> float:
    relative = _RELATIVE[state.density.nodes.mesh.atlas.dim]
    relative = max(relative, _IN_FLOAT32 * (not is_double()), _SAMPLED * problem._is_sampled)
    return max(relative * state.rounding.h_size, _ABOVE_ROUNDING * state.rounding.h_noise)


def _is_solved(problem: Problem, state: State) -> bool:
    it: Any = state.density
    if it.idle_steps >= _IDLE_STEPS:
        return True
    if it.step.is_restoring:
        return _on_the_nodes_at_most(state) < OF_THE_TOLERANCE * priced_violation(state)
    others = min(max(it.softening_gap, state.smoothing_gap), it.width + state.rounding.h_size)
    enough = max(_SOLVED * max(others, state.tol), state.rounding.h_noise)
    if it.penalty.strength and it.softened != it.penalty:
        return it.soft_gap <= _SOLVED * it.width
    if not (state.feasible and it.soft_gap <= enough):
        return False
    if it.nodes.is_exact:
        return True
    # The density is the response to h, which magnifies whatever Newton's method has left.
    response = it.step.optimum.weights / it.step.optimum.weights.sum()
    h = it.step.h_and_level(state.weights[: len(response)])[0]
    error = curvature_error(problem, state, state.atoms, response, h)
    return error <= enough + state.rounding.value_noise


def _on_the_nodes_at_most(state: State) -> float:
    """While restoring, how much less than the state's the priced violation can be."""
    it: Any = state.density
    h, volumes = it.step.h_and_level(state.weights[: len(it.nodes.volumes)])[0], it.nodes.volumes
    if it.penalty.cap == np.inf:
        return -h.min()
    f, level = bound_integrand(state, h, volumes)
    return volumes @ f(h) - level


def _checked(
    problem: Problem, state: State, seen: Evidence, must_confirm: bool
) -> tuple[State, Evidence, bool]:
    """With the quadrature's error. Also says whether only more nodes could lower the gap."""
    it: Any = state.density
    mu, restoring = unchecked(state.atoms, state.weights), it.step.is_restoring
    at_nodes = it.step.h_and_level(state.weights[: len(it.nodes.volumes)])[0]
    state, h, errors = state._replace(density=it.replace(is_solved=True)), None, None
    derivatives = problem._derivatives(state.surrogate)

    def surveyed(
        state: State, survey: Survey, wells: Minima | None, bend: Any
    ) -> tuple[State, Any, Any]:
        errors = survey.errors(bound_integrand(state, at_nodes, it.nodes.volumes)[0], wells)
        if bend is None:
            points, volumes, fresh = survey.fresh_rule(errors)
            weights = volumes * it.softened.response(it.softened.level(fresh, volumes) - fresh)
            bend = curvature_error(problem, state, points, weights / weights.sum(), fresh)
        error = errors.sum() + bend
        return (
            _summed(
                state._replace(
                    density=state.density.replace(survey=survey, wells=wells, error=error)
                )
            ),
            errors,
            bend,
        )

    bend = (
        0.0
        if restoring or (it.penalty.strength and it.softened != it.penalty and not must_confirm)
        else None
    )
    if not it.nodes.is_exact:
        gradient, h = influence_at(derivatives, mu)
        wells = it.wells and Minima(it.wells.points, nan_to_inf(h(it.wells.points)))
        state, errors, bend = surveyed(state, Survey.of(it.nodes.mesh, h, at_nodes), wells, bend)

    def is_spent(state: State) -> bool:
        is_large = (
            state.density.error
            > max(state.tol - state.surrogate_gap - state.smoothing_gap, state.tol / 2)
            and state.density.error > state.smoothing_gap
        )
        return is_large and not has_room(state.density, errors) and next_width(state) == it.width

    def is_refuted(state: State) -> bool:
        excusable = abs(state.surrogate.prices.multipliers) @ problem._constraints.tolerance(
            it.at.sizes
        )
        margin = priced_violation(state) / 2 - excusable
        return restoring and _on_the_nodes_at_most(state) + state.density.error < margin

    is_within = state.admissible and state.gap <= max(state.tol, 2 * state.rounding.h_noise) * (
        1 - problem._is_sampled / 2
    )
    if not (must_confirm or is_within or is_refuted(state) or is_spent(state)):
        return state, seen, False
    saw_nan = False
    if h is not None:
        wells, saw_nan = wells_of(problem, state, h, _precision(state))
        state, errors, _ = surveyed(state, state.density.survey, wells, bend)
        saw_nan |= state.density.survey.saw_nan
    rows = np.flatnonzero(mu.weights) if it.nodes.is_exact else slice(None)
    at_atoms = Gradient(it.at.value, it.at.h(state.surrogate.prices)[rows], None)  # pyright: ignore
    support = unchecked(mu.atoms[rows], mu.weights[rows])
    rounding, inconsistency = measure_rounding(
        problem, derivatives, support, at_atoms, state.rounding.h_size
    )
    state = _with_rounding(problem, state, rounding)
    state = state._replace(density=state.density.replace(is_confirmed=True, knows_rounding=True))
    seen = seen._replace(
        saw_nan=saw_nan,
        inconsistency=inconsistency,
        was_thorough=True,
        is_infeasible=is_refuted(state),
    )
    spent = is_spent(state)
    if problem._is_sampled and not restoring:
        state, nan_draw = judged_afresh(problem, state)
        state, seen = _summed(state), seen._replace(nan_draw=nan_draw)
    return state, seen, spent
