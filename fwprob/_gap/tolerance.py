"""The default tolerance: a part of the size of h, which is bounded on both sides."""

from typing import NamedTuple

from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure
from .._numerics.precision import finite_or_zero, is_double
from .._numerics.switch import XpScalar, cond, xp
from .._problem import Problem
from .._problem.start import influence_at_start
from .._problem.trials import positive_size
from .._state import Rounding, State, stand_in
from .convergence import is_stalling
from .scale import Scale

ABOVE_ROUNDING = 8
"""The rounding error of h is itself an estimate, so the tolerance is this many times above it."""
_ABOVE_ROUNDING_IF_FLAT = 64
"""Where h is rounding error alone, a wider margin costs nothing."""
_UNSURE_IN_FLOAT64 = 1e-7
"""Of a tolerance that rests on a guess. What is left is some dozens of rounding errors of h."""
_UNSURE_IN_FLOAT32 = 1e-1
"""The same in single precision, which has few digits to spare."""
_LEAST_IN_FLOAT64 = 1e-80
"""Where J and h are exactly zero, as outside an event, the weight of the probes may still show."""
_LEAST_IN_FLOAT32 = 1e-19
"""The same for the heavier probes of single precision."""
_DEVIATIONS = 3
"""An h that is estimated is taken to be no smaller than this many of its deviations in one draw."""
_COARSEST = 3e-3
"""Of the size of h. Where float32 allows no less, the solve says so instead of converging."""
_MOST_GROWTH = 10
"""Over the size at the start, or J's fall since. Beyond it h has blown up, and excuses no gap."""
_FLAT = 1e-3
"""Of the size of h off the optimum: the least size that is used while the solve gains."""
_FLAT_IF_STALLING = 0.1
"""The same once it has stopped gaining, when a smaller tolerance is out of reach."""
_STRAY_ATOMS = 8
"""They take half the mass, to lead off the optimum."""
_SEARCH_PRECISION = 1e-3
"""The part of the tolerance to within which a search locates a minimum."""


def search_precision(tol: XpScalar, rounding: Rounding) -> XpScalar:
    return xp.maximum(_SEARCH_PRECISION * tol, rounding.h_noise)


class Tolerance(NamedTuple):
    reported: XpScalar
    aim: XpScalar
    """What the gap must reach. It is lower while `reported` rests on a guessed length."""


def default_tolerance(
    problem: Problem, state: State, mu: Measure, may_stall: bool, near: Scale
) -> Tolerance:
    """The same for J + c as for J, and a times as large for aJ, and never zero."""
    (h_size, h_noise, _), yardstick = state.rounding, state.yardstick
    at_start = _size_at_start(problem, state) if yardstick.has_moved else problem.start.size
    # At the start h may be level, as between distant atoms or outside an event. J's fall is not.
    fall = finite_or_zero(problem.start.value - state.value)
    most = _MOST_GROWTH * xp.maximum(at_start, fall) * (at_start > 0)
    excused = xp.where((h_size > most) & (most > 0), most / h_size, 1)
    least = _DEVIATIONS * yardstick.scatter
    if yardstick.is_repeatable:
        is_stalled = may_stall & is_stalling(state)
        share = xp.where(is_stalled, _FLAT_IF_STALLING, _FLAT)
        far_off = xp.maximum(at_start, xp.where(is_stalled, fall, 0))
        nearby = cond(
            h_size < share * far_off,
            lambda: xp.minimum(_size_off_the_optimum(problem, state, mu, near), far_off),
            lambda: 0 * h_size,
        )
        least = xp.minimum(near.room * share * nearby, near.ceiling)
    tol = yardstick.relative * xp.maximum(excused * h_size, least)

    margin = xp.where(h_size > ABOVE_ROUNDING * h_noise, ABOVE_ROUNDING, _ABOVE_ROUNDING_IF_FLAT)
    floor, unsure, tiniest = margin * excused * h_noise, _UNSURE_IN_FLOAT64, _LEAST_IN_FLOAT64
    if not is_double():
        size, unsure, tiniest = xp.maximum(h_size, at_start), _UNSURE_IN_FLOAT32, _LEAST_IN_FLOAT32
        floor = xp.where(size > 0, xp.minimum(floor, _COARSEST * size), floor)
    floor = xp.maximum(floor, yardstick.relative * _FLAT * state.weight_set.known_size())
    aim = tol * xp.maximum(near.sure_share, unsure)
    cap = state.weight_set.loosest_tolerance(problem, state)
    return Tolerance(*(xp.minimum(xp.maximum(x, floor), cap) + tiniest for x in (tol, aim)))


def _size_at_start(problem: Problem, state: State) -> XpScalar:
    """Of h at the default start, for the objective as it now is."""
    start, exact = problem.start, stand_in(problem, state, unbiased=True).objective
    size = positive_size(influence_at_start(exact, start.measure, start.reference)[0])
    return xp.where(size > 0, size, start.size)


def _size_off_the_optimum(problem: Problem, state: State, mu: Measure, near: Scale) -> XpScalar:
    """At an exact fit, or a channel's capacity, h vanishes everywhere and has no size of its own.

    That at the start would not do alone, since a poor start can make it any number of times larger.
    """
    turns = xp.arange(_STRAY_ATOMS) % xp.maximum(near.is_moderate.sum(), 1)
    strays = near.points[xp.argsort(~near.is_moderate, stable=True)[turns]]
    atoms = xp.concatenate([mu.atoms, strays])
    weights = xp.append(mu.weights, xp.full(_STRAY_ATOMS, mu.weights.sum() / _STRAY_ATOMS)) / 2
    h = stand_in(problem, state).objective.head(SMALLEST_SUBSAMPLE).gradient(atoms, weights).h
    return near.allowance * positive_size(xp.where(weights > 0, h, 0))
