"""One step: re-weight under the constraints, then try to do better by merging and sliding."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._functionals import Atoms, Weights
from ..._measure import unchecked
from ..._numerics.distances import squared_distances
from ..._numerics.precision import eps, finite_or_zero, tiny
from ..._numerics.sequences import branch
from ..._numerics.switch import cond, needed, padded, select, while_loop, xp
from ..._problem import Prices, Problem
from ..correction import resolution, slide_and_merge
from ..correction.merge import absorbed
from ..state import State, holding
from .master import Master, Point
from .model import Sliding
from .sequential import Solved, optimised
from .wells import wells_of

_RUNGS, _SHORTEST_RUNG = 48, 1e-7
"""Points at every scale of distance, down to this part of the domain. Where feasible measures are
scarce, one atom a step would take dozens of steps to reach their scale."""
_ROUGH = 1e-3
"""Of the gap. The next search will change the atoms, so more precision is wasted."""
_URGENT, _SEEDED = 10, 0.125
"""From zero, Newton's method can only double the weight of an atom that is badly needed. So if h
is below the first times its usual size, such atoms start with the second of the mass."""
_SPARE_PER_ROW = 2
"""Empty atoms that are kept, since they bound the prices that the others leave undetermined."""
_DEARER_HESSIAN = 2
"""Than without constraints, where a quasi-Newton method is a better substitute."""
_SPARE_SLIDING = 2
"""Slots in that Hessian for each atom with weight. The empty atoms bound the prices."""
_NOISE_OF_H = 16
"""In rounding errors of its terms."""


class _Outcome(NamedTuple):
    atoms: Atoms
    weights: Weights
    prices: Prices
    value: Any
    """Infinite unless the measure is feasible."""


def constrained_step(
    problem: Problem, state: State, incoming: Float[Array, "b d"], slide: bool, prune: bool
) -> State:
    """The state with the best measure on its atoms and `incoming`, and that measure's prices."""
    capacity, (atoms, weights, live) = len(state.weights), _pool(problem, state, incoming)
    rough = _ROUGH * slide * xp.minimum(state.gap, state.rounding.h_size)
    target = xp.maximum(xp.fmax(resolution(state), rough), state.rounding.h_noise * state.feasible)
    noise = xp.where(state.feasible, state.rounding.value_noise, 0)
    master = Master(problem, state.surrogate, live, target, resolution(state), noise)
    prices = state.surrogate.prices
    prices = prices._replace(shares=prices.shares * state.feasible)
    at, prices = optimised(master, _seeded(master, atoms, weights, prices), prices, None)
    free = prices._replace(multipliers=0 * prices.multipliers)
    on_plateau = _is_on_plateau(master, at, free)
    prices = select(on_plateau, free, prices)

    # Columns are dropped only after a gain, or the same few could come and go for ever.
    nearer = abs(master.excess(at)).max(initial=0) < state.violation / 2
    gained = xp.where(state.feasible, at.value < state.value - noise - target, nearer)
    rows = len(prices.multipliers) + (prices.shares > eps() ** 0.5).sum() - 1
    live = _kept(master, at, prices, xp.where(prune & gained, _SPARE_PER_ROW * rows, len(live)))
    order = _by_worth(at, prices, live)
    atoms, weights, live = (x[order][needed(live[order])] for x in (at.atoms, at.weights, live))
    atoms = select(live, atoms, atoms[:1])
    fits = (weights > 0).sum() <= capacity
    value = xp.where(fits & master.is_feasible(at), at.value, np.inf)
    found = _Outcome(*_in_slots(atoms, weights, capacity), prices, value)
    old = state.with_atoms(incoming)
    old = _Outcome(
        *_in_slots(old.atoms, old.weights, capacity), state.surrogate.prices, state.value
    )
    best = select(~fits & state.feasible, old, found)

    # A Hessian in the atoms has room for the worthiest, if all those with weight are among them.
    most = _most_sliding(master, prices) if slide else capacity
    if most < len(atoms[:capacity]) and most < _SPARE_SLIDING * len(atoms[needed(weights > 0)]):
        best = _slid_on_lagrangian(master, state, best, rows)
        slide, most = False, capacity
    slid = cond(
        ~prices.restoring & ((slide & ~on_plateau) | ~fits),
        lambda: _improved(master._replace(live=live), atoms, weights, prices, best, slide, most),
        lambda: best,
    )
    # Sliding can carry off the very atom that refuted the last prices, and then return to those.
    is_level = slid.value >= best.value - noise - target
    is_refuted = master.gap(at, slid.prices) > xp.maximum(state.gap / 2, target)
    best = select(fits & (best.value < np.inf) & is_level & is_refuted, best, slid)
    state = state._replace(surrogate=state.surrogate._replace(prices=best.prices))
    return holding(state, unchecked(best.atoms, best.weights), prune=False)


def _in_slots(atoms: Atoms, weights: Weights, capacity: int) -> tuple[Atoms, Weights]:
    weights = padded(weights, capacity, 0)
    return padded(atoms, capacity), weights / weights.sum()


def _distinct(atoms: Atoms) -> Bool[Array, " n"]:
    index = xp.arange(len(atoms))
    return ~((squared_distances(atoms, atoms) == 0) & (index < index[:, None])).any(axis=1)


def _pool(problem: Problem, state: State, incoming: Any) -> tuple[Atoms, Weights, Any]:
    """The atoms to choose from, their weights, and which of them are not mere padding."""
    parts, domain = [state.atoms, incoming], problem.domain
    if problem._constraints:
        # Only mass near the mean lowers every variance at once, and no minimum of h need lie there.
        heaviest, mean = state.atoms[state.weights.argmax()], state.weights @ state.atoms
        centres = xp.stack([state.minima.points[0], heaviest, mean])
        centres = centres[np.arange(_RUNGS) % len(centres)]
        ways = domain._spread(branch(state.seed, 2), _RUNGS) - centres
        ladder = centres + np.geomspace(1, _SHORTEST_RUNG, _RUNGS)[:, None] * ways
        parts.append(
            cond(
                state.feasible, lambda: 0 * ladder + state.atoms[0], lambda: domain._retract(ladder)
            )
        )
    atoms = xp.concatenate(parts)
    weights = padded(state.weights, len(atoms), 0)
    live = _distinct(atoms) | (weights > 0)
    return tuple(x[needed(live)] for x in (atoms, weights, live))  # pyright: ignore


def _seeded(master: Master, atoms: Atoms, weights: Weights, prices: Prices) -> Point:
    at, curved = master.at(atoms, weights), len(master.problem._constraints.functionals)
    first = len(at.sizes) - curved
    needs = at.rows.columns[first:] < -_URGENT * at.sizes[first:, None]
    of_cases = at.cases.columns < -_URGENT * master.problem._size_at_start
    needs = needs.any(axis=0) | (of_cases.any(axis=0) & ~prices.restoring)
    stuck = ~xp.isfinite(at.rows.values).all() | (~xp.isfinite(at.value) & ~prices.restoring)
    wanted = master.live & (stuck | (needs & (weights == 0)))
    share = _SEEDED * wanted / xp.where(stuck, wanted.sum(), master.live.sum())
    return cond(
        wanted.any(), lambda: master.at(atoms, (1 - share.sum()) * weights + share), lambda: at
    )


def _is_on_plateau(master: Master, at: Point, free: Prices) -> Any:
    """Whether J is flat and least at the atoms, as an indicator can be. No row has a price then,
    and the trace of one that an interior method leaves would be the whole of h."""
    h, slopes = at.h(free), at.priced(free, "slopes")
    is_least = ~master.live | (h >= -(eps() ** 2) * abs(finite_or_zero(h)).max())
    is_flat = (at.weights == 0) | ~slopes.any(axis=1)
    return ~free.restoring & master.is_feasible(at) & (is_least & is_flat).all()


def _by_worth(at: Point, prices: Prices, live: Any) -> Any:
    """Atoms with weight first, and then those that are nearest to deserving some."""
    lengths = (abs(at.rows.columns) / prices.units[:, None]).max(axis=0, initial=1)
    cost = xp.where(live, xp.fmin(at.h(prices) / lengths, 1 / tiny()), np.inf)
    return xp.lexsort((cost, -at.weights * lengths))


def _kept(master: Master, at: Point, prices: Prices, spare: Any) -> Bool[Array, " n"]:
    rank = xp.argsort(_by_worth(at, prices, master.live))
    return master.live & (rank < (at.weights > 0).sum() + spare)


def _most_sliding(master: Master, prices: Prices) -> int:
    limit = master.lagrangian(prices).costs.joint_limit
    return _DEARER_HESSIAN * limit // (master.problem.domain.dim + 1)


def _better(master: Master, found: Solved, best: _Outcome) -> tuple[_Outcome, Any]:
    at, prices = found
    is_met = abs(master.excess(at)) <= master.problem._constraints.rounding(at.sizes)
    is_lower = at.value <= best.value + master.noise(at, prices) + master.resolution
    accepted = is_met.all() & is_lower & master.is_feasible(at) & ~prices.restoring
    atoms = select(master.live, at.atoms, at.atoms[at.weights.argmax()][None])
    new = _Outcome(*_in_slots(atoms, at.weights, len(best.weights)), prices, at.value)
    return select(accepted, new, best), accepted


def _improved(
    master: Master,
    atoms: Atoms,
    weights: Weights,
    prices: Prices,
    best: _Outcome,
    slide: bool,
    most: int,
) -> _Outcome:
    """Start from one atom in each well of h, in the state's slots. Failing that, from `best`.

    An atom of the optimum that is not among the master's is imitated by twins on either side. Once
    those are merged and the constraints broken, only sliding can mend them.
    """
    domain, capacity = master.problem.domain, len(best.weights)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        is_second = carry[0] > 0
        again = padded(best.atoms, len(atoms)), padded(best.weights, len(atoms), 0)
        (x, w), p = select(is_second, (again, best.prices), ((atoms, weights), prices))
        movable, reach, has_twins = xp.zeros(x.shape, bool), xp.ones(len(w)), np.False_
        if slide:
            at, h = master.at(x, w), master.lagrangian(p).influence(x, w)[1]
            noise = _NOISE_OF_H * eps() * finite_or_zero(at.terms(p))
            hosts, can_slide, reach = wells_of(h, domain, x, w, noise + master.value_noise)
            hosts = xp.where(is_second, xp.arange(len(w)), hosts)
            has_twins = (hosts != xp.arange(len(w))).any()
            movable = can_slide[:, None] & domain._continuous
            x, w = absorbed(domain, x, w, hosts)
        live = _distinct(x) | (w > 0)
        rows = xp.argsort(~(w > 0), stable=True)[: min(capacity, most)]
        x, w, live, movable, reach = (a[rows] for a in (x, w, live, movable, reach))
        few, sliding = master._replace(live=live), Sliding(movable, reach, 0.0) if slide else None
        found = optimised(few, few.at(x, w / w.sum()), p, sliding)
        outcome, accepted = _better(few, found, best)
        is_last = (
            is_second | ~(has_twins | ((weights > 0).sum() > capacity)) | ~(best.value < np.inf)
        )
        return carry[0] + 1, outcome, accepted | is_last

    return while_loop(lambda carry: ~carry[2], attempt, (0, best, np.False_))[1]


def _slid_on_lagrangian(master: Master, state: State, best: _Outcome, rows: Any) -> _Outcome:
    """For a measure too large for a Hessian in its atoms. If it has far more atoms than rows, the
    Lagrangian alone shows where they should go, and their weights can mend the constraints."""

    def slid() -> _Outcome:
        kept = needed(best.weights > 0)
        priced = state._replace(surrogate=state.surrogate._replace(prices=best.prices))
        mu = slide_and_merge(
            master.problem, priced, unchecked(best.atoms[kept], best.weights[kept])
        )
        few = master._replace(live=_distinct(mu.atoms) | (mu.weights > 0))
        at = few.at(mu.atoms, mu.weights / mu.weights.sum())
        return _better(few, optimised(few, at, best.prices, None), best)[0]

    is_ample = (best.value < np.inf) & ((best.weights > 0).sum() > _SPARE_PER_ROW * (rows + 1))
    return cond(is_ample & state.feasible, slid, lambda: best)
