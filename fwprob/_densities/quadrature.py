"""The domain as the nodes of a quadrature, whose error is a term of the gap."""

import dataclasses
from typing import Self

import numpy as np

from .._functionals import Gradient, Influence
from .._gap.convergence import reachable
from .._gap.gap import whole_gap
from .._gap.rounding import measure_rounding
from .._measure import unchecked
from .._numerics.precision import nan_to_inf
from .._oracles import Minima
from .._problem import Density, Problem
from .._state import Evidence, Plan, Reading, State, status_if
from .._status import Status
from .exchange import exchanged, judged
from .iterate import Grid, fit_of, nodes_of, with_fit, with_grid
from .nodes import first_nodes
from .refinement import (
    OF_THE_TOLERANCE,
    bound_integrand,
    curvature_error,
    influence_of,
    next_width,
    refined,
    weighted_violation,
)
from .shortlist import Shortlist
from .survey import CellErrors, Survey
from .tolerance import with_rounding
from .wells import wells_of

_SOLVED = 0.1
"""Newton's method stops within this part of the gap's other terms."""
_IDLE_STEPS = 2
"""It also stops after this many steps with no gain."""
_BEFORE_FRESH_DRAWS = 0.5
"""Fresh draws wait until the gap is this part of the tolerance. The rest is for their error."""


@dataclasses.dataclass(frozen=True)
class Quadrature(Grid):
    @classmethod
    def first(cls, problem: Problem, density: Density) -> Self:
        if (shortlist := Shortlist.first(problem)) is not None:
            return cls(shortlist.nodes(problem), shortlist)
        return cls(first_nodes(problem, density.nodes))

    @property
    def closeness(self) -> float:
        return self.nodes.mesh.size + (0 if self.shortlist is None else self.shortlist.exchanges)

    def before_step(self, problem: Problem, state: State, plan: Plan) -> State:
        if not state.weight_set.is_settled:
            return state
        if self.shortlist is not None:
            return exchanged(problem, state, self.shortlist)
        return refined(problem, state)

    def after_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        """The nodes are surveyed once Newton's method is done. Everything else that a gap rests on
        is checked once that gap would end the solve."""
        must_confirm = reading.scrutiny.confirm_within == np.inf
        found = Evidence(is_thorough=np.False_)
        if seen.is_finite and self.shortlist is not None:
            state = judged(state, self.shortlist)
        if seen.is_finite and (must_confirm or _is_solved(problem, state, seen)):
            h = None if self.nodes.is_exact else influence_of(state)
            state = with_fit(state, is_solved=True)
            state = state if h is None else _surveyed(problem, state, h, must_confirm)
            if must_confirm or _would_end(problem, state, seen):
                state, found = _confirmed(problem, state, h, seen)
        error = Grid.of(state).term
        return state, found._replace(term=error, lasting=error)


def _is_solved(problem: Problem, state: State, seen: Evidence) -> bool:
    """Whether Newton's method is done with these nodes and this width."""
    fit, rounding = fit_of(state), state.rounding
    if fit.idle_steps >= _IDLE_STEPS:
        return True
    if state.duals.seeks_feasibility:
        return _avoidable_violation(state) < OF_THE_TOLERANCE * weighted_violation(state)
    if fit.is_narrowing:
        return fit.unsolved <= _SOLVED * fit.width
    others = min(max(fit.linear.softening_gap, seen.lasting), fit.width + rounding.h_size)
    enough = max(_SOLVED * max(others, state.tol), rounding.h_noise)
    if not (state.feasible and fit.unsolved <= enough):
        return False
    if nodes_of(state).is_exact:
        return True
    # The density is the response to h, which magnifies whatever Newton's method has left.
    response = fit.linear.step.optimum.weights
    error = curvature_error(problem, state, state.atoms, response / response.sum(), fit.linear.h)
    return error <= enough + rounding.value_noise


def _avoidable_violation(state: State) -> float:
    """By how much other weights on the nodes could lower the weighted violation."""
    fit, volumes = fit_of(state), nodes_of(state).volumes
    if fit.true_penalty.cap == np.inf:
        return -fit.linear.h.min()
    f, level = bound_integrand(state, fit.linear.h, volumes)
    return float(volumes @ f(fit.linear.h) - level)


def _surveyed(problem: Problem, state: State, h: Influence, must_confirm: bool) -> State:
    fit, grid = fit_of(state), Grid.of(state)
    wells = grid.wells and Minima(grid.wells.points, nan_to_inf(h(grid.wells.points)))
    survey = Survey.of(grid.nodes.mesh, h, fit.linear.h)
    errors = _errors(state, survey, wells)
    state = with_grid(state, survey=survey, wells=wells, errors=errors, curvature_error=0.0)
    if state.duals.seeks_feasibility or (fit.is_narrowing and not must_confirm):
        return state
    points, fresh, volumes = survey.fresh_rule(errors)
    weights = fit.softened.best_weights(fresh, volumes)
    error = curvature_error(problem, state, points, weights / weights.sum(), fresh)
    return with_grid(state, curvature_error=error)


def _errors(state: State, survey: Survey, wells: Minima | None) -> CellErrors:
    fit = fit_of(state)
    rules = [(fit.linear.h, nodes_of(state).volumes)]
    if fit.true_penalty.cap < np.inf:
        # One node may hold the whole of a hole, or all the mass. The level is then that node's h,
        # at which no rule sees a kink, and the error shows only at the level of other nodes.
        rules.append(survey.at_checks())
    integrands = (bound_integrand(state, h, volumes)[0] for h, volumes in rules)
    return max((survey.errors(f, wells) for f in integrands), key=np.sum)


def _would_end(problem: Problem, state: State, seen: Evidence) -> bool:
    share = 1 if state.yardstick.is_repeatable else _BEFORE_FRESH_DRAWS
    is_within = whole_gap(state, seen) + Grid.of(state).term <= share * reachable(state)
    is_optimal = state.admissible and is_within
    return is_optimal or _is_infeasible(problem, state) or _is_spent(state, seen)


def _is_infeasible(problem: Problem, state: State) -> bool:
    """Whether every density's weighted violation is at least half of this one's."""
    if not state.duals.seeks_feasibility:
        return False
    tolerance = problem.constraints.tolerance(fit_of(state).at.sizes)
    margin = weighted_violation(state) / 2 - abs(state.duals.multipliers) @ tolerance
    return bool(_avoidable_violation(state) + Grid.of(state).error < margin)


def _is_spent(state: State, seen: Evidence) -> bool:
    """Whether only more nodes could bring the gap within the tolerance, and there may be none."""
    grid, nodes = Grid.of(state), nodes_of(state)
    if nodes.is_exact:
        return False
    is_to_blame = grid.error > max(state.tol - state.depth - seen.term, state.tol / 2, seen.lasting)
    has_room = nodes.spare_cells and np.any(grid.errors * nodes.mesh.cells.is_divisible > 0)
    return bool(is_to_blame and not has_room and next_width(state) == fit_of(state).width)


def _confirmed(
    problem: Problem, state: State, h: Influence | None, seen: Evidence
) -> tuple[State, Evidence]:
    """With any wells that the nodes miss, and with the rounding error measured."""
    fit, survey, saw_nan = fit_of(state), Grid.of(state).survey, False
    if h is not None and survey is not None:
        wells, saw_nan = wells_of(problem, state, h)
        state = with_grid(state, wells=wells, errors=_errors(state, survey, wells))
        saw_nan |= survey.saw_nan
    rows = np.flatnonzero(state.weights) if h is None else slice(None)
    mu = unchecked(state.atoms[rows], state.weights[rows])
    at_atoms = Gradient(fit.at.value, fit.at.h(state.duals)[rows], mu.atoms[:0])
    derivatives, size = fit.linear.posed.lagrangian, state.rounding.h_size
    rounding, inconsistency = measure_rounding(
        problem, derivatives, mu, at_atoms, size, is_balanced=not problem.constraints
    )
    state = with_rounding(problem, state, rounding)
    state = with_fit(with_grid(state, is_confirmed=True), knows_rounding=True)
    return state, Evidence(
        inconsistency=inconsistency,
        saw_nan=np.bool_(saw_nan),
        is_infeasible=np.bool_(_is_infeasible(problem, state)),
        limit=status_if(_is_spent(state, seen), Status.MAX_NODES),
    )
