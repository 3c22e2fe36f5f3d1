"""A solver bound to a problem. A step is an update of the measure, and then a search."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._measure import Measure
from .._numerics.sequences import Seed, branch
from .._numerics.settings import solver_settings
from .._numerics.switch import XpScalar
from .._problem import Problem
from .._state import Approximation, Plan, Reweighted, Scrutiny, State
from .features import with_features


@dataclasses.dataclass(frozen=True)
class Recursion:
    problem: Problem
    plan: Plan
    update: Callable[[Problem, State, Plan], Measure]

    def on(self, problem: Problem) -> "Recursion":
        return dataclasses.replace(self, problem=problem)

    def planning(self, **changes: object) -> "Recursion":
        return dataclasses.replace(self, plan=self.plan._replace(**changes))

    @solver_settings()
    def start(self, init: Measure | None, seed: Seed, case: Approximation | None = None) -> State:
        """At `init`, or at the default start. It has not been searched."""
        problem, plan = self.problem, self.plan
        init = None if init is None else problem.admit("init", init)
        blank = with_features(problem, plan, init, seed, case)
        if init is None and plan.own_start is not None:
            init = plan.own_start(problem, branch(seed, -3))
        state = blank.weight_set.started(problem, blank, init, plan)
        return state._replace(memory=plan.first_memory(problem, state.atoms, state.weights))

    def first(self, init: Measure | None, seed: Seed) -> State:
        return self.assessed(self.start(init, seed))

    def with_room(self, state: State) -> State:
        """It changes shapes, unless the solver has `max_atoms`."""
        if self.plan.max_atoms is not None:
            return state
        for i in range(len(state.approximations)):
            state = state.approximations[i].with_room(state)
        return state.weight_set.with_room(self.problem, state, self.plan)

    def updated(self, state: State) -> State:
        if self.plan.finds_mass:
            return self._updated(state)
        return state.weight_set.by_its_law(self.problem, state, self._updated)

    def _updated(self, state: State) -> State:
        measure = self.update(self.problem, state, self.plan)
        if isinstance(measure, Reweighted):
            return measure.state._replace(steps=state.steps)
        return state.weight_set.accepted(state, measure, self.plan)

    def moved(self, state: State) -> State:
        """The measure and the stand-in one step on. The result has not been searched."""
        parts = range(len(state.approximations))
        for i in parts:
            state = state.approximations[i].before_step(self.problem, state, self.plan)
        state = self.updated(state)._replace(steps=state.steps + 1)
        for i in parts:
            state = state.approximations[i].after_step(self.problem, state, self.plan)
        return state

    @solver_settings()
    def assessed(
        self,
        state: State,
        confirm_within: XpScalar = -np.inf,
        has_many_wells: bool = False,
        after_step: XpScalar = False,
        has_stalled: XpScalar = False,
    ) -> State:
        """With its gap and its status."""
        may_move = after_step & (self.plan.slides and self.plan.prunes)
        scrutiny = Scrutiny(
            self.plan, confirm_within, -np.inf, has_many_wells, may_move, has_stalled
        )
        return state.weight_set.assessed(self.problem, state, scrutiny)

    @solver_settings()
    def step(self, state: State) -> State:
        return self.assessed(self.moved(state), after_step=True)
