"""The measures of any allowed mass that meet some constraints, or are judged by their worst case.

The gap is that of `FreeMass` for the Lagrangian. The step is the constrained one, with the void.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ..._functionals import Atoms, Gradient, Weights
from ..._gap import Standing
from ..._measure import Measure, unchecked
from ..._numerics.lifting import pytree
from ..._numerics.precision import eps, finite_or_zero
from ..._numerics.switch import XpScalar, padded, select, while_loop, xp
from ..._problem import Problem
from ..._state import Duals, Evidence, Plan, Reading, StandIn, State, holding
from ..free_mass import FreeMass
from ..void import VoidStandIn, as_real, with_void
from ..zero_measure import is_zero, law_or_atom
from .feasibility import measured, with_first_duals
from .step import candidates_with, constrained_step
from .weight_set import ConstrainedWeights

_NEARLY_OPTIMAL = 1e-3
"""Of the terms of g. A linear Lagrangian falls for ever where g < 0, however slightly. With g this
near to zero, the multipliers are nearly right, and so is the scale of the mass."""
_CERTAIN = 0.5
"""A power of the rounding error. To certify that no mass, however large, can meet the constraints,
g must be non-negative to within this part of its terms."""

_FINER = 0.1
"""The part of that to which the search locates a minimum of g."""
_STEP_ROOM = 16
"""Times the mass: the most that a step may reach. With a far heavier void, atoms slide poorly."""


class _Turn(NamedTuple):
    total: XpScalar
    has_void: XpScalar
    atoms: Atoms
    weights: Weights
    duals: Duals
    is_done: XpScalar


@pytree
@dataclasses.dataclass(frozen=True)
class _BesideTheVoid(FreeMass):
    def restated(self, posed: StandIn) -> StandIn:
        return VoidStandIn(*posed.of_shares(self.total))


@pytree
@dataclasses.dataclass(frozen=True)
class ConstrainedMass(ConstrainedWeights, FreeMass):
    moves_scale: ClassVar[bool] = True

    terms: XpScalar = 0.0
    """The size of what is summed to give total · g at the atoms."""

    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        state = FreeMass.started(self, problem, blank, measure, plan)
        return with_first_duals(problem, state) if problem.constraints else state

    def standing(
        self, problem: Problem, state: State, mu: Measure, at_atoms: Gradient
    ) -> tuple[State, Standing]:
        at = measured(problem, state, mu)
        terms = finite_or_zero(at.terms(state.duals)) @ mu.weights / mu.weights.sum()
        informed = self.leveled(problem, state, mu).replace(terms=terms)
        state, standing = informed._standing(problem, state._replace(weight_set=informed), at)
        return state, standing._replace(is_balanced=False)

    def by_its_law(self, problem: Problem, state: State, update: Callable[[State], State]) -> State:
        """It must end by re-weighting, which finds the mass."""
        return update(state)

    def admits_lone_atoms(self, state: State) -> XpScalar:
        return False

    @property
    def _certain(self) -> XpScalar:
        return eps() ** _CERTAIN * self.terms

    def deepest(self, state: State, gap: XpScalar) -> XpScalar:
        """A conflict must hold for every mass, and not only for those that a gap allows for."""
        depth = FreeMass.deepest(self, state, gap)
        is_partial = state.duals.seeks_feasibility & (self.most(state) < self.bounds.upper)
        to_the_bound = xp.maximum(gap - self.level, 0) * self.total / self.bounds.upper
        certain = self.level + xp.maximum(to_the_bound, self._certain)
        return xp.where(is_partial, xp.minimum(depth, certain), depth)

    def searched(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        # In the feasibility phase h is in the constraints' units, which J's rounding is not.
        finest = xp.where(state.duals.seeks_feasibility, _FINER * self._certain, np.inf)
        noise = xp.minimum(state.rounding.h_noise, finest)
        state = state._replace(rounding=state.rounding._replace(h_noise=noise))
        reading = dataclasses.replace(reading, precision=xp.minimum(reading.precision, finest))
        return FreeMass.searched(self, problem, state, reading, seen)

    def _negligible(self, state: State) -> XpScalar:
        return state.rounding.h_noise + state.yardstick.margin + _NEARLY_OPTIMAL * self.terms

    def _total_for_a_step(self, problem: Problem, state: State) -> XpScalar:
        """The Lagrangian may want any mass, so that is no guide. A broken moment's bound is."""
        total = xp.where(self.wanted > 0, xp.minimum(self.wanted, self.total), self.total)
        total = xp.where(is_zero(state), total, _STEP_ROOM * self.mass(state))
        constraints, at = problem.constraints, measured(problem, state, state.support)
        excess = constraints.excess(at.rows.values)
        bounds = finite_or_zero(abs(xp.where(excess > 0, constraints.upper, constraints.lower)))
        counts = constraints.is_moment & (abs(excess) > bounds / 2) & (bounds > 0)
        needs = xp.where(counts, bounds / abs(at.rows.columns).max(axis=1), np.inf)
        needed = finite_or_zero(2 * self.total * needs.min(initial=np.inf))
        total = xp.where(is_zero(state) & (needed > 0), needed, xp.maximum(total, needed))
        return xp.minimum(total, self.bounds.upper)

    def _stepped(
        self, problem: Problem, state: State, incoming: Atoms, slide: bool, prune: bool
    ) -> State:
        """With the void. If that takes too much, J is least at the lower bound, so without it."""
        lower, mass, slots = self.bounds.lower, self.mass(state), len(state.weights) + 1
        if self.bounds.is_fixed:
            return ConstrainedWeights._stepped(self, problem, state, incoming, slide, prune)
        law = state.weights / state.weights.sum()
        mass = xp.where(is_zero(state), 0, mass)
        candidates = candidates_with(problem, state._replace(weights=law), incoming)
        voided, atoms = problem.replace(domain=with_void(problem.domain)), as_real(state.atoms)

        def turn(now: _Turn) -> _Turn:
            share = xp.where(now.has_void, xp.minimum(mass / now.total, 1), 1)
            void = xp.append(state.atoms[0], 1.0 * ~now.has_void)
            # At the lower bound the start may be another measure, which need not be feasible.
            is_same = now.has_void | (mass <= lower * (1 + eps() ** 0.75))
            start = self._rescaled(state, now.total)._replace(
                atoms=padded(atoms, slots),
                weights=padded(law, slots, 0),
                weight_set=_BesideTheVoid(self.bounds, now.total),
                feasibility=state.feasibility._replace(of_stand_in=state.feasible & is_same),
                shortcut_error=np.inf,
            )
            mu = unchecked(xp.vstack([atoms, void]), xp.append(share * law, 1 - share))
            points = xp.vstack([void, as_real(xp.vstack([candidates, now.atoms]))])
            found = constrained_step(voided, holding(start, mu, False), points, slide, prune)
            is_real = found.atoms[:, -1] > 0
            real, places = found.weights * is_real, found.atoms[:, :-1]
            places = select(is_real, places, places[real.argmax()][None])
            is_short = now.has_void & (now.total * real.sum() < lower)
            total, has_void = xp.where(is_short, lower, now.total), now.has_void & ~is_short
            return _Turn(total, has_void, places, real, found.duals, ~is_short)

        total, places = self._total_for_a_step(problem, state), padded(state.atoms, slots)
        first = _Turn(total, np.True_, places, xp.zeros(slots), state.duals, np.False_)
        last = while_loop(lambda now: ~now.is_done, turn, first)
        # An atom may have taken the void's slot, which the state lacks. The lightest then goes.
        is_over = (last.weights > 0).all()
        kept = last.weights * ~(is_over & (xp.arange(slots) == last.weights.argmin()))
        order = xp.argsort(kept <= 0, stable=True)
        found = law_or_atom(last.atoms[order], kept[order])
        moved = holding(state._replace(duals=last.duals), found, prune=False)
        moved = self.with_share(moved, last.weights.sum(), last.total, last.has_void)
        return select(is_over & state.feasible & state.live.all(), state, moved)
