"""The non-negative measures whose mass lies between two bounds.

The weights are shares of a total, and the rest of that total lies on a *void*: a point at which
mass changes nothing. So the problem is one over probability measures again, with the usual h. With
g the derivative of J in added mass, that is total · g − ∫ g dν, and −∫ g dν at the void.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .._functionals import Atoms, Derivatives, Gradient, Weights
from .._functionals.base import negligible_weight
from .._gap import AtomicWeights, Standing
from .._gap.atomic import AtomicReading
from .._measure import Measure, trimmed, unchecked
from .._numerics.lifting import STATIC, pytree
from .._numerics.precision import eps, finite_or_zero
from .._numerics.slope_search import last_falling
from .._numerics.switch import XpScalar, cond, mapped, select, while_loop, xp
from .._oracles import Minima
from .._problem import Problem
from .._problem.mass import Mass, of_shares
from .._state import (
    Evidence,
    LastGain,
    Plan,
    Reading,
    Reweighted,
    Rounding,
    StandIn,
    State,
    holding,
    stand_in,
    status_if,
)
from .._status import Status
from .correction import Subproblem, polish, reweight, slide_and_merge, subproblem_for
from .insertion import prunes, with_new_atoms
from .void import WithVoid, with_void
from .zero_measure import is_zero, law_or_atom, least_difference, saving_of, useful_weights

_GROWTH = 16
"""The factor on the mass from one trial to the next, for as long as J wants more."""
_BOUNDLESS = -2
"""A power of the rounding error. J is taken to have no minimum once the total has passed it, and
its reciprocal is the least mass that is tried."""
_COARSEST = 3e-3
"""Of what J has gained: the loosest default tolerance. h and its rounding error can grow with the
square of a mass whose terms cancel, while J falls only in proportion to it."""
_OF_THE_SAVING = 100
"""Times the relative tolerance, of what a measure saves over the zero measure: a second cap. Unlike
the size of h and the gain since the start, that saving does not grow with the domain's width."""
_UNABATED = 0.5
"""Of J's gain. If doubling the measure gains this much again, J is falling in proportion."""
_TRACE = 1e-3
"""Of the mass that is wanted. The zero measure has no law, so one is sought at so little mass."""

_Optimiser = Callable[[Subproblem, State, Measure], Measure]


class _Turn(NamedTuple):
    total: XpScalar
    has_void: XpScalar
    atoms: Atoms
    weights: Weights
    is_done: XpScalar


@pytree
@dataclasses.dataclass(frozen=True)
class FreeMass(AtomicWeights):
    bounds: Mass = dataclasses.field(metadata=STATIC)
    total: XpScalar = 1.0
    """The lower bound if that binds, and otherwise the most mass that the gap allows for."""
    level: XpScalar = 0.0
    """∫ g dν at the measure, which is the multiplier of a bound times the mass."""
    wanted: XpScalar = 0.0
    """A mass by which J has stopped falling, as more is added where g is lowest."""
    saving: XpScalar = 0.0
    """J at the zero measure less J at this one, if that is allowed and the difference is real."""

    def restated(self, posed: StandIn) -> StandIn:
        return posed.of_shares(self.total)

    def measure(self, state: State) -> Measure:
        shares = xp.where(state.weights > negligible_weight(), state.weights, 0)
        return trimmed(state.atoms, self.total * shares, normalize=False)

    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        given = self.bounds.first if measure is None else measure.weights.sum()
        measure = measure and unchecked(measure.atoms, xp.where(given > 0, measure.weights, 1))
        state = AtomicWeights.started(self, problem, blank, measure, plan)
        return self.with_mass(state, xp.clip(given, *self.bounds))

    def with_mass(self, state: State, mass: XpScalar) -> State:
        total = self.bounds.covered(xp.where(mass > 0, mass, self.bounds.first))
        return self._scaled(state, mass, xp.maximum(total, mass))

    def _scaled(self, state: State, mass: XpScalar, total: XpScalar) -> State:
        """From weights that sum to one. The zero measure keeps a negligible atom."""
        weights = state.weights * xp.maximum(mass / total, negligible_weight())
        return state._replace(
            weights=weights, weight_set=self.replace(total=total, wanted=0 * total)
        )

    def mass(self, state: State) -> XpScalar:
        return self.total * state.weights.sum()

    def most(self, state: State) -> XpScalar:
        """The mass up to which the gap holds."""
        return self.bounds.covered(self.mass(state), xp.maximum(self.total, self.wanted))

    def term(self, state: State, depth: XpScalar) -> XpScalar:
        """The best vertex has the least mass or the most."""
        ends = xp.array([self.bounds.lower, self.most(state)])
        return ((1 - ends / self.total) * (self.level - depth)).max()

    def deepest(self, state: State, gap: XpScalar) -> XpScalar:
        end = xp.where(gap < self.level, self.bounds.lower, self.most(state))
        return self.level + (gap - self.level) * self.total / end

    def standing(
        self, problem: Problem, state: State, mu: Measure, at_atoms: Gradient
    ) -> tuple[State, Standing]:
        saving = self._saving(problem, state, mu, at_atoms.value)
        leveled = self.leveled(problem, state, mu).replace(saving=saving)
        state = state._replace(weight_set=leveled)
        return state, Standing(at_atoms.value, leveled.term(state, 0.0), is_balanced=False)

    def leveled(self, problem: Problem, state: State, mu: Measure) -> Self:
        J = WithVoid(stand_in(problem, state).lagrangian.functional)
        return self.replace(level=J.uncentred(mu.atoms, mu.weights)[1])

    def _may_empty(self, state: State) -> bool:
        """Whether the zero measure is allowed, and values are exact enough to compare with it."""
        return self.bounds.lower == 0 and state.yardstick.is_repeatable

    def _saving(self, problem: Problem, state: State, mu: Measure, value: XpScalar) -> XpScalar:
        if not self._may_empty(state):
            return 0 * self.total
        return saving_of(stand_in(problem, state).objective, mu, value) * ~is_zero(state)

    def searched(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        state, found = AtomicWeights.searched(self, problem, state, reading, seen)
        may_grow = not self.bounds.is_fixed
        wanted = cond(
            may_grow & (state.depth - self.level > self._negligible(state)),
            lambda: self._mass_wanted(problem, state, reading.measure),
            lambda: 0 * self.total,
        )
        informed = self.replace(wanted=wanted)
        is_boundless = cond(
            (self.bounds.upper == math.inf) & (self.total > eps() ** _BOUNDLESS),
            lambda: ~_rises_again(problem, state, reading.measure),
            lambda: np.False_,
        )
        return state._replace(weight_set=informed), found._replace(
            residual=self._residual(state, reading),
            term=finite_or_zero(informed.term(state, state.depth) - self.term(state, 0.0)),
            limit=status_if(is_boundless, Status.UNBOUNDED),
        )

    def _residual(self, state: State, reading: Reading) -> XpScalar:
        """What must be within the tolerance too, for that tolerance to mean anything."""
        assert isinstance(reading, AtomicReading)
        if not state.yardstick.is_repeatable:
            # A sampled tolerance is a fair part of total · g, and would excuse far too much mass.
            return xp.where(is_zero(state), 0, self.level * (1 / state.weights.sum() - 1))
        # The tolerance comes from near the zero measure's atom, which must lie where g is least.
        lowest = state.minima.values[0]
        is_in_doubt = is_zero(state) & (lowest < state.tol + reading.leeway)
        misplaced = xp.where(is_in_doubt, xp.maximum(reading.at_atoms.h.min() - lowest, 0), 0)
        return xp.where(self.saving < 0, np.inf, misplaced)

    def loosest_tolerance(self, problem: Problem, state: State) -> XpScalar:
        gain = xp.maximum(abs(problem.start.value - state.value), problem.start.size)
        is_known = (gain > 0) & state.yardstick.is_repeatable & (not self.bounds.is_fixed)
        part = xp.minimum(_OF_THE_SAVING * state.yardstick.relative, _COARSEST)
        of_saving = part * abs(self.saving) + least_difference(state.value)
        return xp.minimum(
            xp.where(is_known, _COARSEST * gain, np.inf),
            xp.where(self.saving != 0, of_saving, np.inf),
        )

    def known_size(self) -> XpScalar:
        return xp.maximum(self.saving, 0)

    def upheld(self, problem: Problem, state: State) -> XpScalar:
        """Rounding may hide g long before the mass is boundless."""

        def is_unabated() -> XpScalar:
            J, mu = stand_in(problem, state).objective.functional, state.support
            doubled = Derivatives(of_shares(J, np.float64(2))).gradient(mu.atoms, mu.weights).value
            gain = problem.start.value - state.value
            return (gain > 0) & (state.value - doubled > _UNABATED * gain)

        is_stuck = (state.status == np.array([Status.PRECISION_LIMIT, Status.STALLED])).any()
        is_hidden = is_stuck & (self.bounds.upper == math.inf)
        is_boundless = cond(is_hidden, is_unabated, lambda: np.False_)
        return xp.where(is_boundless, np.int32(Status.UNBOUNDED), state.status)

    def _negligible(self, state: State) -> XpScalar:
        """A total · g that is no further below zero calls for no more mass."""
        return state.rounding.h_noise

    def _mass_wanted(self, problem: Problem, state: State, mu: Measure) -> XpScalar:
        """The measure's own mass may be far too small to set the scale of the gap, or of a step."""
        J, mass = stand_in(problem, state).lagrangian.functional, self.mass(state)
        atoms = xp.vstack([mu.atoms, state.minima.points[:1]])
        most = min(self.bounds.upper, _GROWTH * eps() ** _BOUNDLESS)

        def is_falling(added: XpScalar) -> XpScalar:
            shares = xp.append(self.total * mu.weights, added) / (mass + added)
            at = WithVoid(of_shares(J, (mass + added) / self.total)).uncentred(atoms, shares)[0]
            return (at.h[-1] < 0) & (mass + added < most)

        first = xp.maximum(mass, eps() ** -_BOUNDLESS)
        return mass + while_loop(is_falling, lambda added: _GROWTH * added, first)

    def corrected(self, problem: Problem, state: State, plan: Plan) -> State:
        optimised = slide_and_merge if plan.slides else reweight

        def step() -> State:
            mu = with_new_atoms(problem, state, plan)
            moved = self._optimised(problem, state, mu, optimised, plan)
            return _without_inert_atoms(problem, moved) if self._may_empty(state) else moved

        return self._unless_worse_than_none(state, step)

    def _unless_worse_than_none(self, state: State, step: Callable[[], State]) -> State:
        """Far atoms that cancel may be all that a step has found, and rounding holds them there."""

        def emptied() -> State:
            lone = holding(state, unchecked(state.minima.points[:1], xp.ones(1)), prune=True)
            return self.with_share(lone, 0 * self.total, self.total, np.True_)

        return cond((self.saving < 0) & (state.steps > 0), emptied, step)

    def refitted(
        self, problem: Problem, state: State, slide: bool, target: XpScalar, iterations: int
    ) -> State:
        def polished(sub: Subproblem, _: State, mu: Measure) -> Measure:
            return polish(sub, mu, slide, problem.traits.may_jump, target, iterations)

        return self._optimised(problem, state, state.support, polished, None)

    def reweighted(self, problem: Problem, state: State, measure: Measure) -> Measure:
        return Reweighted.of(self._optimised(problem, state, measure, reweight, None))

    def accepted(self, state: State, measure: Measure, plan: Plan) -> State:
        return holding(state, measure, plan.prunes)

    def by_its_law(self, problem: Problem, state: State, update: Callable[[State], State]) -> State:
        """The mass is held while the law moves, and is then the best for that law."""
        if self.bounds.is_fixed:
            return update(state)
        return self._unless_worse_than_none(
            state, lambda: _with_best_mass(problem, update(self._as_law(state)))
        )

    def _as_law(self, state: State) -> State:
        """With its mass as the total, so that its weights and h are those of a law."""
        trace = _TRACE * xp.where(self.wanted > 0, self.wanted, self.total)
        mass, (points, values) = xp.where(is_zero(state), trace, self.mass(state)), state.minima
        lowest = (values + self.level) * mass / self.total - self.level
        return self._rescaled(state, mass)._replace(
            weights=state.weights / state.weights.sum(),
            minima=Minima(points, lowest),
            depth=xp.maximum(self.level + (state.depth - self.level) * mass / self.total, 0),
        )

    def _optimised(
        self, problem: Problem, state: State, mu: Measure, optimise: _Optimiser, plan: Plan | None
    ) -> State:
        """With the void. If that takes too much, J is least at the lower bound, so without it."""
        lower, mass = self.bounds.lower, self.mass(state)
        domain = with_void(problem.domain)
        is_real = xp.append(xp.ones(len(mu.weights)), 0)
        atoms = xp.column_stack([xp.vstack([mu.atoms, mu.atoms[:1]]), is_real])

        def turn(now: _Turn) -> _Turn:
            share = xp.where(now.has_void, xp.minimum(mass / now.total, 1), 1)
            weights = xp.append(share * mu.weights / mu.weights.sum(), 1 - share)
            at_total = self._rescaled(state, now.total)
            sub = subproblem_for(problem, at_total, mu)
            sub = sub._replace(
                derivatives=WithVoid(sub.derivatives.functional),
                domain=domain,
                live=xp.append(sub.live, now.has_void),
                movable=xp.broadcast_to(domain.continuous, atoms.shape),
                is_whole=False,
            )
            found = optimise(sub, at_total, unchecked(atoms, weights))
            real = found.weights * found.atoms[:, -1] / found.weights.sum()
            is_short = now.has_void & (now.total * real.sum() < lower)
            total = xp.where(is_short, lower, now.total)
            return _Turn(total, now.has_void & ~is_short, found.atoms[:, :-1], real, ~is_short)

        has_void = xp.asarray(not self.bounds.is_fixed)
        total = xp.where(self.wanted > 0, self.wanted, self.total)
        first = _Turn(
            self.bounds.covered(mass, total), has_void, atoms[:, :-1], 0 * is_real, np.False_
        )
        last = while_loop(lambda now: ~now.is_done, turn, first)

        found = law_or_atom(last.atoms, last.weights)
        state = holding(state, found, plan is not None and prunes(state, found, plan))
        return self.with_share(state, last.weights.sum(), last.total, last.has_void)

    def with_share(self, state: State, share: XpScalar, of: XpScalar, has_void: XpScalar) -> State:
        """The state's law with the share `of` some total that a step has given it. The zero
        measure's atom goes to where g was least."""
        is_spent = has_void & (share > 1 - eps() ** 0.5) & (of < self.bounds.upper)
        least = of * xp.where(is_spent, _GROWTH, share == 0)
        total = xp.where(has_void, self.bounds.covered(share * of, least), of)
        # The gap grows with the total, so the earlier ones are no measure of progress.
        afresh = LastGain(fair_share=state.last_gain.fair_share)
        state = state._replace(last_gain=select(is_spent, afresh, state.last_gain))
        is_moved = (share == 0) & (state.weights > 0)
        atoms = xp.where(is_moved[:, None], state.minima.points[0], state.atoms)
        return self._scaled(state._replace(atoms=atoms), share * of, total)

    def _rescaled(self, state: State, total: XpScalar) -> State:
        """With what it knows of h in the units of another total."""
        (size, noise, value_noise), ratio = state.rounding, total / self.total
        return state._replace(
            weight_set=self.replace(total=total),
            rounding=Rounding(ratio * size, ratio * noise, value_noise),
            depth=ratio * state.depth,
            tol=xp.minimum(ratio, 1) * state.tol,
        )


def _rises_again(problem: Problem, state: State, mu: Measure) -> XpScalar:
    """At a far larger mass. An atom in the tail of a kernel wants a vast mass, but a finite one."""
    J = stand_in(problem, state).lagrangian.functional
    both = xp.array([1, negligible_weight() ** -0.5])
    here, there = mapped(
        lambda factor: Derivatives(of_shares(J, factor)).gradient(mu.atoms, mu.weights).value, both
    )
    return there > here + least_difference(here)


def _without_inert_atoms(problem: Problem, state: State) -> State:
    free, mu = state.weight_set, state.support
    assert isinstance(free, FreeMass)
    kept = useful_weights(stand_in(problem, state).objective, mu)

    def without() -> State:
        fewer = holding(state, unchecked(mu.atoms, kept), prune=True)
        return free.with_share(fewer, kept.sum(), free.total, np.True_)

    return cond((kept < mu.weights).any(), without, lambda: state)


def _with_best_mass(problem: Problem, state: State) -> State:
    free, mu = state.weight_set, state.support
    assert isinstance(free, FreeMass)
    lower, mass, most = free.bounds.lower, free.mass(state), free.most(state)
    J = WithVoid(of_shares(stand_in(problem, state).functional, most / free.total))
    law = mu.weights / mu.weights.sum()

    def slope(mass: XpScalar) -> XpScalar:
        return xp.where(law > 0, J.uncentred(mu.atoms, law * mass / most)[0].h, 0) @ law

    end = xp.where(slope(mass) > 0, lower, most)
    eta = last_falling(lambda eta: (end - mass) * slope((1 - eta) * mass + eta * end))
    best = (1 - eta) * mass + eta * end
    has_void = (best > lower) | (lower == 0)
    total = xp.where(has_void, most, lower)
    state = state._replace(weights=state.weights / state.weights.sum())
    return free.with_share(state, best / total, total, has_void)
