"""Bounding a state's h over the whole domain, and holding a solve to that bound."""

import numpy as np

from .._gap.confirmation import enclosable
from .._inputs import real_dtype
from .._numerics.settings import solver_settings
from .._numerics.switch import put
from .._oracles import Minima
from .._problem import Feature, Problem, require_compatible
from .._problem.horizon import NEEDS_FINITE_ENDS
from .._proof import Proof, prove_minimum
from .._state import State
from .._status import Status
from .._weights.constrained.feasibility import measured, with_feasibility
from .review import Review

_MOST_BOXES = 2_000_000
"""In one proof of a solve: some minutes' work, and enough for a mixture in three dimensions."""
_ABOVE_ROUNDING = 100
"""Rounding errors of h. No enclosure could be narrower than a few of them."""
_LEAST_TOLERANCE = 1e-200
"""Where h is exactly zero, a proof must still be able to end."""


def require_provable(problem: Problem) -> None:
    require_compatible({*problem.features, Feature.PROOF})
    if problem.over is not None and problem.over.listed() is None:
        raise ValueError("A proof cannot bound a WorstCase over a continuum. Give it Points.")
    if real_dtype() != np.float64:
        raise ValueError("A proof needs float64. Leave dtype out.")
    if problem.horizon is not None:
        raise ValueError(NEEDS_FINITE_ENDS.format("prove", "it bounds h on finitely many boxes"))
    if problem.domain.boxes() is None:
        raise ValueError(
            "A proof needs a Box, Periodic, Points or a Product or Union of them. A bound over a "
            "Box that holds the domain is valid for it too."
        )


def reachable(state: State, tolerance: float) -> float:
    return float(max(tolerance, _ABOVE_ROUNDING * state.rounding.h_noise, _LEAST_TOLERANCE))


@solver_settings()
def proof_at(
    problem: Problem, state: State, tolerance: float, max_boxes: int, refuted_below: float = -np.inf
) -> Proof:
    h, boxes = enclosable(problem, state), problem.domain.boxes()
    assert boxes is not None
    searched = Proof(-np.inf, -float(state.depth), state.minima.points[0])  # pyright: ignore
    return prove_minimum(h, boxes, searched, reachable(state, tolerance), max_boxes, refuted_below)


class Proving(Review):
    def __init__(self, problem: Problem):
        require_provable(problem)
        self._problem = problem

    def begin(self, state: State) -> None:
        """Name a primitive that cannot be enclosed now, rather than after the solve."""
        if state.depth < np.inf:
            proof_at(self._problem, state, np.inf, max_boxes=2)

    @solver_settings()
    def vetted(self, state: State) -> State:
        return _held_to_proof(self._problem, state)


def _held_to_proof(problem: Problem, state: State) -> State:
    """A verdict that rests on the search stands only if it can be proved.

    A well that the proof finds becomes the lowest minimum, so the next step puts mass there.
    """
    if state.status not in (Status.CONVERGED, Status.INFEASIBLE, Status.UNCONFIRMED):
        return state
    if not state.feasible:
        slackness = with_feasibility(problem, state, measured(problem, state, state.support))[1]
        deepest = state.weight_set.deepest(state, slackness.conflict) - state.rounding.h_noise
        found = proof_at(problem, state, deepest, _MOST_BOXES, refuted_below=-float(deepest))
        return _judged(state, found, deepest, Status.INFEASIBLE)
    linear = state.depth + state.weight_set.term(state, state.depth)
    rest, noise = state.gap - linear, state.rounding.h_noise  # From smoothing and constraints.
    deepest = state.weight_set.deepest(state, state.tol - rest) - noise
    found = proof_at(problem, state, state.tol, _MOST_BOXES, refuted_below=-float(deepest))
    state = state._replace(
        gap=state.gap + state.gap_beyond(-found.lowest),
        depth=-found.lowest,
        gap_bound=state.gap + state.gap_beyond(noise - found.bound),
    )
    if found.bound >= -deepest:  # It is then within tol, but for the rounding of that sum.
        state = state._replace(gap_bound=min(state.gap_bound, state.tol))
    return _judged(state, found, deepest, Status.CONVERGED)


def _judged(state: State, found: Proof, deepest: float, if_proved: Status) -> State:
    if found.bound >= -deepest:
        return state._replace(status=np.int32(if_proved))
    if found.lowest >= -deepest:
        return state._replace(status=np.int32(Status.UNPROVED))
    minima = Minima(
        put(state.minima.points, 0, found.point), put(state.minima.values, 0, found.lowest)
    )
    return state._replace(minima=minima, depth=-found.lowest, status=np.int32(Status.RUNNING))
