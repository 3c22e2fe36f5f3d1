"""The densities that a `Density` allows, as weights on the quadrature's nodes."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from .._gap import with_gap
from .._gap.convergence import closeness, has_lower_value, last_gain
from .._gap.convexity import refutes_convexity
from .._gap.tolerance import search_precision
from .._measure import Measure, unchecked
from .._numerics.sequences import branch
from .._numerics.switch import XpScalar
from .._problem import Density, Problem
from .._state import Evidence, Plan, Reading, Scrutiny, State, resized
from .._weights.constrained.feasibility import upheld_status
from .._weights.constrained.master import Point
from .exchange import on_a_shortlist
from .iterate import Fit, Grid, fit_of, nodes_of, own_weights, with_fit, with_grid
from .newton import newton_step
from .nodes import Nodes, listed_nodes
from .on_the_nodes import on_the_nodes
from .penalty import Penalty
from .refinement import next_width
from .tangent import finite_start, is_finite
from .tolerance import default_tolerance

_STARTS = 16
"""Of the search for narrow wells. The nodes have found the wide ones."""
_LESS_GAP = 0.9
"""A step has gained if the gap on the nodes falls to this part of what it was."""
_FAIR_FALL = 0.01
"""Or if J falls by this part of that gap."""


@dataclasses.dataclass(frozen=True)
class Densities(Fit):
    moves_atoms: ClassVar[bool] = False

    @classmethod
    def allowed_by(cls, density: Density) -> Self:
        return cls(Penalty.of(density))

    def outdated(self) -> Self:
        return self.replace(is_outdated=True)

    @property
    def is_settled(self) -> bool:
        return self.is_solved

    def penalty(self, state: State) -> XpScalar:
        return self.softened.integral(own_weights(state), nodes_of(state).volumes)

    def _true_penalty_at(self, state: State) -> XpScalar:
        return self.true_penalty.integral(own_weights(state), nodes_of(state).volumes)

    def value(self, problem: Problem, state: State) -> XpScalar:
        return self.at.value + self._true_penalty_at(state)

    def upheld(self, problem: Problem, state: State) -> XpScalar:
        return upheld_status(problem, state)

    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        rounding = blank.rounding._replace(h_size=problem.start.size_on_atoms)
        state, nodes = resized(blank, 1, _STARTS)._replace(rounding=rounding), nodes_of(blank)
        if (shortlist := Grid.of(state).shortlist) is not None:
            if measure is None and (start := on_a_shortlist(problem, state, shortlist)):
                return start
            nodes = listed_nodes(shortlist.points, problem.domain)
            state = with_grid(state, shortlist=None)
        at = self._start_on(problem, state, nodes, measure)
        # A likelihood may vanish between the nodes.
        while not is_finite(at) and (finer := nodes.evenly_finer()) is not None:
            nodes, at = finer, self._start_on(problem, state, finer, measure)
        state = with_fit(with_grid(state, nodes=nodes), point=at, is_warm=measure is not None)
        return state._replace(atoms=at.atoms, weights=at.weights)

    def _start_on(
        self, problem: Problem, state: State, nodes: Nodes, init: Measure | None
    ) -> Point:
        given = None if init is None else nodes.gathered(init)
        return finite_start(problem, state, nodes, given, self.true_penalty.cap)

    def with_room(self, problem: Problem, state: State, plan: Plan) -> State:
        return state

    def corrected(self, problem: Problem, state: State, plan: Plan) -> State:
        """Move towards the density that best answers h, corrected by J's curvature."""
        if self.is_solved:
            state = with_fit(state, width=next_width(state))
            if fit_of(state).width != self.width or closeness(state) != self.linear.closeness:
                state = _without_past_gains(state)
        if self.is_solved or self.is_outdated:
            state = on_the_nodes(problem, state)
        if (fit := fit_of(state)).linearised is not None:
            before = fit.linearised.soft_gap, fit.value(problem, state)
            state = with_fit(_after_newton_step(problem, state), before_step=before)
        return state._replace(seed=branch(state.seed, 1))

    def refitted(
        self, problem: Problem, state: State, slide: bool, target: XpScalar, iterations: int
    ) -> State:
        """The gap on the nodes is of second order in the error of h."""
        enough, last = max(target**2 / state.rounding.h_size, state.rounding.h_noise), np.inf
        for _ in range(iterations):
            state = on_the_nodes(problem, state)
            if (found := fit_of(state).linearised) is None or not found.soft_gap < last:
                break
            state, last = _after_newton_step(problem, state), found.soft_gap
            if last <= enough:
                break
        return with_fit(state, before_step=None)

    def read(
        self, problem: Problem, state: State, scrutiny: Scrutiny
    ) -> tuple[State, Reading, Evidence]:
        state = _with_step_judged(problem, on_the_nodes(problem, state))
        mu = unchecked(state.atoms, state.weights)
        reading = Reading(
            measure=mu,
            scrutiny=scrutiny,
            precision=search_precision(state.tol, state.rounding),
            default_tol=default_tolerance(state),
            leeway=0.0,
            value_of=lambda J: J.by_weights(mu.atoms, mu.weights)[0],
        )
        is_finite = np.bool_(fit_of(state).linearised is not None)
        seen = Evidence(is_finite=is_finite, has_bound=~state.duals.seeks_feasibility)
        return state, reading, seen

    def searched(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        """`read` has taken the linear step. Any terms since that steps can remove are unsolved."""
        state = state._replace(value=state.value + self._true_penalty_at(state))
        removable = seen.term - seen.lasting if seen.has_bound else 0.0
        is_finite = ~(np.isnan(state.value) | seen.saw_nan)
        return with_fit(state, unsolved=self.unsolved + removable), Evidence(is_finite=is_finite)

    def assessed(self, problem: Problem, state: State, scrutiny: Scrutiny) -> State:
        if scrutiny.confirm_within == np.inf and Grid.of(state).is_confirmed:
            return state
        state = with_gap(problem, state, scrutiny)
        # Between surveys, Newton's progress would be hidden by the parts that it cannot lower.
        return state._replace(last_gain=last_gain(state, fit_of(state).unsolved, True))

    def with_gap_of(self, state: State, again: State) -> State:
        return again

    def is_better(self, state: State, best: State) -> XpScalar:
        """Values compare only on the same nodes, and gaps only once those have been checked."""
        new, old = Grid.of(state), Grid.of(best)
        is_alike = new.nodes.is_exact or (new.nodes is old.nodes and old.survey is None)
        if is_alike or not state.yardstick.is_repeatable:
            return has_lower_value(state, best)
        if new.survey is not None and old.survey is not None:
            return state.gap <= best.gap
        return old.survey is None or state.value < best.value - old.error

    def is_seen_nonconvex(self, problem: Problem, state: State) -> XpScalar:
        """The nodes are too many for a cheap look, and any measure can refute convexity."""
        return self.saw_concavity or refutes_convexity(problem, state, problem.start.measure)


def _without_past_gains(state: State) -> State:
    """Values from another width or another stand-in are no marks to beat."""
    gain = state.last_gain._replace(
        gap=np.inf, value=np.inf, violation=np.inf, steps_since=np.int32(0)
    )
    return with_fit(state._replace(last_gain=gain), idle_steps=0)


def _after_newton_step(problem: Problem, state: State) -> State:
    at, is_concave = newton_step(problem, state)
    state = with_fit(state, point=at, saw_concavity=fit_of(state).saw_concavity or is_concave)
    return state._replace(weights=at.weights)


def _with_step_judged(problem: Problem, state: State) -> State:
    """With the last Newton step counted as idle, unless it has gained."""
    if (fit := fit_of(state)).before_step is None or fit.linearised is None:
        return state
    gap, value = fit.before_step
    has_fallen = fit.value(problem, state) < value - _FAIR_FALL * gap - state.rounding.value_noise
    has_gained = has_fallen or fit.linearised.soft_gap < _LESS_GAP * gap
    return with_fit(state, before_step=None, idle_steps=0 if has_gained else fit.idle_steps + 1)
