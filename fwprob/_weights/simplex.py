"""Any probability measure."""

import dataclasses
from typing import ClassVar

from .._gap import AtomicWeights
from .._measure import Measure
from .._numerics.lifting import pytree
from .._numerics.switch import XpScalar
from .._problem import Problem
from .._state import Plan, State, holding
from .correction import polish, reweight, slide_and_merge, subproblem_for
from .insertion import prunes, with_new_atoms


@pytree
@dataclasses.dataclass(frozen=True)
class SimplexWeights(AtomicWeights):
    allows_every_law: ClassVar[bool] = True

    def corrected(self, problem: Problem, state: State, plan: Plan) -> State:
        mu = with_new_atoms(problem, state, plan)
        optimised = slide_and_merge if plan.slides else reweight
        mu = optimised(subproblem_for(problem, state, mu), state, mu)
        return holding(state, mu, prunes(state, mu, plan))

    def refitted(
        self, problem: Problem, state: State, slide: bool, target: XpScalar, iterations: int
    ) -> State:
        sub = subproblem_for(problem, state, mu := state.support)
        mu = polish(sub, mu, slide, problem.traits.may_jump, target, iterations)
        return holding(state, mu, prune=False)

    def reweighted(self, problem: Problem, state: State, measure: Measure) -> Measure:
        return reweight(subproblem_for(problem, state, measure), state, measure)

    def accepted(self, state: State, measure: Measure, plan: Plan) -> State:
        return holding(state, measure, plan.prunes)
