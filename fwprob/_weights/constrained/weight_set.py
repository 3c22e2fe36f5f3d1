"""The probability measures that meet some constraints, or that are judged by their worst case."""

import dataclasses
import functools

import numpy as np

from ..._functionals import Atoms, Gradient
from ..._gap import AtomicWeights, Standing
from ..._gap.confirmation import is_level
from ..._gap.scale import Neighbourhood, Scale
from ..._measure import Measure
from ..._numerics.lifting import pytree
from ..._numerics.precision import finite_or_zero
from ..._numerics.switch import XpScalar, xp
from ..._problem import Problem, Refusal
from ..._state import Plan, Reweighted, State, holding, stand_in
from ..insertion import wanted_minima
from .feasibility import measured, upheld_status, with_feasibility, with_first_duals
from .master import Point
from .step import candidates_with, constrained_step

_FLAT = 1e-3
"""A tolerance above this part of the size of h comes from rounding, or from an h that vanishes."""
_SHORTEST_WAY = 1e-7
"""Of the way from an atom to a point of the domain. The allowed mass may lie that near."""


@pytree
@dataclasses.dataclass(frozen=True)
class ConstrainedWeights(AtomicWeights):
    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        state = AtomicWeights.started(self, problem, blank, measure, plan)
        return with_first_duals(problem, state) if problem.constraints else state

    def corrected(self, problem: Problem, state: State, plan: Plan) -> State:
        # A twin is no waste here: it may be all that can move an atom without breaking a row.
        wanted = wanted_minima(problem, state, plan._replace(slides=False))
        return self._stepped(problem, state, wanted, plan.slides, plan.prunes)

    def refitted(
        self, problem: Problem, state: State, slide: bool, target: XpScalar, iterations: int
    ) -> State:
        exact = state._replace(tol=target, gap=0 * state.gap)
        exact = self._stepped(problem, exact, state.atoms[:1], slide, prune=False)
        return exact._replace(tol=state.tol, gap=state.gap, last_gain=state.last_gain)

    def reweighted(self, problem: Problem, state: State, measure: Measure) -> Measure:
        held = holding(state, measure, prune=False)
        held = held._replace(weights=held.weights * state.weights.sum())
        return Reweighted.of(self._stepped(problem, held, measure.atoms, False, prune=True))

    def _stepped(
        self, problem: Problem, state: State, incoming: Atoms, slide: bool, prune: bool
    ) -> State:
        candidates = candidates_with(problem, state, incoming)
        return constrained_step(problem, state, candidates, slide, prune)

    def accepted(self, state: State, measure: Measure, plan: Plan) -> State:
        raise Refusal(
            "Under constraints or a WorstCase, update must return what self.reweight(problem, "
            "state, measure) returns, since that finds the multipliers too. Call it last."
        )

    def standing(
        self, problem: Problem, state: State, mu: Measure, at_atoms: Gradient
    ) -> tuple[State, Standing]:
        return self._standing(problem, state, measured(problem, state, mu))

    def _standing(self, problem: Problem, state: State, at: Point) -> tuple[State, Standing]:
        (state, slackness), duals = with_feasibility(problem, state, at), state.duals
        conflict = self.deepest(state, slackness.conflict)
        return state, Standing(
            value=at.mean(duals),
            slackness=slackness.term + self.term(state, 0.0),
            has_bound=~duals.seeks_feasibility,
            conflict=xp.where(duals.seeks_feasibility, conflict, -np.inf),
            size_of_h=functools.partial(_size_of_gains, problem, state, at),
            is_balanced=not problem.constraints,
            pins_atoms=True,
            centre=None if problem.constraints.g is None else at.atoms[at.weights.argmax()],
        )

    def is_flat(self, problem: Problem, state: State, mu: Measure) -> XpScalar:
        """In the feasibility phase the constraints decide, and otherwise the objective does."""
        multipliers, seeks = state.duals.multipliers, state.duals.seeks_feasibility
        deciding = stand_in(problem, state).with_multipliers(multipliers * seeks)
        is_flat = is_level(problem, deciding, mu) & (problem.start.is_flat | seeks)
        if problem.constraints.g is None:
            return is_flat
        is_unseen = problem.constraints.are_unseen(mu.atoms) & (multipliers != 0)
        return is_flat | (seeks & is_unseen.any())

    def admits_lone_atoms(self, state: State) -> XpScalar:
        """A lone atom says little of a constrained problem, unless h has no size of its own."""
        has_no_size = state.tol > _FLAT * state.rounding.h_size
        return len(state.duals.shares) == 1 and state.feasible & has_no_size

    def upheld(self, problem: Problem, state: State) -> XpScalar:
        return upheld_status(problem, state)


def _size_of_gains(problem: Problem, state: State, at: Point, near: Neighbourhood) -> Scale:
    """How much J can change, to first order.

    The Lagrangian's h would not do. Far from a measure of given moments it is vast, and in a game
    it may vanish everywhere.
    """
    domain, count = problem.domain, len(near.points)
    constraints = stand_in(problem, state).constraints
    centre, ways = at.atoms[at.weights.argmax()], np.geomspace(1, _SHORTEST_WAY, count)[:, None]
    nearer = domain.retract(centre + ways * domain.displacement(centre, near.points))
    points = xp.concatenate([near.reference, near.points, nearer, at.atoms])
    room = constraints.room(points, constraints.units(at.sizes))
    gains = room * finite_or_zero(near.h.with_slope(points)[0]) / 2
    scale = near.scale(gains.max(), gains[count:].max(), gains[count : 2 * count])
    on_support = finite_or_zero(abs(at.cases.columns)) @ at.weights @ state.duals.of_cases
    typical_room = xp.sort(room[count : 2 * count])[count // 2]
    return scale._replace(h_size=xp.maximum(on_support, scale.h_size), room=typical_room)
