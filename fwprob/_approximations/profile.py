"""The profile of J: its least value over the measures on a state's atoms, given the parameters.

Its slope is that of J at the best measure, by the envelope theorem. Its Hessian comes from
differences of that slope. So it needs no second derivative of J, and holds on a domain's faces,
under constraints and for a measure that is not unique.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._functionals import ObjectiveError, at_params
from .._numerics.precision import eps, finite_or_zero
from .._numerics.switch import XpArray, XpScalar, cond, mapped, while_loop, xp
from .._problem import Problem
from .._state import Approximation, StandIn, State, stand_in

_STEP_POWER = 0.25
"""Of the rounding error: the length of a difference, in units, if Newton's method finds the
measure. It balances rounding against the change in curvature."""
_ROUGH_STEP = 0.02
"""The least length if a first-order method finds the measure, whose error is far above rounding."""
_LONGEST_STEP = 0.1
"""In units, along a direction in which the measure can undo nearly all that the parameters do."""
_OF_THE_DIFFERENCE = 1e-7
"""How much of a difference in slopes may be the error of finding the measure."""
_ITERATIONS = 30
"""Of Newton's method on the measure. Two or three are usual."""
_FLAT_POWER = 0.45
"""A power of the rounding error. Less curvature than this, in units, cannot be told from none."""
_ERRORS = 4
"""A curvature within this many times its own error cannot be told from none either."""
_ROUNDS = 6
"""Of rescaling the units. A guess that is wrong by 18 orders of magnitude can then be mended."""
_MOST_CHANGE = 1e3
"""The most that a round rescales a unit, since curvature taken at a wrong scale is unreliable."""
_SETTLED = 8
"""A unit need only be right to within this factor, so a smaller change ends the rounds."""
_WIDEST = 1e5
"""A unit is at most this times its parameter's size, or 1, in case J reads it only by rounding."""
_LEAST_SIZE = 1e-3
"""Of h at the start: a size for the profile when h has all but vanished."""
_ABOVE_ROUNDING = 0.4
"""A power of the rounding error. J's noise is at most that part of the profile's size."""
_OFF_A_SADDLE = 0.1
"""In units. Negative curvature counts as the slope that it would give at this distance."""
_RUNS_OFF = 0.25
"""The relative change in curvature over a Newton step: about 0 at a minimum, and 1 on a tail."""
_INVOLVED = 1e-3
"""A parameter's squared share of the flat directions, from which it is not identified."""


class Profile(NamedTuple):
    """What is known of the least J over the measures, as a function of the parameters."""

    units: Float[Array, " k"]
    """The move in each parameter that changes J by about the size of h."""
    model: Float[Array, "k k"]
    """Of the Hessian, in those units. NaN if there is none yet."""
    hessian: Float[Array, "k k"]
    """As measured at this state, or NaN."""
    fall: XpScalar
    """The most that a Newton step promises, or that J was seen to fall. NaN if unmeasured."""
    steepest: XpScalar
    """Which parameter that step would move the most."""
    variances: Float[Array, " k"]
    """The diagonal of the Hessian's inverse. It is infinite for a parameter not identified."""

    @classmethod
    def unmeasured(
        cls, units: Float[Array, " k"], model: Float[Array, "k k"] | float = np.nan
    ) -> Profile:
        blank = xp.full((len(units), len(units)), np.nan)
        return cls(
            units, model + xp.zeros(blank.shape), blank, np.float64(np.nan), np.int32(0), blank[0]
        )


@dataclasses.dataclass(frozen=True)
class AtParameters(Approximation):
    """J with its parameters held where they are."""

    flat: Float[Array, " k"]
    profile: Profile

    def restated(self, problem: Problem, posed: StandIn) -> StandIn:
        return posed._replace(functional=at_params(posed.functional, self.flat))


def params_of(state: State) -> Float[Array, " k"]:
    return AtParameters.of(state).flat


def profile_of(state: State) -> Profile:
    return AtParameters.of(state).profile


def knowing(state: State, profile: Profile) -> State:
    return AtParameters.of(state).noted(state, profile=profile)


class Height(NamedTuple):
    """A state with the parameters moved, and J and its slope there. J is infinite if undefined."""

    state: State
    value: XpScalar
    slope: Float[Array, " k"]


def size_of_profile(problem: Problem, state: State) -> XpScalar:
    """A large change in J. A parameter's unit is the move that makes one."""
    h_size, _, value_noise = state.rounding
    size = xp.maximum(h_size, _LEAST_SIZE * problem.start.size)
    size = xp.maximum(size, value_noise / eps() ** _ABOVE_ROUNDING)
    return size + (size == 0)


def held(problem: Problem, state: State, params: Float[XpArray, " k"]) -> Height:
    """At these parameters, with the measure as it is."""
    state, mu = AtParameters.of(state).changed(state, flat=params), state.support
    try:
        value, slope = stand_in(problem, state).objective.by_params(params, mu.atoms, mu.weights)
    except ObjectiveError:  # A trial may well take the parameters where an ODE solver fails.
        value, slope = np.nan, np.nan * params
    is_finite = xp.isfinite(value) & xp.isfinite(slope).all()
    return Height(
        state, xp.where(is_finite, value + state.weight_set.penalty(state), np.inf), slope
    )


def refitted(
    problem: Problem, before: Height, slide: bool, target: XpScalar, iterations: int
) -> Height:
    """With the atoms and weights optimised until h is within `target`."""

    def refit() -> Height:
        start = before.state._replace(value=before.value)
        moved = start.weight_set.refitted(problem, start, slide, target, iterations)
        after = held(problem, moved, params_of(moved))
        return after._replace(value=xp.where(moved.duals.seeks_feasibility, np.inf, after.value))

    return cond(before.value < np.inf, refit, lambda: before)


class _Scaling(NamedTuple):
    rounds: XpScalar
    units: Float[Array, " k"]
    hessian: Float[Array, "k k"]
    """Of J at a fixed measure, in those units."""
    is_settled: XpScalar


def with_units(problem: Problem, state: State) -> tuple[State, Float[Array, "k k"]]:
    """The state with units in which J, at its measure, has curvature 1 along each parameter.

    Also returns the whole Hessian in those units. Nothing else depends on how they are scaled.
    """
    params, size, step = params_of(state), size_of_profile(problem, state), eps() ** _STEP_POWER
    k, widest = len(params), _WIDEST * xp.maximum(abs(params), 1)

    def rescaled(now: _Scaling) -> _Scaling:
        units = now.units
        moves = step * xp.concatenate([xp.diag(units), -xp.diag(units)])
        slopes = _along(lambda move: held(problem, state, params + move), moves)[1]
        hessian = (slopes[:k] - slopes[k:]) * units / (2 * step * size)
        curvatures = abs(hessian.diagonal())
        own, change = abs(params) / units, xp.fmax(curvatures**-0.5, 1 / _MOST_CHANGE)
        # Any slope would look level in a unit that had shrunk to nothing.
        change = xp.where(curvatures < np.inf, change, xp.maximum(change, step * own))
        change = xp.where(curvatures == 0, xp.maximum(own, 1), change)
        change = xp.minimum(xp.minimum(change, _MOST_CHANGE), widest / units)
        hessian = finite_or_zero((hessian + hessian.T) / 2 * change * change[:, None])
        is_settled = (abs(xp.log(change)) < np.log(_SETTLED)).all()
        return _Scaling(now.rounds + 1, units * change, hessian, is_settled)

    first = _Scaling(0, profile_of(state).units, xp.zeros((k, k)), np.False_)
    last = while_loop(lambda now: ~now.is_settled & (now.rounds < _ROUNDS), rescaled, first)
    return knowing(state, profile_of(state)._replace(units=last.units)), last.hessian


def _along(
    height: Callable[[Float[Array, " k"]], Height], moves: Float[Array, "m k"]
) -> tuple[Float[Array, " m"], Float[Array, "m k"]]:
    """The value and the slope after each move."""
    return mapped(lambda move: height(move)[1:], moves)


def newton_step(
    model: Float[Array, "k k"], slope: Float[Array, " k"]
) -> tuple[Float[Array, " k"], XpScalar]:
    """In units: the step to the least of a quadratic model, and the fall that it promises."""
    curvatures, axes = xp.linalg.eigh(model)
    slopes = slope @ axes
    least = _OFF_A_SADDLE * -curvatures * (curvatures < -(eps() ** _FLAT_POWER))
    slopes = xp.where(slopes < 0, -1, 1) * xp.maximum(abs(slopes), least)
    moves = -slopes / xp.maximum(abs(curvatures), eps() ** _FLAT_POWER)
    return axes @ moves, -(slopes @ moves) / 2


class _Differences(NamedTuple):
    """The profile a short way along each of some axes, then against each, and last at no move."""

    axes: Float[Array, "k k"]
    lengths: Float[Array, " k"]
    """Of the moves, in units."""
    values: Float[Array, " 2*k+1"]
    slopes: Float[Array, "2*k+1 k"]
    """Along the axes, in units. NaN where J is undefined."""


def with_profile(problem: Problem, state: State) -> State:
    """The state with the profile's Hessian, and with how much the parameters could still gain."""
    state, at_measure = with_units(problem, state)
    size = size_of_profile(problem, state)
    differences = _differences(problem, state, at_measure, size)
    profile = _estimated(differences, profile_of(state).units, size, state.rounding.value_noise)
    return knowing(state, profile)


def _differences(
    problem: Problem, state: State, at_measure: Float[Array, "k k"], size: XpScalar
) -> _Differences:
    """`at_measure` is the Hessian at a fixed measure, for when there is no model yet."""
    params, profile = params_of(state), profile_of(state)
    k, slide = len(params), state.weight_set.moves_atoms and bool(problem.domain.continuous.any())
    n, d = state.support.atoms.shape
    is_exact = stand_in(problem, state).objective.affords_curvature(n, d, slide)
    step = eps() ** _STEP_POWER if is_exact else max(eps() ** _STEP_POWER, _ROUGH_STEP)

    # Along the axes of the model so far, and the further the flatter that is.
    curvatures, axes = xp.linalg.eigh(
        xp.where(xp.isfinite(profile.model), profile.model, at_measure)
    )
    lengths = xp.clip(step / xp.sqrt(abs(curvatures)), step / _SETTLED, max(_LONGEST_STEP, step))
    moves, target = (axes * lengths).T, _OF_THE_DIFFERENCE * step * size

    def height(move: Float[Array, " k"]) -> Height:
        moved = held(problem, state, params + move * profile.units)
        return refitted(problem, moved, slide, target, _ITERATIONS)

    values, slopes = _along(height, xp.concatenate([moves, -moves, xp.zeros((1, k))]))
    slopes = xp.where(values[:, None] < np.inf, slopes * profile.units @ axes / size, np.nan)
    return _Differences(axes, lengths, values, slopes)


def _estimated(
    differences: _Differences, units: Float[Array, " k"], size: XpScalar, noise: XpScalar
) -> Profile:
    (axes, lengths, values, slopes), k = differences, len(units)
    moves = (axes * lengths).T
    forth, back, slope = slopes[:k], slopes[k:-1], slopes[-1]
    changes = (forth - back) / (2 * lengths[:, None])
    kinks = (forth + back - 2 * slope) / (2 * lengths[:, None])

    curvatures, rotation = xp.linalg.eigh(finite_or_zero((changes + changes.T) / 2))
    skew = finite_or_zero(abs(((rotation.T @ kinks) * rotation.T).sum(axis=1)))
    # A true Hessian is symmetric, so what is not measures the error.
    errors = (finite_or_zero(abs(changes - changes.T)) / 2 @ abs(rotation) * abs(rotation)).sum(
        axis=0
    )
    is_flat = abs(curvatures) <= xp.maximum(eps() ** _FLAT_POWER, _ERRORS * errors)
    curvatures, axes = xp.where(is_flat, abs(curvatures), curvatures), axes @ rotation
    model = (axes * curvatures) @ axes.T
    move, fall = newton_step(model, axes @ (finite_or_zero(slope) @ rotation))
    reach = xp.maximum(2 * abs(move @ axes) / (lengths @ rotation**2), 1)
    is_flat |= (curvatures < 0) | (skew * reach > _RUNS_OFF * curvatures)
    variances = axes**2 @ xp.where(is_flat, 0, 1 / curvatures) * units**2 / size
    seen = values[-1] - values.min() - noise
    lowest = xp.concatenate([moves, -moves, move[None]])[values.argmin()]
    most_fall = xp.fmin(xp.maximum(size * fall, seen), np.inf)
    return Profile(
        units,
        model,
        hessian=size * model / units / units[:, None],
        fall=xp.where(xp.isfinite(slopes).all(), most_fall, np.inf),
        steepest=abs(xp.where(seen > size * fall, lowest, move)).argmax().astype(np.int32),
        variances=xp.where(axes**2 @ is_flat > _INVOLVED, np.inf, variances),
    )


def covariance(profile: Profile) -> Float[np.ndarray, "k k"]:
    """The inverse of a measured Hessian, with zeros for the parameters that are not identified."""
    is_identified = np.isfinite(profile.variances)
    scales = np.outer(profile.units, profile.units)
    curvatures, axes = np.linalg.eigh(profile.hessian * scales)
    # A direction that is flat moves only the parameters that are not identified.
    counts = (is_identified @ axes**2 > _INVOLVED * is_identified.sum()) & (curvatures > 0)
    inverse = (axes[:, counts] / curvatures[counts]) @ axes[:, counts].T
    return inverse * scales * np.outer(is_identified, is_identified)
