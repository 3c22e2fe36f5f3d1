"""Atoms and minima of h that lie far from the answer, on a domain that is much too wide.

The tolerance comes from near the measure. If the measure is itself spread over such a domain, as
when far atoms cancel in a fit of x³, then "near" is far, and so is the tolerance vast.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure, unchecked
from .._numerics.precision import eps
from .._numerics.switch import cond, known_to_hold, needed, put, while_loop, xp
from .._problem import Problem
from .._status import Status
from .state import State, holding

_INFLATED = 1e3
"""A tolerance this many times that at an equally good lone atom is of the spread's making."""
_FLAT = 1e-3
"""A tolerance above this part of the size of h comes from rounding, or from an h that vanishes."""
_LENGTH, _OF_A_COORDINATE = 1.0, 1e-2
"""A lone atom is moved by the first, or by the second part of its coordinate if that is more."""
_CLEAR_OF_ROUNDING = 64
"""In rounding errors of J."""
_OF_THE_LEAD = 0.1
"""A measure's lead over the best lone atom is a size of J that no width of the domain inflates."""
_MOST_STEPS = 200
"""Of a lone atom's descent. On a power of x each divides J by about e, so they span 80 decades."""
_FALL = 0.75
"""The descent ends at a step that leaves more than this part of the excess."""
_OUT_OF_REACH = 1e8
"""Of the size of h. A minimum this deep wants less weight than a correction can resolve."""
_DEPTHS = np.array([1e1, 1e3, 1e5])
"""Of the size of h. New atoms go where h has fallen this far, on the way to such a minimum."""
_WAYS = 2.0 ** -np.arange(64)
"""The parts of that way at which h is tried."""


def with_spread_checked(
    problem: Problem, state: State, searched: Callable[[Problem, State], State], may_move: bool
) -> State | None:
    """None unless a lone atom is within the default tolerance of `state`, and has a far lower one.

    Then the result is the state at that atom, if `may_move` and that is progress. Otherwise it is
    `state`, held to the lower tolerance, or to a part of its lead over the atom.
    """
    if problem._is_sampled or problem._over is not None or not np.isnan(problem._tol):
        return None
    # A lone atom says little of a constrained problem, unless h has no size of its own.
    if problem._constraints and not (state.feasible and _is_flat(state)):
        return None
    mu = state.support
    point, excess = _best_lone_atom(problem, state)
    if not excess < state.tol or (mu.atoms[mu.weights > 0] == point).all():
        return None
    lone = searched(problem, holding(state, unchecked(point[None], np.ones(1)), prune=True))
    if not lone.feasible:
        return None
    is_as_good = lone.status == Status.CONVERGED and state.value <= lone.value + lone.tol
    if is_as_good or not (np.isfinite(lone.gap) and _INFLATED * lone.tol < state.tol):
        return None
    if may_move and not problem._constraints and lone.value < state.last_gain.value:
        return lone
    return searched(problem._replaced(_tol=np.maximum(lone.tol, _OF_THE_LEAD * excess)), state)


def with_spread_ruled_out(problem: Problem, state: State) -> State:
    """A rougher check, which is cheap to compile. A state has not converged if a lone atom beats
    it by more than a move of that atom changes J."""
    if problem._is_sampled or problem._has_prices:
        return state
    mu, exact = state.support, problem._exact(state.surrogate).head(SMALLEST_SUBSAMPLE)

    def is_beaten() -> ScalarLike:
        guesses = xp.stack(_guesses(mu))
        moved = guesses + xp.maximum(_LENGTH, _OF_A_COORDINATE * abs(guesses))
        points = problem.domain._retract(xp.concatenate([guesses, moved, 2 * guesses - moved]))

        def evaluate(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            index, values = carry
            atoms = xp.where(index < len(points), points[index % len(points)], mu.atoms)
            return index + 1, put(values, index, exact.gradient(atoms, mu.weights).value)

        blank = np.zeros(len(points) + 1)
        values = while_loop(lambda carry: carry[0] < len(blank), evaluate, (0, blank))[1]
        level, lone = values[-1], values[:-1].reshape(-1, len(guesses))
        change = abs(lone[1:] - lone[0]).max(axis=0) + _CLEAR_OF_ROUNDING * eps() * abs(level)
        return (level - lone[0] > change).any()

    is_suspect = (state.status == int(Status.CONVERGED)) & xp.isnan(problem._tol) & _is_flat(state)
    is_false = cond(is_suspect, is_beaten, lambda: np.False_)
    return state._replace(status=xp.where(is_false, np.int32(Status.PRECISION_LIMIT), state.status))


def _is_flat(state: State) -> ScalarLike:
    return state.tol > _FLAT * state.rounding.h_size


def _guesses(mu: Measure) -> list[Float[Array, " d"]]:
    return [mu.atoms[mu.weights.argmax()], mu.weights @ mu.atoms, 0 * mu.atoms[0]]


def _best_lone_atom(problem: Problem, state: State) -> tuple[Float[Array, " d"], float]:
    """A point at which all the mass would do nearly as well, and by how much J is higher there."""
    mu, domain = state.support, problem.domain
    exact = problem._exact(state.surrogate).head(SMALLEST_SUBSAMPLE)
    # The shapes that the search has used, so that nothing more is compiled.
    rows = needed(mu.weights > 0)
    level = exact.gradient(mu.atoms[rows], mu.weights[rows]).value
    weights = 1.0 * (np.arange(len(mu.weights[rows])) == 0)

    def tried(point: Float[Array, " d"]) -> tuple[float, Float[Array, " d"], Float[Array, " d"]]:
        point = domain._retract(point[None])[0]
        at = exact.gradient(xp.tile(point, (len(weights), 1)), weights)
        return float(at.value - level) if np.isfinite(at.value) else np.inf, point, at.slope[0]

    excess, point, slope = min(map(tried, _guesses(mu)), key=lambda found: found[0])
    # Polyak's step to the measure's own J needs no length, and crosses many orders of magnitude.
    for _ in range(_MOST_STEPS):
        way = slope * domain._unit**2 * domain._continuous
        if not (0 < excess < np.inf and 0 < way @ slope < np.inf):
            break
        found = tried(point - excess / (way @ slope) * way)
        if not found[0] < _FALL * excess:
            break
        excess, point, slope = found
    return point, excess


def within_reach(problem: Problem, state: State) -> Float[Array, "k d"] | None:
    """Points to insert instead of a minimum of h that is out of reach, or None.

    They take turns with the minimum itself, which the optimum may need after all.
    """
    size = state.rounding.h_size + state.rounding.h_noise / eps()
    is_due = (state.last_gain.steps_since + ((state.weights > 0).sum() == 1)) % 2 == 1
    if not known_to_hold(is_due & (state.surrogate_gap > _OUT_OF_REACH * size)):
        return None
    mu = state.support
    centre = mu.atoms[mu.weights.argmax()]
    points = problem.domain._retract(centre + _WAYS[:, None] * (state.minima.points[0] - centre))
    h = problem._derivatives(state.surrogate).influence(mu.atoms, mu.weights)[1]
    is_deep = h.with_slope(points)[0] < -size * _DEPTHS[:, None]
    return points[(is_deep * np.arange(len(points))).max(axis=1)]
