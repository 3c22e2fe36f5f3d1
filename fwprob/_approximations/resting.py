"""The trace of weight that each of several measures has at its resting point.

An objective receives every atom as part of every measure, and a weight cannot be exactly zero. That
trace is negligible unless J is vast at the resting point, which is what is checked here.
"""

import dataclasses

from .._domains.spaces import Labelled
from .._domains.views import foreign_share
from .._numerics.lifting import pytree
from .._numerics.precision import nan_to_inf
from .._problem import Problem
from .._state import Approximation, Evidence, Reading, State, stand_in


@pytree
@dataclasses.dataclass(frozen=True)
class RestingWeight(Approximation):
    def before_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        domain, mu = problem.domain, reading.measure
        assert isinstance(domain, Labelled)
        h = stand_in(problem, state).curved_part.influence(mu.atoms, mu.weights)[1]
        error = foreign_share() * nan_to_inf(abs(h.with_slope(domain.resting_atoms)[0])).sum()
        return state, Evidence(term=error, lasting=error)
