"""Re-weighting, with or without sliding."""

from typing import Any

import numpy as np

from ..._functionals import Gradient
from ..._measure import Measure, unchecked
from ..._numerics.switch import known_to_hold, needed, select, while_loop, xp
from ..._problem import Problem
from ..convergence import is_stalling
from ..far_rounding import is_vast
from ..state import State, live_slots
from ..summarised import for_a_step
from .differences import lacks_slopes
from .faces import pinned_at_jumps
from .in_turns import in_turns, takes_turns
from .merge import merge
from .newton import newton
from .quasi_newton import is_light, quasi_newton
from .subproblem import Iterate, Subproblem

_RESOLUTION = 0.1
"""The part of the tolerance to which h is balanced on the support."""
_ROUGH = 1e-3
"""Of the gap. While atoms slide, the next search will change the support, so more is wasted."""
_LEAST_SIZE = 1e-3
"""Of h at the default start, for when h has all but vanished."""
_MOST_TOLERANCES = 1e7
"""A bound on that size, since the default start spans the domain however wide it is."""
_NEGLIGIBLE, _LEAST_WEIGHT = 1e-3, 1e-14
"""An unwanted atom is dropped if it adds less than the first times the rounding error of J."""
_CLOSE, _DEARER_HESSIAN = 1e-3, 4
"""After an idle step, with a gap under the first times the size of h, a Hessian may have the second
times more rows than usual."""
_SEED_DECAY, _SEED_TRIALS = 0.125, 14
"""The share falls by the first at each trial, and so ends near the least weight that is kept."""


def resolution(state: State) -> Any:
    """Differences in h below this are not worth acting on."""
    if state.surrogate.sample is None:
        return _RESOLUTION * state.tol
    noise = state.noise.h_deviation / xp.sqrt(1.0 * state.surrogate.sample.size)
    return _RESOLUTION * xp.where(state.tol > 0, xp.minimum(noise, state.tol), noise)


def reweight(problem: Problem, state: State, mu: Measure) -> Measure:
    """The best weights for these atoms."""
    sub = _subproblem(problem, state, mu)
    at = _seeded(sub, mu, state, move=False)
    if _needs_newton(sub, at, state, move=False):
        return _tidied(sub, newton(sub, at, move=False))
    return _tidied(sub, _reweighted(sub, at))


def slide_and_merge(problem: Problem, state: State, mu: Measure) -> Measure:
    """Better positions and weights, with the atoms that h cannot tell apart merged."""
    exact = _subproblem(problem, state, mu)
    rough = _ROUGH * xp.minimum(state.surrogate_gap, state.rounding.h_size)
    sub = exact._replace(target=xp.maximum(exact.target, rough))
    at = _seeded(sub, mu, state, move=True)
    sub, at = pinned_at_jumps(sub, at)
    if known_to_hold(~at.gradient.slope.any()) and lacks_slopes(sub.derivatives, mu):
        differenced = sub._replace(by_differences=True)
        at = quasi_newton(differenced, differenced.evaluate(at.atoms, at.weights), move=True)
    elif known_to_hold(state.live.all() & (state.last_gain.steps_since > 0)):
        # Only sliding is left, and a kink between atoms can leave a Hessian no digits to do it.
        at = quasi_newton(exact._replace(movable=sub.movable), at, move=True)
    is_joint = _affords_newton(sub, at, move=True) or _needs_newton(sub, at, state, move=True)
    # One step is often enough on a line, and from a start that has an atom for each row.
    fine = sub._replace(target=exact.target)
    if is_joint:
        sub = fine if problem.domain.dim == 1 else sub
        at = newton(sub, at, move=True)
    elif takes_turns(sub, at, state):
        at = in_turns(sub, at)
    else:
        at = quasi_newton(sub if is_light(sub) else fine, at, move=True)
    merged = merge(exact, at)
    if is_joint and is_vast(state) and state.last_gain.steps_since > 0:
        return _to_rounding(sub, _tidied(sub, merged))
    if is_joint:
        return _tidied(sub, merged)
    # With h zero on the atoms, the gap is of second order in the error of their positions.
    sub = sub._replace(live=(merged.weights > 0) | (sub.live & (at.weights == 0)))
    return _tidied(sub, _reweighted(sub, merged))


def polish(problem: Problem, state: State, slide: bool, target: Any, iterations: int) -> Measure:
    """The state's own atoms, optimised until h is within `target` after a small change in J."""
    mu = state.support
    sub = _subproblem(problem, state, mu)
    sub = sub._replace(target=xp.maximum(target, sub.h_noise))
    at = sub.evaluate(mu.atoms, mu.weights)
    if slide and problem._may_jump:
        sub, at = pinned_at_jumps(sub, at)
    if slide and _affords_newton(sub, at, move=True):
        return _tidied(sub, newton(sub, at, True, iterations))
    return _tidied(sub, _reweighted(sub, quasi_newton(sub, at, move=True) if slide else at))


def _to_rounding(sub: Subproblem, mu: Measure) -> Measure:
    """Where h is vast far away, it magnifies an imbalance that is negligible on the support. An
    atom there is too light to keep, so the others must remove the imbalance by themselves."""
    sub = sub._replace(live=mu.weights > 0, target=0.0)
    return _tidied(sub, newton(sub, sub.evaluate(mu.atoms, mu.weights), move=True))


def _subproblem(problem: Problem, state: State, mu: Measure) -> Subproblem:
    h_size, h_noise, value_noise = state.rounding
    least = xp.minimum(_LEAST_SIZE * problem._typical, _MOST_TOLERANCES * (state.tol + h_noise))
    return Subproblem(
        for_a_step(problem, state),
        problem.domain,
        live=live_slots(mu.atoms, mu.weights),
        movable=xp.broadcast_to(problem.domain._continuous, mu.atoms.shape),
        target=xp.maximum(resolution(state), h_noise),
        h_size=xp.maximum(h_size, least),
        h_noise=h_noise,
        value_noise=value_noise,
    )


def _affords_newton(sub: Subproblem, at: Iterate, move: bool) -> bool:
    n, d = at.atoms[needed(sub.working(at))].shape
    return sub.derivatives.affords_curvature(n, d, move)


def _needs_newton(sub: Subproblem, at: Iterate, state: State, move: bool) -> bool:
    """Where an atom is about to split, or many overlap, L-BFGS only creeps along a valley of J."""
    n, d = at.atoms[needed(sub.working(at))].shape
    # Near an exact fit h vanishes with the gap, which then never looks close.
    is_close = (state.surrogate_gap < _CLOSE * state.rounding.h_size) | is_stalling(state)
    costs = sub.derivatives.costs
    size, limit = (n * (d + 1), costs.joint_limit) if move else (n, costs.weights_limit)
    fits = size <= _DEARER_HESSIAN * limit
    return fits and known_to_hold(is_close & (state.last_gain.steps_since > 0))


def _reweighted(sub: Subproblem, at: Iterate) -> Iterate:
    return (newton if _affords_newton(sub, at, move=False) else quasi_newton)(sub, at, move=False)


def _tidied(sub: Subproblem, at: Iterate) -> Measure:
    """L-BFGS leaves traces of weight where Newton's method leaves zeros."""
    negligible = at.weights * sub.h_size < _NEGLIGIBLE * sub.value_noise
    dropped = (negligible & (at.gradient.h > sub.target)) | (at.weights < _LEAST_WEIGHT)
    return unchecked(select(sub.live, at.atoms, at.atoms[:1]), xp.where(dropped, 0, at.weights))


def _seeded(sub: Subproblem, mu: Measure, state: State, move: bool) -> Iterate:
    """Give the empty atoms where h < 0 an equal share of mass, as large as lowers J.

    From zero, Newton's method can only double the weight of an atom that some observation badly
    needs, and L-BFGS in √w cannot start at all.
    """

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        trial, unseeded, _ = carry
        empty = sub.live & (mu.weights == 0) & (unseeded.gradient.h < 0)
        share = _SEED_DECAY ** (trial - 1.0) * empty / sub.working(unseeded).sum()
        seeded = sub.evaluate(mu.atoms, (1 - share.sum()) * mu.weights + share)
        lower = seeded.gradient.value <= unseeded.gradient.value + sub.value_noise
        if _affords_newton(sub, seeded, move):
            urgent = state.surrogate_gap > sub.h_size
        else:
            urgent = np.True_
        wanted = urgent & (sub.live & (mu.weights == 0) & (seeded.gradient.h < 0)).any()
        return (
            trial + 1,
            select((trial == 0) | lower, seeded, unseeded),
            xp.where(trial == 0, ~wanted, lower),
        )

    # The first attempt seeds nothing. It is in the loop so that a trace holds J only once.
    blank = Iterate(mu.atoms, mu.weights, Gradient(0.0, 0 * mu.weights, 0 * mu.atoms))
    return while_loop(lambda c: ~c[2] & (c[0] < _SEED_TRIALS), attempt, (0, blank, np.False_))[1]
