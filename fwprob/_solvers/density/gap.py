"""The second half of a step on a density: the quadrature's error, and the status."""

from typing import Any

import numpy as np

from ..._functionals import Gradient, Influence
from ..._measure import unchecked
from ..._numerics.precision import nan_to_inf
from ..._oracles import Minima
from ..._problem import Problem
from ..._status import Status
from ..convergence import Evidence, status
from ..rounding import measure_rounding
from ..state import State
from .on_the_nodes import with_whole_gap
from .refinement import (
    OF_THE_TOLERANCE,
    bound_integrand,
    curvature_error,
    influence_of,
    next_width,
    priced_violation,
)
from .sampling import judged_afresh
from .survey import Survey
from .tolerance import default_tolerance, with_rounding
from .wells import wells_of

_SOLVED, _IDLE_STEPS = 0.1, 2
"""Newton's method stops within the first of the gap's other parts, or after steps with no gain."""
_BEFORE_FRESH_DRAWS = 0.5
"""Of the tolerance. The rest is for sampling error."""


def with_status(problem: Problem, state: State, must_confirm: bool) -> State:
    """From a state `on_the_nodes`. The quadrature is checked once Newton's method is done, and
    everything else that a gap rests on once that gap would end the solve."""
    is_finite = state.density.step is not None and not np.isnan(state.value)
    seen, is_spent = Evidence(is_finite, False, False, 0.0, 0.0, False, False), False
    if is_finite and (must_confirm or _is_solved(problem, state)):
        h = None if state.density.nodes.is_exact else influence_of(problem, state)
        state = state._replace(density=state.density.replace(is_solved=True))
        state = state if h is None else _surveyed(problem, state, h, must_confirm)
        if must_confirm or _would_end(problem, state):
            state, seen = _confirmed(problem, state, h, seen)
            is_spent = _is_spent(state)
            if problem._is_sampled and not state.surrogate.prices.restoring:
                state, nan_draw = judged_afresh(problem, state)
                state, seen = with_whole_gap(state), seen._replace(nan_draw=nan_draw)
    whole = state._replace(surrogate_gap=state.surrogate_gap + state.density.error)
    if not state.density.is_confirmed:  # Only a look at fresh draws can spend the last of them.
        whole = whole._replace(surrogate=whole.surrogate._replace(sample=None))
    seen = Evidence(*map(np.asarray, seen))
    code = status(problem, whole, seen, default_tolerance(problem, state))
    if code == Status.RUNNING and is_spent:
        code = np.int32(Status.MAX_NODES)
    is_broken = code in (Status.NOT_FINITE, Status.NAN_DRAW)
    return state._replace(status=code, gap=np.float64(np.inf if is_broken else state.gap))


def _is_solved(problem: Problem, state: State) -> bool:
    it = state.density
    if it.idle_steps >= _IDLE_STEPS:
        return True
    if it.step.is_restoring:
        return _avoidable_violation(state) < OF_THE_TOLERANCE * priced_violation(state)
    if it.is_narrowing:
        return it.soft_gap <= _SOLVED * it.width
    others = min(max(it.softening_gap, state.smoothing_gap), it.width + state.rounding.h_size)
    enough = max(_SOLVED * max(others, state.tol), state.rounding.h_noise)
    if not (state.feasible and it.soft_gap <= enough):
        return False
    if it.nodes.is_exact:
        return True
    # The density is the response to h, which magnifies whatever Newton's method has left.
    response = it.step.optimum.weights / it.step.optimum.weights.sum()
    error = curvature_error(problem, state, state.atoms, response, it.h)
    return error <= enough + state.rounding.value_noise


def _avoidable_violation(state: State) -> float:
    """While restoring: by how much other weights on the nodes could lower the priced violation."""
    it = state.density
    if it.penalty.cap == np.inf:
        return -it.h.min()
    f, level = bound_integrand(state, it.h, it.nodes.volumes)
    return it.nodes.volumes @ f(it.h) - level


def _surveyed(problem: Problem, state: State, h: Influence, must_confirm: bool) -> State:
    it = state.density
    wells = it.wells and Minima(it.wells.points, nan_to_inf(h(it.wells.points)))
    it = it.replace(survey=Survey.of(it.nodes.mesh, h, it.h), wells=wells, curvature_error=0.0)
    state = _with_errors(state._replace(density=it))
    if it.step.is_restoring or (it.is_narrowing and not must_confirm):
        return state
    points, volumes, fresh = it.survey.fresh_rule(state.density.errors)
    weights = volumes * it.softened.response(it.softened.level(fresh, volumes) - fresh)
    error = curvature_error(problem, state, points, weights / weights.sum(), fresh)
    return with_whole_gap(state._replace(density=state.density.replace(curvature_error=error)))


def _with_errors(state: State) -> State:
    it = state.density
    rules = [(it.h, it.nodes.volumes)]
    if it.penalty.cap < np.inf:
        # One node may hold the whole of a hole, or all the mass. The level is then that node's h,
        # at which no rule sees a kink, and the error shows only at the level of other nodes.
        rules.append(it.survey.at_checks())
    found = (it.survey.errors(bound_integrand(state, *rule)[0], it.wells) for rule in rules)
    errors = max(found, key=np.sum)
    return with_whole_gap(state._replace(density=it.replace(errors=errors)))


def _would_end(problem: Problem, state: State) -> bool:
    reachable = max(state.tol, 2 * state.rounding.h_noise)
    is_within = state.gap <= reachable * _BEFORE_FRESH_DRAWS**problem._is_sampled
    return (state.admissible and is_within) or _is_infeasible(problem, state) or _is_spent(state)


def _is_infeasible(problem: Problem, state: State) -> bool:
    """Whether every density's priced violation is at least half of this one's."""
    it = state.density
    if not it.step.is_restoring:
        return False
    tolerance = problem._constraints.tolerance(it.at.sizes)
    margin = priced_violation(state) / 2 - abs(state.surrogate.prices.multipliers) @ tolerance
    return _avoidable_violation(state) + it.error < margin


def _is_spent(state: State) -> bool:
    """Whether only more nodes could bring the gap within the tolerance, and there may be none."""
    it = state.density
    if it.nodes.is_exact:
        return False
    left = state.tol - state.surrogate_gap - state.smoothing_gap
    is_to_blame = it.error > max(left, state.tol / 2, state.smoothing_gap)
    has_room = it.nodes.spare_cells and np.any(it.errors * it.nodes.mesh.cells.is_divisible > 0)
    return bool(is_to_blame and not has_room and next_width(state) == it.width)


def _confirmed(
    problem: Problem, state: State, h: Influence | None, seen: Evidence
) -> tuple[State, Evidence]:
    """With any wells that the nodes miss, and with the rounding error measured."""
    it, saw_nan = state.density, False
    if h is not None:
        wells, saw_nan = wells_of(problem, state, h)
        state = _with_errors(state._replace(density=it.replace(wells=wells)))
        saw_nan |= it.survey.saw_nan
    rows: Any = np.flatnonzero(state.weights) if h is None else slice(None)
    mu = unchecked(state.atoms[rows], state.weights[rows])
    at_atoms = Gradient(it.at.value, it.at.h(state.surrogate.prices)[rows], mu.atoms[:0])
    derivatives, size = problem._derivatives(state.surrogate), state.rounding.h_size
    rounding, inconsistency = measure_rounding(problem, derivatives, mu, at_atoms, size)
    state = with_rounding(problem, state, rounding)
    state = state._replace(density=state.density.replace(is_confirmed=True, knows_rounding=True))
    seen = seen._replace(saw_nan=saw_nan, inconsistency=inconsistency, was_thorough=True)
    return state, seen._replace(is_infeasible=_is_infeasible(problem, state))
