"""The default tolerance: a part of the size of h, which is bounded on both sides."""

from typing import Any, NamedTuple

from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure
from .._numerics.precision import finite_or_zero, is_double
from .._numerics.switch import XpScalar, cond, xp
from .._problem import Problem
from .._problem.start import positive_size
from .convergence import is_stalling
from .scale import Scale
from .state import Rounding, State

_RELATIVE = {True: 1e-7, False: 1e-4}
"""The default tolerance as a part of the size of h, in float64 and in float32."""
_UNSURE = {True: 1e-7, False: 1e-1}
"""Of a tolerance that rests on a guess. What is left is some dozens of rounding errors of h."""
_LEAST = {True: 1e-80, False: 1e-19}
"""Where J and h are exactly zero, as outside an event, the weight of the probes may still show."""
_SAMPLED, _DEVIATIONS = 1e-2, 3
"""For an `Expectation`: a part of that size, or of this many of h's deviations in one draw."""
_ABOVE_ROUNDING = 8
"""The rounding error of h is itself an estimate, so the tolerance is this many times above it."""
_ABOVE_ROUNDING_IF_FLAT = 64
"""Where h is rounding error alone, a wider margin costs nothing."""
_COARSEST = 3e-3
"""Of the size of h. Where float32 allows no less, the solve says so instead of converging."""
_MOST_GROWTH = 10
"""Over the size at the start, or J's fall since. Beyond it h has blown up, and excuses no gap."""
_FLAT, _FLAT_IF_STALLING = 1e-3, 0.1
"""Of the size of h off the optimum: the least that is used, while the solve gains and after."""
_STRAY_ATOMS = 8
"""They take half the mass, to lead off the optimum."""
_SEARCH_PRECISION = 1e-3
"""The part of the tolerance to within which a minimum of h or a worst case is located."""


def search_precision(tol: Any, rounding: Rounding) -> Any:
    return xp.maximum(_SEARCH_PRECISION * tol, rounding.h_noise)


class Tolerance(NamedTuple):
    reported: XpScalar
    aim: XpScalar
    """What the gap must reach. It is lower while `reported` rests on a guessed length."""


def default_tolerance(
    problem: Problem, state: State, mu: Measure, may_stall: bool, near: Scale
) -> Tolerance:
    """The same for J + c as for J, and a times as large for aJ, and never zero."""
    h_size, h_noise, _ = state.rounding
    at_start = problem._size_of_start(state.surrogate)
    # At the start h may be level, as between distant atoms or outside an event. J's fall is not.
    fall = finite_or_zero(problem._value_at_start - state.value)
    most = _MOST_GROWTH * xp.maximum(at_start, fall) * (at_start > 0)
    excused = xp.where((h_size > most) & (most > 0), most / h_size, 1)
    if problem._is_sampled:
        tol = _SAMPLED * xp.maximum(excused * h_size, _DEVIATIONS * state.noise.h_deviation)
    else:
        stalling = may_stall & is_stalling(state)
        share = xp.where(stalling, _FLAT_IF_STALLING, _FLAT)
        far_off = xp.maximum(at_start, xp.where(stalling, fall, 0))
        least = (
            near.room
            * share
            * cond(
                h_size < share * far_off,
                lambda: xp.minimum(_size_off_the_optimum(problem, state, mu, near), far_off),
                lambda: 0 * h_size,
            )
        )
        tol = _RELATIVE[is_double()] * xp.maximum(excused * h_size, xp.minimum(least, near.ceiling))
    margin = xp.where(h_size > _ABOVE_ROUNDING * h_noise, _ABOVE_ROUNDING, _ABOVE_ROUNDING_IF_FLAT)
    floor = margin * excused * h_noise
    if not is_double():
        size = xp.maximum(h_size, at_start)
        floor = xp.where(size > 0, xp.minimum(floor, _COARSEST * size), floor)
    aim = tol * xp.maximum(near.sure_share, _UNSURE[is_double()])
    return Tolerance(*(xp.maximum(x, floor) + _LEAST[is_double()] for x in (tol, aim)))


def _size_off_the_optimum(problem: Problem, state: State, mu: Measure, near: Scale) -> Any:
    """At an exact fit, or a channel's capacity, h vanishes everywhere and has no size of its own.

    That at the start would not do alone, since a poor start can make it any number of times larger.
    """
    turns = xp.arange(_STRAY_ATOMS) % xp.maximum(near.is_moderate.sum(), 1)
    strays = near.points[xp.argsort(~near.is_moderate, stable=True)[turns]]
    atoms = xp.concatenate([mu.atoms, strays])
    weights = xp.append(mu.weights, xp.full(_STRAY_ATOMS, 1 / _STRAY_ATOMS)) / 2
    h = problem._smooth(state.surrogate).head(SMALLEST_SUBSAMPLE).gradient(atoms, weights).h
    return near.allowance * positive_size(xp.where(weights > 0, h, 0))
