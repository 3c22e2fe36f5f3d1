"""A `WorstCase` as the greatest of a few cases, to which a search over θ adds the worst."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._domains import Domain
from .._functionals import Atoms, Functional, Gradient, Influence, Weights
from .._functionals.worst_case import gradients_by_case, influence_on_cases, least_values, mixed
from .._gap.confirmation import can_vouch, effort_for, may_hide_a_set, with_hidden_point
from .._gap.convergence import allowance
from .._measure import Measure, trimmed
from .._numerics.distances import squared_distances
from .._numerics.lifting import pytree
from .._numerics.precision import eps, finite_or_zero, nan_to_inf
from .._numerics.sequences import branch
from .._numerics.shepard import Interpolant
from .._numerics.switch import XpScalar, native, padded, select, xp
from .._oracles import Landmarks, Minima, Multistart, search
from .._problem import Problem
from .._state import Approximation, Evidence, Reading, StandIn, State, live_slots, stand_in
from .._weights.constrained.wells import wells_of
from .._weights.correction.merge import absorbed

_TRACE = 0.45
"""A power of the rounding error. An interior method leaves so small a share to cases not in use."""
_NEW_SHARE = 4
"""One slot in this many may take a new case at each step."""

Points = Float[Array, "cases k"]


def in_use(state: State) -> Bool[Array, " cases"]:
    return state.duals.shares > eps() ** _TRACE


class _Following(NamedTuple):
    """The cases of the next step, among which the worst that were found have no share yet."""

    points: Points
    shares: Float[Array, " cases"]


@pytree
@dataclasses.dataclass(frozen=True)
class Cases(Approximation):
    points: Points
    """Spare rows repeat the first. Their shares are in the state's duals."""
    least: Float[Array, " cases"]
    """What a regret subtracts in each."""
    following: _Following
    interpolant: Interpolant | None = None
    """Of the least J in any case, for a regret."""

    @classmethod
    def first(cls, problem: Problem) -> "Cases":
        points = native(getattr(problem.functional, "rows"))  # noqa: B009
        return cls(points, xp.zeros(len(points)), _Following(points, xp.zeros(len(points))))

    def restated(self, problem: Problem, posed: StandIn) -> StandIn:
        def by_case(J: Functional, atoms: Atoms, weights: Weights) -> Gradient:
            at = gradients_by_case(J, self.points, atoms, weights)
            return at._replace(value=at.value - self.least)

        shares = posed.duals.of_cases
        return posed._replace(
            functional=mixed(posed.functional, self.points, shares),
            by_case=by_case,
            live_cases=live_slots(self.points, 0 * shares),
            offset=-(shares @ self.least),
        )

    def at(self, state: State, points: Points, shares: Float[Array, " cases"]) -> State:
        least, following = least_values(self.interpolant, points)[0], _Following(points, shares)
        state = state._replace(duals=state.duals._replace(shares=shares))
        return self.changed(state, points=points, least=least, following=following)

    def with_room(self, state: State) -> State:
        """Twice the slots, if the adversary uses over half of them."""
        if state.steps == 0 or 2 * in_use(state).sum() <= len(self.points):
            return state
        size = 2 * len(self.points)
        return self.at(state, padded(self.points, size), padded(state.duals.shares, size, 0))

    def adversary(self, state: State) -> Measure:
        """With every share that the gap was found for. To drop a trace can add more than tol."""
        return trimmed(self.points, state.duals.of_cases)

    def influence(self, problem: Problem, state: State, mu: Measure, level: XpScalar) -> Influence:
        """θ ↦ `level` less J, or less the regret."""
        J = stand_in(problem, state, unbiased=True).functional
        return influence_on_cases(J, _over(problem), mu.atoms, mu.weights, level, self.interpolant)

    def before_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        """J is its value at the worst case. The term is how far that is above the adversary's."""
        over, level = _over(problem), finite_or_zero(state.value)
        h = self.influence(problem, state, reading.measure, level)
        within = xp.fmax(allowance(state, seen.lasting), reading.scrutiny.confirm_within)
        order, count = (
            xp.argsort(-state.duals.shares, stable=True),
            xp.maximum(in_use(state).sum(), 1),
        )
        size = state.rounding.h_size
        findings = search(
            Multistart(),
            None,
            h,
            over,
            Landmarks(self.points[order], count, self.points, None, size, False, False),
            branch(state.seed, 3),
            turn=state.steps,
            precision=reading.precision,
            confirm_within=within,
            effort=effort_for(h, over.dim, state.tol, state.tol),
        )
        lowest, may_hide = findings.minima.values[0], may_hide_a_set(problem)
        is_wanted = may_hide and lowest >= -within
        findings, _ = with_hidden_point(
            findings, lambda: h, over, lowest - state.tol, is_wanted=is_wanted, is_likely=may_hide
        )
        held = nan_to_inf(h(self.points))
        value = level - xp.minimum(findings.minima.values[0], held.min())
        is_last = ~(value - level > state.tol)
        following = self._with_worst(state, findings.minima, held, reading.precision, is_last)
        return self.noted(state._replace(value=value), following=following), Evidence(
            term=xp.fmin(value - level, np.inf),
            saw_nan=findings.saw_nan,
            is_confirmed=can_vouch(findings.search),
        )

    def _with_worst(
        self,
        state: State,
        worst: Minima,
        held: Float[Array, " cases"],
        precision: XpScalar,
        is_last: XpScalar,
    ) -> _Following:
        (points, found), cases, shares = worst, self.points, state.duals.shares
        # The slots that are spare go first, and then those of the mildest cases with no share.
        mildness = xp.where(live_slots(cases, 0 * shares), held, np.inf)
        # Those with a trace give way only while the gap is too large for this to be the last step.
        stays = xp.where(is_last, shares > 0, in_use(state))
        order = xp.lexsort((mildness, -shares * stays))
        cases, shares = cases[order], shares[order]
        is_new = (squared_distances(points, cases).min(axis=1) > 0) & (found < -precision)
        room = xp.minimum(len(cases) // _NEW_SHARE, len(cases) - xp.maximum(stays.sum(), 1))
        replaced = xp.arange(len(cases))[::-1] < xp.minimum(is_new.sum(), room)
        incoming = padded(points[xp.argsort(~is_new, stable=True)], len(cases))[::-1]
        cases = select(replaced, incoming, select(mildness[order] < np.inf, cases, cases[:1]))
        shares = xp.where(replaced, 0, shares)
        return _Following(cases, shares / (shares.sum() + ~shares.any()))

    def after_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        return self.at(state, *self.following), Evidence()

    def tidying(self, problem: Problem) -> Callable[[State], State]:
        def with_twins_merged(state: State) -> State:
            """One case for each peak of J. On the way the adversary has several around each."""
            own, over = Cases.of(state), _over(problem)
            h = own.influence(problem, state, state.support, state.value)
            shares = state.duals.shares * in_use(state)
            shares /= shares.sum()
            hosts = wells_of(h, over, own.points, shares, state.rounding.value_noise).hosts
            return own.at(state, *absorbed(over, own.points, shares, hosts))

        return with_twins_merged


@pytree
@dataclasses.dataclass(frozen=True)
class OneCase(Approximation):
    """The ordinary problem that a single θ poses."""

    point: Float[Array, " k"]

    def restated(self, problem: Problem, posed: StandIn) -> StandIn:
        return posed._replace(functional=mixed(posed.functional, self.point[None], xp.ones(1)))


def _over(problem: Problem) -> Domain:
    assert problem.over is not None
    return problem.over
