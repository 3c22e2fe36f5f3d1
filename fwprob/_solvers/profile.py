"""The profile of J: its least value over the measures on a state's atoms, given the parameters.

Its slope is that of J at the best measure, by the envelope theorem. Its Hessian comes from
differences of that slope. So it needs no second derivative of J, and holds on a domain's faces,
under constraints and for a measure that is not unique.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._functionals import ObjectiveError
from .._numerics.precision import eps, finite_or_zero
from .._numerics.switch import cond, put, while_loop, xp
from .._problem import Problem
from .constrained import constrained_step
from .correction import polish
from .state import Profile, State, holding

_SHORT, _ROUGH = 0.25, 0.02
"""Differences are taken over so many units: a power of the rounding error if Newton's method finds
the measure, and otherwise the second."""
_LONGEST = 0.1
"""In units, along a direction in which the measure can undo nearly all that the parameters do."""
_OF_THE_DIFFERENCE = 1e-7
"""How much of a difference in slopes may be the error of finding the measure."""
_ITERATIONS = 30
"""Of Newton's method on the measure. Two or three are usual."""
_FLAT = 0.45
"""A power of the rounding error. Less curvature than this, in units, cannot be told from none."""
_ERRORS = 4
"""Nor can so many times its own error."""
_ROUNDS, _MOST_CHANGE, _SETTLED, _WIDEST = 6, 1e3, 8, 1e5
"""In finding the units: rounds, the most that one changes them, a change that ends them, and their
bound beside the parameters' sizes, which holds for one that J reads only through rounding."""
_LEAST_SIZE, _ABOVE_ROUNDING = 1e-3, 0.4
"""Of h at the start, and a power of the rounding error by which the size must exceed J's noise."""
_OFF_A_SADDLE = 0.1
"""In units. Negative curvature counts as the slope that it would give at this distance."""
_RUNS_OFF = 0.25
"""The relative change in curvature over a Newton step: about 0 at a minimum, and 1 on a tail."""
_INVOLVED = 1e-3
"""A parameter's squared share of the flat directions, from which it is not identified."""


class Height(NamedTuple):
    """A state with the parameters moved, and J and its slope there. J is infinite if undefined."""

    state: State
    value: Any
    slope: Float[Array, " k"]


def size_of_profile(problem: Problem, state: State) -> Any:
    """A large change in J. A parameter's unit is the move that makes one."""
    h_size, _, value_noise = state.rounding
    size = xp.maximum(h_size, _LEAST_SIZE * problem._size_at_start)
    size = xp.maximum(size, value_noise / eps() ** _ABOVE_ROUNDING)
    return size + (size == 0)


def held(problem: Problem, state: State, params: Any) -> Height:
    """At these parameters, with the measure as it is."""
    state, mu = state._replace(surrogate=state.surrogate._replace(params=params)), state.support
    try:
        value, slope = problem._smooth(state.surrogate).by_params(params, mu.atoms, mu.weights)
    except ObjectiveError:  # A trial may well take the parameters where an ODE solver fails.
        value, slope = np.nan, np.nan * params
    is_finite = xp.isfinite(value) & xp.isfinite(slope).all()
    return Height(state, xp.where(is_finite, value, np.inf), slope)


def refitted(problem: Problem, before: Height, slide: bool, target: Any, iterations: int) -> Height:
    """With the atoms and weights optimised until h is within `target`."""

    def refit() -> Height:
        moved = before.state
        if problem._has_prices:
            exact = moved._replace(tol=target, gap=0 * moved.gap, value=before.value)
            exact = constrained_step(problem, exact, moved.atoms[:1], slide, prune=False)
            moved = moved._replace(
                atoms=exact.atoms, weights=exact.weights, surrogate=exact.surrogate
            )
        else:
            moved = holding(moved, polish(problem, moved, slide, target, iterations), prune=False)
        after = held(problem, moved, moved.surrogate.params)
        return after._replace(value=xp.where(moved.surrogate.prices.restoring, np.inf, after.value))

    return cond(before.value < np.inf, refit, lambda: before)


def with_units(problem: Problem, state: State) -> tuple[State, Float[Array, "k k"]]:
    """The state with units in which J, at its measure, has curvature 1 along each parameter.

    Also returns the whole Hessian in those units. Nothing else depends on how they are scaled.
    """
    params, size, step = state.surrogate.params, size_of_profile(problem, state), eps() ** _SHORT
    assert params is not None and state.profile is not None
    k, widest = len(params), _WIDEST * xp.maximum(abs(params), 1)

    def measured(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, units, _, _ = carry
        moves = step * xp.concatenate([xp.diag(units), -xp.diag(units)])
        slopes = _along(lambda move: held(problem, state, params + move), moves)[1]
        hessian = (slopes[:k] - slopes[k:]) * units / (2 * step * size)
        bends = abs(hessian.diagonal())
        own, change = abs(params) / units, xp.fmax(bends**-0.5, 1 / _MOST_CHANGE)
        # Any slope would look level in a unit that had shrunk to nothing.
        change = xp.where(bends < np.inf, change, xp.maximum(change, step * own))
        change = xp.where(bends == 0, xp.maximum(own, 1), change)
        change = xp.minimum(xp.minimum(change, _MOST_CHANGE), widest / units)
        hessian = finite_or_zero((hessian + hessian.T) / 2 * change * change[:, None])
        return rounds + 1, units * change, hessian, (abs(xp.log(change)) < np.log(_SETTLED)).all()

    first = 0, state.profile.units, xp.zeros((k, k)), np.False_
    _, units, hessian, _ = while_loop(lambda c: ~c[3] & (c[0] < _ROUNDS), measured, first)
    return state._replace(profile=state.profile._replace(units=units)), hessian


def _along(height: Any, moves: Float[Array, "m k"]) -> tuple[Any, Float[Array, "m k"]]:
    """The value and the slope after each move, in a loop so that a trace holds J only once."""

    def add(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        row, values, slopes = carry
        _, value, slope = height(moves[row])
        return row + 1, put(values, row, value), put(slopes, row, slope)

    blank = 0, xp.zeros(len(moves)), xp.zeros(moves.shape)
    return while_loop(lambda carry: carry[0] < len(moves), add, blank)[1:]


def newton_step(model: Float[Array, "k k"], slope: Float[Array, " k"]) -> tuple[Any, Any]:
    """In units: the step to the least of a quadratic model, and the fall that it promises."""
    bends, axes = xp.linalg.eigh(model)
    slopes = slope @ axes
    least = _OFF_A_SADDLE * -bends * (bends < -(eps() ** _FLAT))
    slopes = xp.where(slopes < 0, -1, 1) * xp.maximum(abs(slopes), least)
    moves = -slopes / xp.maximum(abs(bends), eps() ** _FLAT)
    return axes @ moves, -(slopes @ moves) / 2


def with_profile(problem: Problem, state: State) -> State:
    """The state with the profile's Hessian, and with how much the parameters could still gain."""
    state, at_measure = with_units(problem, state)
    params, profile, size = state.surrogate.params, state.profile, size_of_profile(problem, state)
    assert params is not None and profile is not None
    k, slide = len(params), bool(problem.domain._continuous.any())
    n, d = state.support.atoms.shape
    is_exact = problem._smooth(state.surrogate).affords_curvature(n, d, slide)
    step = eps() ** _SHORT if is_exact else max(eps() ** _SHORT, _ROUGH)

    # Along the axes of the model so far, and the further the flatter that is.
    bends, axes = xp.linalg.eigh(xp.where(xp.isfinite(profile.model), profile.model, at_measure))
    lengths = xp.clip(step / xp.sqrt(abs(bends)), step / _SETTLED, max(_LONGEST, step))
    moves, target = (axes * lengths).T, _OF_THE_DIFFERENCE * step * size

    def height(move: Float[Array, " k"]) -> Height:
        moved = held(problem, state, params + move * profile.units)
        return refitted(problem, moved, slide, target, _ITERATIONS)

    values, slopes = _along(height, xp.concatenate([moves, -moves, xp.zeros((1, k))]))
    slopes = xp.where(values[:, None] < np.inf, slopes * profile.units @ axes / size, np.nan)
    forth, back, slope = slopes[:k], slopes[k:-1], slopes[-1]
    changes = (forth - back) / (2 * lengths[:, None])
    kinks = (forth + back - 2 * slope) / (2 * lengths[:, None])

    bends, turn = xp.linalg.eigh(finite_or_zero((changes + changes.T) / 2))
    lopsided = finite_or_zero(abs(((turn.T @ kinks) * turn.T).sum(axis=1)))
    errors = (finite_or_zero(abs(changes - changes.T)) / 2 @ abs(turn) * abs(turn)).sum(axis=0)
    is_flat = abs(bends) <= xp.maximum(eps() ** _FLAT, _ERRORS * errors)
    bends, axes = xp.where(is_flat, abs(bends), bends), axes @ turn
    model = (axes * bends) @ axes.T
    move, fall = newton_step(model, axes @ (finite_or_zero(slope) @ turn))
    reach = xp.maximum(2 * abs(move @ axes) / (lengths @ turn**2), 1)
    is_flat |= (bends < 0) | (lopsided * reach > _RUNS_OFF * bends)
    variances = axes**2 @ xp.where(is_flat, 0, 1 / bends) * profile.units**2 / size
    seen = values[-1] - values.min() - state.rounding.value_noise
    lowest = xp.concatenate([moves, -moves, move[None]])[values.argmin()]
    return state._replace(
        profile=Profile(
            profile.units,
            model,
            hessian=size * model / profile.units / profile.units[:, None],
            fall=xp.where(
                xp.isfinite(slopes).all(), xp.fmin(xp.maximum(size * fall, seen), np.inf), np.inf
            ),
            steepest=abs(xp.where(seen > size * fall, lowest, move)).argmax().astype(np.int32),
            variances=xp.where(axes**2 @ is_flat > _INVOLVED, np.inf, variances),
        )
    )


def covariance(profile: Profile) -> Float[np.ndarray, "k k"]:
    """The inverse of a measured Hessian, with zeros for the parameters that are not identified."""
    is_identified = np.isfinite(profile.variances)
    scales = np.outer(profile.units, profile.units)
    bends, axes = np.linalg.eigh(profile.hessian * scales)
    # A direction that is flat moves only the parameters that are not identified.
    counts = (is_identified @ axes**2 > _INVOLVED * is_identified.sum()) & (bends > 0)
    inverse = (axes[:, counts] / bends[counts]) @ axes[:, counts].T
    return inverse * scales * np.outer(is_identified, is_identified)
