"""The size of h near a measure. Over the whole domain it would grow with the domain's width."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from .._functionals import Influence
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.switch import cond, needed, xp
from .._problem import Problem
from .._problem.start import positive_size
from .constrained.master import Point
from .state import State

_SPREADS = 4
"""How far the neighbourhood reaches along each axis, in the measure's standard deviations."""
_SPREADS_IF_SAMPLED = 2
"""The tolerance of an `Expectation` is a far larger part of the size, which must then be closer."""
_OF_A_COORDINATE = 1e-2
"""A lone atom has no spread. Its length is 1, or this part of its coordinate if that is more."""
_AROUND_ONE_ATOM = 1 / 8
"""The largest part of the domain that such a length may be."""
_AROUND_SEVERAL = 1e-3
"""The same for several atoms. It matters only for twins, whose spread shrinks with the gap."""
_NO_SPREAD = 1e-3
"""Of the neighbourhood's width. Atoms that span less of an axis did not set that width."""
_MOST_OVER_THE_VALUE = 30
"""Times |J|. The default tolerance is then still small beside J."""
_LENGTH_RATIO = 2.0
"""Between the lengths at which the rise of h is compared."""
_LENGTHS = 16
"""How many of them lie on each side of the first guess, which is counted on both."""
_RAYS = 4
"""The directions in which h is followed."""
_STILL_RISING = 1.8
"""From one length to the next. Inside a well h rises at least linearly, and so by more."""
_WIDER_VIEW = 10
"""The size over the domain is used up to this many times that near the measure."""
_WIDER_VIEW_IF_SAMPLED = 3
"""It is less for an `Expectation`, as the neighbourhood is."""
_MOST_OVER_THE_LOW = 1e4
"""A size is at most this many times the low values of |h|. Beyond that, h explodes close by."""
_MODERATE = 30
"""Times those low values. Mass moved to a larger |h| changes h by the square of the ratio."""
_LOW_QUANTILE = 1 / 8
"""Which values of |h| count as low. The atoms span at least this part of their neighbourhood."""
_CLEAR_OF_ROUNDING = 1e3
"""In rounding errors of J. A smaller h is zero."""
_SHORTEST_WAY = 1e-7
"""Of the way from an atom to a point of the domain."""


class Scale(NamedTuple):
    points: Float[Array, "m d"]
    """Spread evenly near the measure."""
    is_moderate: Bool[Array, " m"]
    """Which of them lie where h has not begun to explode."""
    allowance: ScalarLike
    """The factor by which a size over the domain may exceed that at these points."""
    h_size: ScalarLike
    room: ScalarLike
    """The mass that the constraints allow at a typical one of the points."""
    ceiling: ScalarLike = np.inf
    """On any size of h, while the neighbourhood's lengths are in doubt."""
    sure_share: ScalarLike = 1.0
    """The part of `h_size` that h shows along the axes whose lengths are not in doubt."""


def scale_of(
    problem: Problem, state: State, mu: Measure, at: Point | None, may_doubt: ScalarLike
) -> Scale:
    """`at` holds the constraints and cases, if there are any.

    Along an axis where the measure has no spread, the length is a guess, and its unit may be wrong
    by any factor. So if it `may_doubt`, a size that is large beside J itself is not believed, and
    no size is sure unless the other axes bear it out. A mixture's h has no unit to get wrong.
    """
    smooth, value = problem._smooth(state.surrogate), abs(state.value)
    at_atoms, h = smooth.head(SMALLEST_SUBSAMPLE).influence(mu.atoms, mu.weights)
    near = _measured(problem, state, mu, at, at_atoms.value, h)
    if problem._is_sampled or problem._is_mixture:
        return near
    centre = mu.atoms[mu.weights.argmax()]
    spread = xp.ptp(xp.where(mu.weights[:, None] > 0, mu.atoms, centre), axis=0)
    is_guessed = (spread < _NO_SPREAD * xp.ptp(near.points, axis=0)) & problem.domain._continuous
    is_doubted = may_doubt & is_guessed.any()
    # At an exact fit, J is left by the rounding of the atoms alone, and says nothing of the scale.
    error, rate = _CLEAR_OF_ROUNDING * eps(), finite_or_zero(abs(at_atoms.slope * mu.atoms))
    is_telling = value > error * (mu.weights @ rate.sum(axis=1) + error * near.h_size)
    ceiling = xp.where(is_doubted & is_telling, _MOST_OVER_THE_VALUE * value, np.inf)
    size = xp.minimum(near.h_size, ceiling)

    def sure_share() -> ScalarLike:
        points = problem.domain._retract(xp.where(is_guessed, centre, near.points))
        return xp.fmin(near.allowance * positive_size(h.with_slope(points)[0]) / size, 1)

    share = cond(is_doubted, sure_share, lambda: xp.ones(()))
    return near._replace(h_size=size, ceiling=ceiling, sure_share=share)


def _measured(
    problem: Problem, state: State, mu: Measure, at: Point | None, value: ScalarLike, h: Influence
) -> Scale:
    reference, zero = problem._reference, _CLEAR_OF_ROUNDING * eps() * abs(value)
    near, shares = _neighbourhood(problem, mu, h)
    most = _WIDER_VIEW_IF_SAMPLED if problem._is_sampled else _WIDER_VIEW
    allowance, count = xp.minimum(1 / shares.min(), most), len(reference)
    if at is None:
        both = xp.concatenate([reference, near[needed(xp.full(count, allowance > 1))]])
        values = h.with_slope(both)[0]
        far, close = values[:count], values[-count:]
        low = _low(close, zero)
        size = _bounded(positive_size(far), positive_size(close), allowance, low)
        return Scale(near, abs(close) <= _MODERATE * low, allowance, size, 1.0)

    # The Lagrangian's h would not do. Far from a measure of given moments it is vast, and in a game
    # it may vanish everywhere. So this is how much J can change, to first order.
    centre, ways = mu.atoms[mu.weights.argmax()], np.geomspace(1, _SHORTEST_WAY, count)[:, None]
    ladder = problem.domain._retract(centre + ways * (near - centre))
    points = xp.concatenate([reference, near, ladder, mu.atoms])
    room = problem._constraints.room(points, problem._constraints.units(at.sizes))
    gains = room * finite_or_zero(h.with_slope(points)[0]) / 2
    close = gains[count : 2 * count]
    low = _low(close, zero)
    size = _bounded(gains.max(), gains[count:].max(), allowance, low)
    shares = state.surrogate.prices.of_cases
    on_support = finite_or_zero(abs(at.cases.columns)) @ at.weights @ shares
    typical_room = xp.sort(room[count : 2 * count])[count // 2]
    return Scale(
        near, abs(close) <= _MODERATE * low, allowance, xp.maximum(on_support, size), typical_room
    )


def _low(values: Float[Array, " m"], zero: ScalarLike) -> ScalarLike:
    """A low quantile of the sizes that exceed `zero`, or infinity if none does."""
    counts = abs(values) > zero
    rank = (_LOW_QUANTILE * counts.sum()).astype(np.int32)
    return xp.sort(xp.where(counts, abs(values), np.inf))[rank]


def _bounded(
    far: ScalarLike, close: ScalarLike, allowance: ScalarLike, low: ScalarLike
) -> ScalarLike:
    """The size `far` over the domain, as far as the size and the low values nearby bear it out."""
    size = xp.where(close != 0, xp.clip(far, close / allowance, close * allowance), far)
    return xp.minimum(size, _MOST_OVER_THE_LOW * low)


def _neighbourhood(
    problem: Problem, mu: Measure, h: Influence
) -> tuple[Float[Array, "m d"], Float[Array, " d"]]:
    """The problem's reference points, drawn in towards the heaviest atom, and the share of its way
    that each axis keeps."""
    domain, centre = problem.domain, mu.atoms[mu.weights.argmax()]
    ways = problem._reference - centre
    extent = abs(ways).max(axis=0)
    spreads = _SPREADS_IF_SAMPLED if problem._is_sampled else _SPREADS
    spread = spreads * xp.sqrt(mu.weights @ (mu.atoms - centre) ** 2)

    def shares_of(lengths: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return xp.where(lengths < extent, xp.maximum(lengths / extent, tiny()), 1)

    def drawn_in() -> tuple[Float[Array, "m d"], Float[Array, " d"]]:
        most = xp.where(spread.any(), _AROUND_SEVERAL, _AROUND_ONE_ATOM) * domain._unit
        guess = xp.minimum(xp.maximum(_OF_A_COORDINATE * abs(centre), 1), most)
        factors = _LENGTH_RATIO ** np.arange(1 - _LENGTHS, _LENGTHS)[:, None]
        shares = shares_of(xp.maximum(factors * xp.maximum(guess, spread), spread))
        rays = (centre + shares[:, None] * ways[:_RAYS]).reshape(-1, len(centre))
        values = h.with_slope(xp.concatenate([centre[None], domain._retract(rays)]))[0]
        chosen = shares[_telling_length(abs(values[1:] - values[0]).reshape(-1, _RAYS))]
        return domain._retract(centre + chosen * ways), chosen

    whole = problem._reference, xp.ones(len(centre))
    return cond((spread >= extent).all(), lambda: whole, drawn_in)


def _telling_length(rises: Float[Array, "lengths rays"]) -> ScalarLike:
    """The first at which a well of h levels off, since that is a length of the problem's own.
    Failing that, the first from the guess on at which h is not flat, or else the guess."""
    index, grows = (
        xp.arange(len(rises)),
        (rises[1:] > _STILL_RISING * rises[:-1]) & (rises[:-1] > 0),
    )
    # Rounding errors also level off, but they do not first grow three times in a row.
    levels_off = xp.pad((grows[:-3] & grows[1:-2] & grows[2:-1] & ~grows[3:]).any(axis=1), (3, 1))
    shows = (index >= _LENGTHS - 1) & (rises > 0).any(axis=1)
    return xp.where((levels_off | shows).any(), (levels_off | shows).argmax(), _LENGTHS - 1)
