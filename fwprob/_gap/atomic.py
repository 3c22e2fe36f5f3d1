"""What the weight sets on free atoms share: their linear step is a search for the minima of h."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._functionals import Derivatives, Gradient, Influence
from .._functionals.shortcuts import Searched, for_a_search
from .._measure import Measure, unchecked
from .._numerics.precision import is_double
from .._numerics.sequences import branch
from .._numerics.switch import XpScalar, cond, native, needed, xp
from .._oracles import Landmarks, misses_wells, proposals, search
from .._problem import Problem
from .._state import Evidence, Plan, Reading, Scrutiny, State, WeightSet, stand_in
from .capacity import in_first_slots, with_room_for_atoms
from .confirmation import can_vouch, confirmed, effort_for, is_level
from .convergence import allowance, has_lower_value, is_stalling, last_gain
from .convexity import refutes_convexity
from .retries import with_trusted_gap
from .rounding import is_beyond_rounding, kernel_rounding, least_rounding, measure_rounding
from .scale import Scale, Sizer, scale_of, size_from_h
from .tolerance import default_tolerance, search_precision


class Standing(NamedTuple):
    """How a measure stands in its weight set. The defaults are those of the simplex."""

    value: XpScalar
    slackness: XpScalar = 0.0
    """Its term of the gap, which is negative if value has been bought by breaking a bound."""
    has_bound: XpScalar = np.True_
    conflict: XpScalar = -np.inf
    """No measure is allowed, unless h is somewhere lower than minus this."""
    size_of_h: Sizer = size_from_h
    is_balanced: bool = True
    """Whether h is about zero on the atoms, even before the weights are optimal."""
    pins_atoms: bool = False
    """Whether atoms are slow to slide, so that a search must put each exactly in its place."""
    centre: Float[Array, " d"] | None = None
    """A point near which the mass may be confined to a very small part of the domain."""


@dataclasses.dataclass(frozen=True)
class AtomicReading(Reading):
    derivatives: Derivatives
    at_atoms: Gradient
    h: Influence
    standing: Standing
    near: Scale
    hidden_error: XpScalar
    """Of rounding, inside the kernel."""


class AtomicWeights(WeightSet):
    def standing(
        self, problem: Problem, state: State, mu: Measure, at_atoms: Gradient
    ) -> tuple[State, Standing]:
        return state, Standing(at_atoms.value)

    def is_flat(self, problem: Problem, state: State, mu: Measure) -> XpScalar:
        """Whether what decides the verdict was constant wherever it has been seen."""
        # At an exact fit h vanishes too, but not at the start.
        objective = stand_in(problem, state).objective
        return cond(
            problem.start.is_flat, lambda: is_level(problem, objective, mu), lambda: np.False_
        )

    def admits_lone_atoms(self, state: State) -> XpScalar:
        """Whether a measure on one atom is worth comparing with the state's."""
        return self.allows_every_law

    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        return in_first_slots(problem, blank, measure or problem.start.measure, plan)

    def with_room(self, problem: Problem, state: State, plan: Plan) -> State:
        return with_room_for_atoms(problem, state, plan)

    def read(
        self, problem: Problem, state: State, scrutiny: Scrutiny
    ) -> tuple[State, AtomicReading, Evidence]:
        rows, may_stall = needed(state.weights > 0), not scrutiny.plan.adds_one_atom
        mu = unchecked(state.atoms[rows], state.weights[rows])
        derivatives = stand_in(problem, state).lagrangian
        at_atoms, h = derivatives.influence(mu.atoms, mu.weights)
        state, standing = self.standing(problem, state, mu, at_atoms)
        state = state._replace(value=standing.value)

        is_wary = may_stall & ~is_stalling(state)
        near = scale_of(problem, state, mu, (at_atoms, h), standing.size_of_h, is_wary)
        rounding, inconsistency = cond(
            _may_decide(problem, state, scrutiny, at_atoms, near.h_size),
            lambda: measure_rounding(
                problem, derivatives, mu, at_atoms, near.h_size, standing.is_balanced
            ),
            lambda: (least_rounding(at_atoms.value, near.h_size), 0 * near.h_size),
        )
        # In float64 it lies far below any tolerance, unless moving the atoms shows it too.
        hidden = 0.0 if is_double() else kernel_rounding(h, problem.domain, mu)
        state = state._replace(rounding=rounding._replace(h_noise=rounding.h_noise + 2 * hidden))
        default = default_tolerance(problem, state, mu, may_stall, near)
        given = np.nan if problem.tol is None else problem.tol
        tol, aim = (xp.where(xp.isnan(given), x, given) for x in default)
        aim = xp.where(scrutiny.has_stalled, tol, aim)
        state = state._replace(tol=aim)

        # Where it costs little, a gap is as precise under a loose tolerance as under the default.
        is_costly = derivatives.costs.has_many_rows or derivatives.is_heavy(len(mu.weights))
        wanted = aim if is_costly else xp.minimum(aim, default.reported)
        wanted = xp.maximum(wanted, state.yardstick.margin)
        wanted = xp.where(standing.has_bound, wanted, abs(standing.slackness))
        reading = AtomicReading(
            measure=mu,
            scrutiny=scrutiny,
            precision=search_precision(wanted, state.rounding),
            default_tol=default.reported,
            leeway=tol - aim,
            value_of=lambda J: J.gradient(mu.atoms, mu.weights).value,
            derivatives=derivatives,
            at_atoms=at_atoms,
            h=h,
            standing=standing,
            near=near,
            hidden_error=hidden,
        )
        seen = Evidence(
            term=standing.slackness,
            margin=abs(standing.slackness) - standing.slackness,
            inconsistency=inconsistency,
            has_bound=standing.has_bound,
        )
        return state, reading, seen

    def searched(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        assert isinstance(reading, AtomicReading)
        mu, at_atoms, scrutiny = reading.measure, reading.at_atoms, reading.scrutiny
        oracle, confirms = scrutiny.plan.oracle, scrutiny.plan.confirms
        # The first state's multipliers are only a guess, and certify nothing.
        conflict = reading.standing.conflict - state.rounding.h_noise
        conflict = xp.where(state.steps > 0, conflict, -np.inf)
        allowed = xp.where(
            state.feasible, allowance(state, seen.term), xp.where(conflict > 0, conflict, -np.inf)
        )
        decisive = xp.maximum(xp.fmax(allowed, -np.inf), scrutiny.explore_within)
        # Between the tolerance and the aim, a thorough search saves many steps along a ridge.
        # Not `maximum`: an infinite `confirm_within` must hold where the allowance is NaN.
        allowed = xp.fmax(allowed + reading.leeway, scrutiny.confirm_within)
        allowed = allowed if confirms else xp.full((), -np.inf)

        derivatives, domain, propose = reading.derivatives, problem.domain, proposals(oracle)
        measure, linearised = (mu.atoms, mu.weights), (at_atoms, reading.h)
        form = for_a_search(
            derivatives, domain, problem.hints.points, measure, linearised, state.tol
        )
        known = _landmarks(problem, state, reading, form)
        # No well should wait if a step costs far more than a thorough search, or gained nothing.
        is_urgent = reading.standing.pins_atoms | (state.last_gain.steps_since > 0)
        spares_steps = is_urgent & (propose is None and misses_wells(known))
        is_hinted = problem.traits.takes_logs and known.hints is not None
        findings = search(
            oracle,
            propose and problem.compiled(oracle, propose),
            form.h,  # pyright: ignore[reportArgumentType]
            domain,
            known,
            branch(state.seed, 0),
            turn=state.steps * (derivatives.row_hints is None),
            precision=reading.precision,
            confirm_within=xp.where(spares_steps, np.inf, allowed),
            effort=effort_for(form.cheapest, domain.dim, decisive, state.tol, is_hinted),
        )
        if confirms:
            is_flat = lambda: self.is_flat(problem, state, mu)  # noqa: E731
            findings = confirmed(problem, state, form, findings, decisive, is_flat)

        minima, saw_nan, record = findings
        lowest = xp.minimum(form.lowest(minima), at_atoms.h.min())
        depth = xp.maximum(-lowest, 0) + reading.hidden_error
        state = state._replace(
            seed=branch(state.seed, 1),
            minima=minima,
            search=record,
            depth=depth,
            shortcut_error=form.error_with(minima),
        )
        return state, Evidence(
            # J itself may be infinite until the stand-in is close, as beside a singular design.
            is_finite=xp.isfinite(at_atoms.value) & (minima.values[0] < np.inf),
            is_thorough=depth <= allowed,
            is_confirmed=can_vouch(record),
            saw_nan=saw_nan,
            is_infeasible=depth < conflict,
        )

    def assessed(self, problem: Problem, state: State, scrutiny: Scrutiny) -> State:
        state = with_trusted_gap(problem, state, scrutiny, self.admits_lone_atoms)
        gain = last_gain(state, state.gap, state.yardstick.is_repeatable)
        return native(state._replace(last_gain=gain))

    def with_gap_of(self, state: State, again: State) -> State:
        value, gap = xp.maximum(again.value, state.value), xp.maximum(again.gap, state.gap)
        return again._replace(value=value, gap=gap, tol=state.tol, status=state.status)

    def is_better(self, state: State, best: State) -> XpScalar:
        return has_lower_value(state, best)

    def value(self, problem: Problem, state: State) -> XpScalar:
        mu, exact = state.support, stand_in(problem, state, unbiased=True)
        return exact.objective.gradient(mu.atoms, mu.weights).value

    def is_seen_nonconvex(self, problem: Problem, state: State) -> XpScalar:
        return refutes_convexity(problem, state, state.support)


def _may_decide(
    problem: Problem, state: State, scrutiny: Scrutiny, at_atoms: Gradient, size: XpScalar
) -> XpScalar:
    """Whether the rounding error could decide this search's verdict, or be why steps fail."""
    if state.approximations or not (is_double() and state.weight_set.allows_every_law):
        return True
    given = 0.0 if problem.tol is None else xp.fmax(problem.tol, 0)
    is_far = is_beyond_rounding(problem, at_atoms, size) & (-at_atoms.h.min() > given)
    is_reported = scrutiny.confirm_within > -np.inf
    return (scrutiny.plan.confirms & ~is_far) | is_reported | (state.last_gain.steps_since > 0)


def _landmarks(problem: Problem, state: State, reading: AtomicReading, form: Searched) -> Landmarks:
    mu, standing, previous = reading.measure, reading.standing, state.minima.points
    sharpest = form.sharpest_hints(reading.derivatives, len(previous))

    def renewed() -> Float[Array, "m d"] | None:
        exact = stand_in(problem, state, unbiased=True)
        return problem.hints.renewed(exact.functional, problem.domain)

    return Landmarks(
        atoms=mu.atoms,
        count=(mu.weights > 0).sum(),
        previous=previous,
        hints=problem.hints.affordable if sharpest is None else sharpest,
        h_size=state.rounding.h_size,
        costly=reading.derivatives.costs.is_costly,
        has_many_wells=reading.scrutiny.has_many_wells,
        centre=standing.centre,
        jumps=problem.traits.may_jump and (standing.pins_atoms or problem.domain.dim > 1),
        renewed_hints=renewed if problem.hints.can_move else None,
        distant=None if problem.horizon is None else problem.horizon.within,
    )
