"""The non-negative measures whose mass lies between two bounds.

The weights are shares of a total, and the rest of that total lies on a *void*: a point at which
mass changes nothing. So the problem is one over probability measures again, with the usual h. With
g the derivative of J in added mass, that is total · g − ∫ g dν, and −∫ g dν at the void.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._domains import Points, Product
from .._functionals import Atoms, Curvature, Derivatives, Functional, Gradient, Weights
from .._functionals.base import negligible_weight
from .._gap import AtomicWeights, Standing
from .._measure import Measure, trimmed, unchecked
from .._numerics.lifting import STATIC, pytree
from .._numerics.precision import difference_step, eps, finite_or_zero
from .._numerics.switch import XpScalar, cond, select, while_loop, xp
from .._problem import Problem
from .._problem.mass import Mass, of_shares, uncentred
from .._state import (
    Evidence,
    LastGain,
    Plan,
    Reading,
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

_GROWTH = 16
"""The factor on the mass from one trial to the next, for as long as J wants more."""
_BOUNDLESS = -2
"""A power of the rounding error. J is taken to have no minimum once the total has passed it, and
its reciprocal is the least mass that is tried."""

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

    def restated(self, posed: StandIn) -> StandIn:
        return posed._replace(functional=of_shares(posed.functional, self.total))

    def measure(self, state: State) -> Measure:
        shares = xp.where(state.weights > negligible_weight(), state.weights, 0)
        return trimmed(state.atoms, self.total * shares, normalize=False)

    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        given = self.bounds.first if measure is None else measure.weights.sum()
        measure = measure and unchecked(measure.atoms, xp.where(given > 0, measure.weights, 1))
        state = AtomicWeights.started(self, problem, blank, measure, plan)
        mass = xp.clip(given, *self.bounds)
        total = self.bounds.covered(xp.where(mass > 0, mass, self.bounds.first))
        return self._scaled(state, mass, total)

    def _scaled(self, state: State, mass: XpScalar, total: XpScalar) -> State:
        """From weights that sum to one. The zero measure keeps a negligible atom."""
        weights = state.weights * xp.maximum(mass / total, negligible_weight())
        return state._replace(
            weights=weights, weight_set=self.replace(total=total, wanted=0 * total)
        )

    def _mass(self, state: State) -> XpScalar:
        return self.total * state.weights.sum()

    def _term(self, state: State, depth: XpScalar) -> XpScalar:
        """What the gap adds to the depth of h, since the best vertex has the least or most mass."""
        most = self.bounds.covered(self._mass(state), xp.maximum(self.total, self.wanted))
        return ((1 - xp.array([self.bounds.lower, most]) / self.total) * (self.level - depth)).max()

    def standing(
        self, problem: Problem, state: State, mu: Measure, at_atoms: Gradient
    ) -> tuple[State, Standing]:
        J = _WithVoid(stand_in(problem, state).functional)
        leveled = self.replace(level=J.uncentred(mu.atoms, mu.weights)[1])
        state = state._replace(weight_set=leveled)
        return state, Standing(at_atoms.value, leveled._term(state, 0.0), is_balanced=False)

    def searched(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        state, found = AtomicWeights.searched(self, problem, state, reading, seen)
        may_grow = self.bounds.lower < self.bounds.upper
        wanted = cond(
            may_grow & (state.depth - self.level > state.rounding.h_noise),
            lambda: self._mass_wanted(problem, state, reading.measure),
            lambda: 0 * self.total,
        )
        informed = self.replace(wanted=wanted)
        is_boundless = (self.bounds.upper == math.inf) & (self.total > eps() ** _BOUNDLESS)
        return state._replace(weight_set=informed), found._replace(
            term=finite_or_zero(informed._term(state, state.depth) - self._term(state, 0.0)),
            limit=status_if(is_boundless, Status.UNBOUNDED),
        )

    def _mass_wanted(self, problem: Problem, state: State, mu: Measure) -> XpScalar:
        """The measure's own mass may be far too small to set the scale of the gap, or of a step."""
        J, mass = stand_in(problem, state).functional, self._mass(state)
        atoms = xp.vstack([mu.atoms, state.minima.points[:1]])
        most = min(self.bounds.upper, _GROWTH * eps() ** _BOUNDLESS)

        def is_falling(added: XpScalar) -> XpScalar:
            shares = xp.append(self.total * mu.weights, added) / (mass + added)
            at = _WithVoid(of_shares(J, (mass + added) / self.total)).uncentred(atoms, shares)[0]
            return (at.h[-1] < 0) & (mass + added < most)

        first = xp.maximum(mass, eps() ** -_BOUNDLESS)
        return mass + while_loop(is_falling, lambda added: _GROWTH * added, first)

    def corrected(self, problem: Problem, state: State, plan: Plan) -> State:
        optimised = slide_and_merge if plan.slides else reweight
        mu = with_new_atoms(problem, state, plan)
        return self._optimised(problem, state, mu, optimised, plan)

    def refitted(
        self, problem: Problem, state: State, slide: bool, target: XpScalar, iterations: int
    ) -> State:
        def polished(sub: Subproblem, _: State, mu: Measure) -> Measure:
            return polish(sub, mu, slide, problem.traits.may_jump, target, iterations)

        return self._optimised(problem, state, state.support, polished, None)

    def _optimised(
        self, problem: Problem, state: State, mu: Measure, optimise: _Optimiser, plan: Plan | None
    ) -> State:
        """With the void. If that takes too much, J is least at the lower bound, so without it."""
        lower, mass = self.bounds.lower, self._mass(state)
        domain = Product(problem.domain, Points([0.0, 1.0]).frozen())
        is_real = xp.append(xp.ones(len(mu.weights)), 0)
        atoms = xp.column_stack([xp.vstack([mu.atoms, mu.atoms[:1]]), is_real])

        def turn(now: _Turn) -> _Turn:
            share = xp.where(now.has_void, xp.minimum(mass / now.total, 1), 1)
            weights = xp.append(share * mu.weights / mu.weights.sum(), 1 - share)
            at_total = self._rescaled(state, now.total)
            sub = subproblem_for(problem, at_total, mu)
            sub = sub._replace(
                derivatives=_WithVoid(sub.derivatives.functional),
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

        has_void = xp.asarray(lower < self.bounds.upper)
        total = xp.where(self.wanted > 0, self.wanted, self.total)
        first = _Turn(
            self.bounds.covered(mass, total), has_void, atoms[:, :-1], 0 * is_real, np.False_
        )
        last = while_loop(lambda now: ~now.is_done, turn, first)

        share, is_first = last.weights.sum(), np.arange(len(is_real)) == 0
        found = unchecked(last.atoms, select(share > 0, last.weights, 1.0 * is_first))
        state = holding(state, found, plan is not None and prunes(state, found, plan))
        is_spent = last.has_void & (share > 1 - eps() ** 0.5) & (last.total < self.bounds.upper)
        least = last.total * xp.where(is_spent, _GROWTH, share == 0)
        total = xp.where(last.has_void, self.bounds.covered(share * last.total, least), last.total)
        # The gap grows with the total, so the earlier ones are no measure of progress.
        afresh = LastGain(fair_share=state.last_gain.fair_share)
        state = state._replace(last_gain=select(is_spent, afresh, state.last_gain))
        return self._scaled(state, share * last.total, total)

    def _rescaled(self, state: State, total: XpScalar) -> State:
        """With what it knows of h in the units of another total."""
        (size, noise, value_noise), ratio = state.rounding, total / self.total
        return state._replace(
            weight_set=self.replace(total=total),
            rounding=Rounding(ratio * size, ratio * noise, value_noise),
            depth=ratio * state.depth,
            tol=xp.minimum(ratio, 1) * state.tol,
        )


class _WithVoid(Derivatives):
    """On atoms with a last coordinate that is 1, or 0 at the void. It needs no further kernel."""

    def __init__(self, functional: Functional):
        super().__init__(functional)
        self._doubled = Derivatives(of_shares(functional, np.float64(2)))

    @property
    def can_hold(self) -> bool:
        return False

    def head(self, rows: int) -> "_WithVoid":
        return _WithVoid(self.functional.head(rows))

    def affords_curvature(self, n: int, d: int, move: bool) -> bool:
        return super().affords_curvature(n, d - 1, move)

    def uncentred(self, atoms: Atoms, shares: Weights) -> tuple[Gradient, XpScalar]:
        """With total · g in place of h; and ∫ g dν."""
        halves = xp.maximum(shares / 2, negligible_weight())
        return uncentred(self._doubled.gradient(atoms, halves), shares / 2)

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        return _centred(*self.uncentred(atoms[:, :-1], weights * atoms[:, -1]), atoms[:, -1] > 0)

    def influence(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, atoms: Atoms, weights: Weights
    ) -> tuple[Gradient, Callable[[Atoms], Float[Array, " m"]]]:
        halves = weights * atoms[:, -1] / 2
        at, h = self._doubled.influence(atoms[:, :-1], xp.maximum(halves, negligible_weight()))
        at, level = uncentred(at, halves)

        def at_points(points: Atoms) -> Float[Array, " m"]:
            return xp.where(points[:, -1] > 0, (h(points[:, :-1]) + level) / 2, 0) - level

        return _centred(at, level, atoms[:, -1] > 0), at_points

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        """The kernel's holds for changes that keep the mass. A difference gives the rest."""
        points, is_real = atoms[:, :-1], live & (atoms[:, -1] > 0)
        (n, d), shares = points.shape, weights * atoms[:, -1]
        halves = xp.maximum(shares / 2, negligible_weight())
        interaction, local = self._doubled.curvature(points, halves, is_real, move)
        pivot = 1.0 * (xp.arange(n) == xp.where(is_real, shares, -1).argmax())
        step = difference_step() * xp.where(
            shares.sum() > eps() ** 0.5, shares.sum(), eps() ** 0.25
        )
        here, there = (self.uncentred(points, w)[0] for w in (shares, shares + step * pivot))
        rates = xp.append(there.h - here.h, (there.slope - here.slope).ravel()[: n * d * move])
        rates, is_weight = finite_or_zero(rates / step), 1.0 * (np.arange(len(rates)) < n)

        pivot = xp.pad(pivot, (0, len(rates) - n))
        column, corner = interaction @ pivot / 4, pivot @ interaction @ pivot / 4
        change = rates - column - is_weight * (rates @ pivot - corner) / 2
        whole = interaction / 4 + xp.outer(change, is_weight) + xp.outer(is_weight, change)
        if local is None:
            return Curvature(whole * xp.outer(is_real, is_real), None)
        # Each atom's dipole gains a last entry, for the coordinate that never moves.
        places = np.append(np.arange(n), n + np.arange(n * d).reshape(n, d)[:, [*range(d), 0]])
        counts = xp.append(is_real, is_real[:, None] & (np.arange(d + 1) < d))
        local = xp.pad(local * is_real[:, None, None] / 2, ((0, 0), (0, 1), (0, 1)))
        return Curvature(whole[places][:, places] * xp.outer(counts, counts), local)


def _centred(at: Gradient, level: XpScalar, is_real: Bool[Array, " n"]) -> Gradient:
    slope = xp.pad(xp.where(is_real[:, None], at.slope, 0), ((0, 0), (0, 1)))
    return Gradient(at.value, xp.where(is_real, at.h, 0) - level, slope)
