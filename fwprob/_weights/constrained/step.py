"""One step: re-weight under the constraints, then try to do better by merging and sliding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._domains import Domain
from ..._functionals import Atoms, Weights
from ..._gap.convergence import resolution
from ..._measure import unchecked
from ..._numerics.distances import squared_distances
from ..._numerics.precision import eps, finite_or_zero, tiny
from ..._numerics.sequences import branch
from ..._numerics.switch import XpScalar, cond, needed, padded, select, while_loop, xp
from ..._problem import Problem
from ..._state import Duals, State, holding, stand_in
from ..correction import slide_and_merge, subproblem_for
from ..correction.merge import absorbed, have_met
from .master import Master, Point
from .model import Sliding
from .sequential import Solved, optimised
from .wells import Wells, wells_of

_MULTISCALE_POINTS = 48
"""Candidates at every scale of distance, while the measure is infeasible. Where feasible measures
are scarce, one atom a step would take dozens of steps to reach their scale."""
_FINEST_SCALE = 1e-7
"""Of the domain: the shortest of those distances. The allowed mass may lie that near."""
_ROUGH = 1e-3
"""Of the gap. The next search will change the atoms, so more precision is wasted."""
_URGENT = 10
"""An empty atom is badly needed if it lowers a case or a row by this many times its usual size."""
_SEEDED = 0.125
"""The most mass that such atoms start with. From near zero, Newton's method can only double it."""
_SPARE_PER_ROW = 2
"""Empty atoms that are kept for each row. They bound duals that the others leave undetermined."""
_LARGER_HESSIAN = 2
"""Times the rows allowed without constraints, where L-BFGS is a better substitute for a Hessian."""
_SPARE_SLIDING = 2
"""Slots in that Hessian for each atom with weight. The empty atoms bound the duals."""
_NOISE_OF_H = 16
"""In rounding errors of its terms. A smaller difference in h shows neither a well nor a kink."""


class _Outcome(NamedTuple):
    atoms: Atoms
    weights: Weights
    duals: Duals
    value: XpScalar
    """Infinite unless the measure is feasible."""


class _Attempt(NamedTuple):
    outcome: _Outcome
    is_fallback: XpScalar
    """Whether the next attempt follows a failure, and so merges nothing."""
    is_repeat: XpScalar
    """Whether it follows a success, in which some atoms slid together."""
    done: XpScalar


def constrained_step(
    problem: Problem, state: State, candidates: Float[Array, "b d"], slide: bool, prune: bool
) -> State:
    """The state with the best measure on its atoms and the candidates, and that measure's duals."""
    capacity = len(state.weights)
    atoms, weights, live = _pool(state, candidates)
    master = _master(problem, state, live, slide)
    noise, target = master.value_noise, master.target

    duals = state.duals._replace(shares=state.duals.shares * state.feasible)
    at, duals = optimised(master, _seeded(master, atoms, weights, duals), duals, None)
    free = duals._replace(multipliers=0 * duals.multipliers)
    on_plateau = _is_on_plateau(master, at, free)
    duals = select(on_plateau, free, duals)

    # Each case with a share, beyond the first, binds as a constraint does.
    rows = len(duals.multipliers) + (duals.shares > eps() ** 0.5).sum() - 1
    # Columns are dropped only after a gain, or the same few could come and go for ever.
    spare = xp.where(prune & _has_gained(master, at), _SPARE_PER_ROW * rows, len(live))
    live = _kept(master, at, duals, spare)
    order = _by_worth(at, duals, live)
    atoms, weights, live = (x[order][needed(live[order])] for x in (at.atoms, at.weights, live))
    atoms = select(live, atoms, atoms[:1])
    fits = (weights > 0).sum() <= capacity
    value = xp.where(fits & master.is_feasible(at), at.value, np.inf)
    found = _Outcome(*_in_slots(atoms, weights, capacity), duals, value)
    old = state.with_atoms(candidates)
    old = _Outcome(*_in_slots(old.atoms, old.weights, capacity), state.duals, state.value)
    best = select(~fits & state.feasible, old, found)

    # A Hessian in the atoms has room for the worthiest, if all those with weight are among them.
    most = _most_sliding(master, duals) if slide else capacity
    if most < len(atoms[:capacity]) and most < _SPARE_SLIDING * len(atoms[needed(weights > 0)]):
        best = _slid_on_lagrangian(master, best, rows)
        slide, most = False, capacity
    slid = cond(
        ~duals.seeks_feasibility & ((slide & ~on_plateau) | ~fits),
        lambda: _improved(master._replace(live=live), atoms, weights, duals, best, slide, most),
        lambda: best,
    )
    # Sliding can carry off the very atom that refuted the last duals, and then return to those.
    is_level = slid.value >= best.value - noise - target
    is_refuted = master.gap(at, slid.duals) > xp.maximum(state.gap / 2, target)
    best = select(fits & (best.value < np.inf) & is_level & is_refuted, best, slid)
    state = state._replace(duals=best.duals)
    return holding(state, unchecked(best.atoms, best.weights), prune=False)


def _master(problem: Problem, state: State, live: Bool[Array, " n"], slide: bool) -> Master:
    """The stand-in on the live atoms, with the precision that the state calls for."""
    finest, rough = resolution(state), _ROUGH * slide * xp.minimum(state.gap, state.rounding.h_size)
    target = xp.maximum(xp.fmax(finest, rough), state.rounding.h_noise * state.feasible)
    noise = xp.where(state.feasible, state.rounding.value_noise, 0)
    return Master(problem, state, stand_in(problem, state), live, target, finest, noise)


def _has_gained(master: Master, at: Point) -> XpScalar:
    """Whether J is lower than at the state, or the violation halved if that was infeasible."""
    state = master.state
    is_lower = at.value < state.value - master.value_noise - master.target
    is_nearer = abs(master.excess(at)).max(initial=0) < state.feasibility.violation / 2
    return xp.where(state.feasible, is_lower, is_nearer)


def _in_slots(atoms: Atoms, weights: Weights, capacity: int) -> tuple[Atoms, Weights]:
    weights = padded(weights, capacity, 0)
    return padded(atoms, capacity), weights / weights.sum()


def _live(atoms: Atoms, weights: Weights) -> Bool[Array, " n"]:
    """The atoms that have weight, or that repeat no earlier one."""
    index = xp.arange(len(atoms))
    repeats = ((squared_distances(atoms, atoms) == 0) & (index < index[:, None])).any(axis=1)
    return ~repeats | (weights > 0)


def candidates_with(problem: Problem, state: State, incoming: Atoms) -> Atoms:
    if not problem.constraints:
        return incoming
    return xp.concatenate([incoming, _multiscale_points(problem.domain, state)])


def _pool(state: State, candidates: Atoms) -> tuple[Atoms, Weights, Bool[Array, " n"]]:
    """The atoms to choose from, their weights, and which of them are not mere padding."""
    atoms = xp.concatenate([state.atoms, candidates])
    weights = padded(state.weights, len(atoms), 0)
    live = _live(atoms, weights)
    kept = needed(live)
    return atoms[kept], weights[kept], live[kept]


def _multiscale_points(domain: Domain, state: State) -> Float[Array, "k d"]:
    """Candidates ever nearer to a few centres, or mere padding once the measure is feasible."""
    # Only mass near the mean lowers every variance at once, and no minimum of h need lie there.
    mean = domain.barycentre(state.atoms, state.weights)
    centres = xp.stack([state.minima.points[0], state.atoms[state.weights.argmax()], mean])
    centres = centres[np.arange(_MULTISCALE_POINTS) % len(centres)]
    directions = domain.displacement(centres, domain.spread(branch(state.seed, 2), len(centres)))
    points = centres + np.geomspace(1, _FINEST_SCALE, _MULTISCALE_POINTS)[:, None] * directions
    return cond(state.feasible, lambda: 0 * points + state.atoms[0], lambda: domain.retract(points))


def _seeded(master: Master, atoms: Atoms, weights: Weights, duals: Duals) -> Point:
    """With some mass on each atom that is badly needed, or on all if a value is not finite."""
    at, curved = master.at(atoms, weights), len(master.problem.constraints.functionals)
    first = len(at.sizes) - curved
    needs = at.rows.columns[first:] < -_URGENT * at.sizes[first:, None]
    of_cases = at.cases.columns < -_URGENT * master.problem.start.size
    needs = needs.any(axis=0) | (of_cases.any(axis=0) & ~duals.seeks_feasibility)
    stuck = ~xp.isfinite(at.rows.values).all() | (~xp.isfinite(at.value) & ~duals.seeks_feasibility)
    wanted = master.live & (stuck | (needs & (weights == 0)))
    share = _SEEDED * wanted / xp.where(stuck, wanted.sum(), master.live.sum())
    return cond(
        wanted.any(), lambda: master.at(atoms, (1 - share.sum()) * weights + share), lambda: at
    )


def _is_on_plateau(master: Master, at: Point, free: Duals) -> XpScalar:
    """Whether J is flat and least at the atoms, as an indicator can be. Every multiplier is then
    zero, and the trace of one that an interior method leaves would be the whole of h."""
    h, slopes = at.h(free), at.weighted(free, "slopes")
    is_least = ~master.live | (h >= -(eps() ** 2) * abs(finite_or_zero(h)).max())
    is_flat = (at.weights == 0) | ~slopes.any(axis=1)
    return ~free.seeks_feasibility & master.is_feasible(at) & (is_least & is_flat).all()


def _by_worth(at: Point, duals: Duals, live: Bool[Array, " n"]) -> Int[Array, " n"]:
    """Atoms with weight first, and then those that are nearest to deserving some."""
    lengths = (abs(at.rows.columns) / duals.units[:, None]).max(axis=0, initial=1)
    cost = xp.where(live, xp.fmin(at.h(duals) / lengths, 1 / tiny()), np.inf)
    return xp.lexsort((cost, -at.weights * lengths))


def _kept(master: Master, at: Point, duals: Duals, spare: XpScalar) -> Bool[Array, " n"]:
    """The atoms with weight, and the `spare` worthiest of the others."""
    rank = xp.argsort(_by_worth(at, duals, master.live))
    return master.live & (rank < (at.weights > 0).sum() + spare)


def _most_sliding(master: Master, duals: Duals) -> int:
    limit = master.lagrangian(duals).costs.joint_limit
    return _LARGER_HESSIAN * limit // (master.problem.domain.dim + 1)


def _better(master: Master, found: Solved, best: _Outcome) -> tuple[_Outcome, XpScalar]:
    """What was found if it is feasible and no worse, or else `best`; and whether it was taken."""
    at, duals = found
    is_met = abs(master.excess(at)) <= master.posed.constraints.rounding(at.sizes)
    is_lower = at.value <= best.value + master.noise(at, duals) + master.resolution
    accepted = is_met.all() & is_lower & master.is_feasible(at) & ~duals.seeks_feasibility
    atoms = select(master.live, at.atoms, at.atoms[at.weights.argmax()][None])
    new = _Outcome(*_in_slots(atoms, at.weights, len(best.weights)), duals, at.value)
    return select(accepted, new, best), accepted


def _improved(
    master: Master,
    atoms: Atoms,
    weights: Weights,
    duals: Duals,
    best: _Outcome,
    slide: bool,
    most: int,
) -> _Outcome:
    """Start from one atom in each well of h, in the state's slots. Failing that, from `best`.

    An atom of the optimum that is not among the master's is imitated by twins on either side. Once
    those are merged and the constraints broken, only sliding can mend them.
    """
    domain, capacity = master.problem.domain, len(best.weights)

    def attempt(now: _Attempt) -> _Attempt:
        last, is_first = now.outcome, ~(now.is_fallback | now.is_repeat)
        again = padded(last.atoms, len(atoms)), padded(last.weights, len(atoms), 0), last.duals
        x, w, start_duals = select(is_first, (atoms, weights, duals), again)
        index = xp.arange(len(w))
        movable, reach, has_twins = xp.zeros(x.shape, bool), xp.ones(len(w)), np.False_
        if slide:
            hosts, can_slide, reach = _wells(master, x, w, start_duals)
            hosts = xp.where(now.is_fallback, index, hosts)
            has_twins = (hosts != index).any()
            # A flat J spreads the weight over too many atoms, and gives sliding no curvature.
            only_reweights = now.is_fallback & (best.value == np.inf)
            movable = can_slide[:, None] & domain.continuous & ~only_reweights
            x, w = absorbed(domain, x, w, hosts)
        slots = xp.argsort(~(w > 0), stable=True)[: min(capacity, most)]
        few = master._replace(live=_live(x, w)[slots])
        sliding = Sliding(movable[slots], reach[slots], 0.0) if slide else None
        start = few.at(x[slots], w[slots] / w[slots].sum())
        outcome, accepted = _better(few, optimised(few, start, start_duals, sliding), last)
        has_fallback = (has_twins & (best.value < np.inf)) | ((weights > 0).sum() > capacity)
        falls_back = is_first & ~accepted & has_fallback
        repeats = is_first & accepted & (slide and have_met(domain, outcome.atoms, outcome.weights))
        return _Attempt(outcome, falls_back, repeats, ~(falls_back | repeats))

    first = _Attempt(best, np.False_, np.False_, np.False_)
    return while_loop(lambda now: ~now.done, attempt, first).outcome


def _wells(master: Master, atoms: Atoms, weights: Weights, duals: Duals) -> Wells:
    at, h = master.at(atoms, weights), master.lagrangian(duals).influence(atoms, weights)[1]
    noise = _NOISE_OF_H * eps() * finite_or_zero(at.terms(duals))
    return wells_of(h, master.problem.domain, atoms, weights, noise + master.value_noise)


def _slid_on_lagrangian(master: Master, best: _Outcome, rows: XpScalar) -> _Outcome:
    """For a measure too large for a Hessian in its atoms. If it has far more atoms than rows, the
    Lagrangian alone shows where they should go, and their weights can mend the constraints."""

    def slid() -> _Outcome:
        kept = needed(best.weights > 0)
        at_best = master.state._replace(duals=best.duals)
        mu = unchecked(best.atoms[kept], best.weights[kept])
        mu = slide_and_merge(subproblem_for(master.problem, at_best, mu), at_best, mu)
        few = master._replace(live=_live(mu.atoms, mu.weights))
        at = few.at(mu.atoms, mu.weights / mu.weights.sum())
        return _better(few, optimised(few, at, best.duals, None), best)[0]

    is_ample = (best.value < np.inf) & ((best.weights > 0).sum() > _SPARE_PER_ROW * (rows + 1))
    return cond(is_ample & master.state.feasible, slid, lambda: best)
