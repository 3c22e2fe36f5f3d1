"""Re-weighting, with or without sliding."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..._functionals import Gradient
from ..._functionals.shortcuts import for_a_step
from ..._gap.convergence import is_stalling, resolution
from ..._gap.far_rounding import is_vast
from ..._measure import Measure, unchecked
from ..._numerics.switch import XpScalar, cond, needed, select, while_loop, xp
from ..._problem import Problem
from ..._state import State, live_slots, stand_in
from .differences import lacks_slopes
from .faces import pinned_at_jumps
from .in_turns import in_turns, takes_turns
from .merge import have_met, merge
from .newton import newton
from .quasi_newton import is_cheap, quasi_newton
from .subproblem import Iterate, Subproblem

_ROUGH = 1e-3
"""Of the gap. While atoms slide, the next search will change the support, so more is wasted."""
_LEAST_SIZE = 1e-3
"""Of h at the default start, for when h has all but vanished."""
_MOST_TOLERANCES = 1e7
"""A bound on that size, since the default start spans the domain however wide it is."""
_NEGLIGIBLE = 1e-3
"""Of the rounding error of J. An unwanted atom that adds less can be dropped unnoticed."""
_LEAST_WEIGHT = 1e-14
"""A lighter atom is always dropped, since it is all but lost in the rounding of the total mass."""
_CLOSE = 1e-3
"""Of the size of h. With a smaller gap, an idle step means that L-BFGS is creeping."""
_LARGER_HESSIAN = 4
"""Where L-BFGS creeps, a Hessian with this many times the usual rows is still worth its cost."""
_SEED_DECAY = 0.125
"""The factor on the new atoms' share at each trial. Only its order of magnitude matters."""
_SEED_TRIALS = 14
"""So many bring that share down to near the least weight that is kept."""


def subproblem_for(problem: Problem, state: State, mu: Measure) -> Subproblem:
    """The stand-in on these atoms, with the precision that the state calls for."""
    h_size, h_noise, value_noise = state.rounding
    least = _LEAST_SIZE * problem.start.size_on_atoms
    least = xp.minimum(least, _MOST_TOLERANCES * (state.tol + h_noise))
    # After an idle step, only the true derivatives will do.
    error = xp.where(state.last_gain.steps_since == 0, state.shortcut_error, np.inf)
    derivatives = stand_in(problem, state).lagrangian
    return Subproblem(
        for_a_step(derivatives, error, tol=state.tol, depth=state.depth, h_size=h_size),
        problem.domain,
        live=live_slots(mu.atoms, mu.weights),
        movable=xp.broadcast_to(problem.domain.continuous, mu.atoms.shape),
        target=xp.maximum(resolution(state), h_noise),
        h_size=xp.maximum(h_size, least),
        h_noise=h_noise,
        value_noise=value_noise,
    )


def reweight(sub: Subproblem, state: State, mu: Measure) -> Measure:
    """The best weights for these atoms."""
    start = seeded(sub, mu, state, move=False)
    at = cond(
        _takes_newton(sub, start, state, move=False),
        lambda: newton(sub, start, move=False),
        lambda: quasi_newton(sub, start, move=False),
    )
    return tidied(sub, at)


def slide_and_merge(exact: Subproblem, state: State, mu: Measure) -> Measure:
    """Better positions and weights, with the atoms that h cannot tell apart merged."""
    rough = _ROUGH * xp.minimum(state.depth, state.rounding.h_size)
    sub = exact._replace(target=xp.maximum(exact.target, rough))
    sub, start = pinned_at_jumps(sub, seeded(sub, mu, state, move=True))
    fine = sub._replace(target=exact.target)
    if sub.derivatives.costs.is_pairwise:
        start = _past_kinks(sub, fine, start, state, mu)

    def by_newton() -> Measure:
        # On a line one step often ends the solve, so it aims at the final precision.
        return _by_newton(fine if state.atoms.shape[1] == 1 else sub, exact, start, state)

    def by_lbfgs() -> Measure:
        # One step often ends a costly solve too, whose start has an atom for each row of data.
        at = cond(
            takes_turns(sub, start, state),
            lambda: in_turns(sub, start),
            lambda: quasi_newton(sub if is_cheap(sub) else fine, start, move=True),
        )
        merged = merge(exact, at)
        # With h zero on the atoms, the gap is of second order in the error of their positions.
        kept = sub._replace(live=(merged.weights > 0) | (sub.live & (at.weights == 0)))
        return tidied(kept, _reweighted(kept, merged))

    return cond(_takes_newton(sub, start, state, move=True), by_newton, by_lbfgs)


def polish(
    sub: Subproblem, mu: Measure, slide: bool, may_jump: bool, target: XpScalar, iterations: int
) -> Measure:
    """These atoms, optimised until h is within `target` after a small change in J."""
    sub = sub._replace(target=xp.maximum(target, sub.h_noise))
    at = sub.evaluate(mu.atoms, mu.weights)
    if slide and may_jump:
        sub, at = pinned_at_jumps(sub, at)
    if slide and _affords_newton(sub, at, move=True):
        at = newton(sub, at, True, iterations)
        return tidied(
            sub,
            cond(have_met(sub.domain, at.atoms, at.weights), lambda: merge(sub, at), lambda: at),
        )
    return tidied(sub, _reweighted(sub, quasi_newton(sub, at, move=True) if slide else at))


def _past_kinks(
    sub: Subproblem, fine: Subproblem, at: Iterate, state: State, mu: Measure
) -> Iterate:
    """A kink between atoms can leave autodiff no slope at any of them, or a Hessian no digits when
    the slots are full and only sliding is left. L-BFGS moves them then."""
    has_none = cond(
        at.gradient.slope.any(), lambda: np.False_, lambda: lacks_slopes(sub.derivatives, mu)
    )
    own = sub._replace(target=xp.where(has_none, sub.target, fine.target), by_differences=has_none)
    return cond(
        has_none | (state.live.all() & (state.last_gain.steps_since > 0)),
        lambda: quasi_newton(own, own.evaluate(at.atoms, at.weights), move=True),
        lambda: at,
    )


class _Round(NamedTuple):
    left: XpScalar
    """How many rounds remain."""
    at: Iterate
    live: Bool[Array, " n"]
    target: XpScalar


def _by_newton(sub: Subproblem, exact: Subproblem, start: Iterate, state: State) -> Measure:
    """Where h is vast far away, it magnifies an imbalance that is negligible on the support. An
    atom there is too light to keep, so in a second round the others remove that imbalance."""
    rounds = 1 + (is_vast(state) & (state.last_gain.steps_since > 0))

    def one_round(now: _Round) -> _Round:
        own = sub._replace(live=now.live, target=now.target)
        moved = newton(own, now.at, move=True)
        at = cond(now.left == rounds, lambda: merge(exact, moved), lambda: moved)
        mu = tidied(own, at)
        tidy = Iterate(mu.atoms, mu.weights, at.gradient)
        at = cond(now.left > 1, lambda: own.evaluate(mu.atoms, mu.weights), lambda: tidy)
        return _Round(now.left - 1, at, mu.weights > 0, 0.0)

    first = _Round(rounds, start, sub.live, sub.target)
    last = while_loop(lambda now: now.left > 0, one_round, first).at
    return unchecked(last.atoms, last.weights)


def _affords_newton(sub: Subproblem, at: Iterate, move: bool) -> bool:
    n, d = at.atoms[needed(sub.working(at))].shape
    return sub.derivatives.affords_curvature(n, d, move)


def _takes_newton(sub: Subproblem, at: Iterate, state: State, move: bool) -> XpScalar:
    """Where an atom is about to split, or many overlap, L-BFGS only creeps along a valley of J. A
    larger Hessian is then worth its cost."""
    (n, d), costs = at.atoms[needed(sub.working(at))].shape, sub.derivatives.costs
    size, limit = (n * (d + 1), costs.joint_limit) if move else (n, costs.weights_limit)
    # Near an exact fit h vanishes with the gap, which then never looks close.
    is_close = (state.depth < _CLOSE * state.rounding.h_size) | is_stalling(state)
    is_needed = size <= _LARGER_HESSIAN * limit and is_close & (state.last_gain.steps_since > 0)
    return _affords_newton(sub, at, move) or is_needed


def _reweighted(sub: Subproblem, at: Iterate) -> Iterate:
    return (newton if _affords_newton(sub, at, move=False) else quasi_newton)(sub, at, move=False)


def tidied(sub: Subproblem, at: Iterate) -> Measure:
    """L-BFGS leaves traces of weight where Newton's method leaves zeros."""
    negligible = at.weights * sub.h_size < _NEGLIGIBLE * sub.value_noise
    dropped = (negligible & (at.gradient.h > sub.target)) | (at.weights < _LEAST_WEIGHT)
    dropped &= at.weights < at.weights.max()  # Where h has no size, any weight seems negligible.
    return unchecked(select(sub.live, at.atoms, at.atoms[:1]), xp.where(dropped, 0, at.weights))


class _Seeding(NamedTuple):
    at: Iterate
    trial: XpScalar
    done: XpScalar


def seeded(sub: Subproblem, mu: Measure, state: State, move: bool | None) -> Iterate:
    """Give the empty atoms where h < 0 an equal share of mass, as large as lowers J.

    From zero, Newton's method can only double the weight of an atom that some observation badly
    needs, and L-BFGS in √w cannot start at all. `move` is None if Newton's method will not follow.
    """

    is_empty = sub.live & (mu.weights == 0)

    def attempt(now: _Seeding) -> _Seeding:
        unseeded, trial = now.at, now.trial
        chosen = is_empty & (unseeded.gradient.h < 0)
        share = _SEED_DECAY ** (trial - 1.0) * chosen / sub.working(unseeded).sum()
        sown = sub.evaluate(mu.atoms, (1 - share.sum()) * mu.weights + share)
        lower = sown.gradient.value <= unseeded.gradient.value + sub.value_noise
        is_newton = move is not None and _affords_newton(sub, sown, move)
        urgent = state.depth > sub.h_size if is_newton else np.True_
        wanted = urgent & (is_empty & (sown.gradient.h < 0)).any()
        at = select((trial == 0) | lower, sown, unseeded)
        return _Seeding(at, trial + 1, xp.where(trial == 0, ~wanted, lower))

    # The first attempt seeds nothing. It is in the loop so that a trace holds J only once.
    blank = Iterate(mu.atoms, mu.weights, Gradient(0.0, 0 * mu.weights, 0 * mu.atoms))
    first = _Seeding(blank, 0, np.False_)
    return while_loop(lambda now: ~now.done & (now.trial < _SEED_TRIALS), attempt, first).at
