"""The size of h near a measure. Over the whole domain it would grow with the domain's width."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._functionals import Gradient, Influence
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.switch import XpScalar, cond, needed, xp
from .._problem import Problem
from .._problem.trials import positive_size
from .._state import State, stand_in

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
_MOST_OVER_THE_LOW = 1e4
"""A size is at most this many times the low values of |h|. Beyond that, h explodes close by."""
_MODERATE = 30
"""Times those low values. Mass moved to a larger |h| changes h by the square of the ratio."""
_LOW_QUANTILE = 1 / 8
"""Which values of |h| count as low. The atoms span at least this part of their neighbourhood."""
_CLEAR_OF_ROUNDING = 1e3
"""In rounding errors of J. A smaller h is zero."""


class Scale(NamedTuple):
    points: Float[Array, "m d"]
    """Spread evenly near the measure."""
    is_moderate: Bool[Array, " m"]
    """Which of them lie where h has not begun to explode."""
    allowance: XpScalar
    """The factor by which a size over the domain may exceed that at these points."""
    h_size: XpScalar
    room: XpScalar = 1.0
    """The mass that the weight set allows at a typical one of the points."""
    ceiling: XpScalar = np.inf
    """On any size of h, while the neighbourhood's lengths are uncertain."""
    sure_share: XpScalar = 1.0
    """The part of `h_size` that h shows along the axes whose lengths are known."""


class Neighbourhood(NamedTuple):
    """Of a measure, with the objective's h there."""

    h: Influence
    points: Float[Array, "m d"]
    reference: Float[Array, "m d"]
    """The same points, before they were drawn in from the whole domain."""
    allowance: XpScalar
    zero: XpScalar
    """A smaller h is rounding error."""

    def scale(self, far: XpScalar, close: XpScalar, values: Float[Array, " m"]) -> Scale:
        """The size `far` over the domain, as far as the size and the values nearby bear it out."""
        allowance, low = self.allowance, _low(values, self.zero)
        size = xp.where(close != 0, xp.clip(far, close / allowance, close * allowance), far)
        size = xp.minimum(size, _MOST_OVER_THE_LOW * low)
        return Scale(self.points, abs(values) <= _MODERATE * low, allowance, size)


Sizer = Callable[[Neighbourhood], Scale]


def size_from_h(near: Neighbourhood) -> Scale:
    count = len(near.reference)
    both = xp.concatenate([near.reference, near.points[needed(xp.full(count, near.allowance > 1))]])
    values = near.h.with_slope(both)[0]
    far, close = values[:count], values[-count:]
    return near.scale(positive_size(far), positive_size(close), close)


def scale_of(
    problem: Problem,
    state: State,
    mu: Measure,
    linearised: tuple[Gradient, Influence],
    size_of_h: Sizer,
    is_wary: XpScalar,
) -> Scale:
    """Along an axis where the measure has no spread, the length is a guess, and its unit may be
    wrong by any factor. So if it `is_wary`, a size that is large beside J itself is not believed,
    and no size is sure unless the other axes bear it out. A mixture's h has no unit to get wrong.
    """
    domain, value, yardstick = problem.domain, abs(state.value), state.yardstick
    objective = stand_in(problem, state).objective.head(SMALLEST_SUBSAMPLE)
    at_atoms, h = linearised
    if h.functional is not objective.functional:  # It has constraints, or too many rows.
        at_atoms, h = objective.influence(mu.atoms, mu.weights)
    has_unit = not problem.traits.is_mixture and yardstick.is_repeatable
    points, shares = _drawn_in(problem, mu, h, yardstick.spreads, is_wary & has_unit)
    allowance, error = (
        xp.minimum(1 / shares.min(), yardstick.wider_view),
        _CLEAR_OF_ROUNDING * eps(),
    )
    zero = error * abs(at_atoms.value)
    near = size_of_h(Neighbourhood(h, points, problem.start.reference, allowance, zero))
    if not has_unit:
        return near
    centre = mu.atoms[mu.weights.argmax()]
    offsets = xp.where(mu.weights[:, None] > 0, domain.displacement(centre, mu.atoms), 0)
    width = xp.ptp(domain.displacement(centre, near.points), axis=0)
    is_guessed = (xp.ptp(offsets, axis=0) < _NO_SPREAD * width) & domain.continuous
    is_unsure = is_wary & is_guessed.any()
    # At an exact fit, J is left by the rounding of the atoms alone, and says nothing of the scale.
    rate = finite_or_zero(abs(at_atoms.slope * mu.atoms))
    is_telling = value > error * (mu.weights @ rate.sum(axis=1) + error * near.h_size)
    ceiling = xp.where(is_unsure & is_telling, _MOST_OVER_THE_VALUE * value, np.inf)
    size = xp.minimum(near.h_size, ceiling)

    def sure_share() -> XpScalar:
        points = domain.retract(xp.where(is_guessed, centre, near.points))
        return xp.fmin(near.allowance * positive_size(h.with_slope(points)[0]) / size, 1)

    share = cond(is_unsure, sure_share, lambda: xp.ones(()))
    return near._replace(h_size=size, ceiling=ceiling, sure_share=share)


def _low(values: Float[Array, " m"], zero: XpScalar) -> XpScalar:
    """A low quantile of the sizes that exceed `zero`, or infinity if none does."""
    counts = abs(values) > zero
    rank = (_LOW_QUANTILE * counts.sum()).astype(np.int32)
    return xp.sort(xp.where(counts, abs(values), np.inf))[rank]


def _drawn_in(
    problem: Problem, mu: Measure, h: Influence, spreads: float, is_wary: XpScalar
) -> tuple[Float[Array, "m d"], Float[Array, " d"]]:
    """The problem's reference points, drawn in towards the heaviest atom, and the share of its way
    that each axis keeps. If it `is_wary`, a guessed length yields to any spread that shows."""
    domain, centre = problem.domain, mu.atoms[mu.weights.argmax()]
    ways = domain.displacement(centre, problem.start.reference)
    extent = abs(ways).max(axis=0)
    spread = spreads * xp.sqrt(
        mu.weights @ domain.displacement(centre, mu.atoms) ** 2 / mu.weights.sum()
    )

    def shares_of(lengths: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return xp.where(lengths < extent, xp.maximum(lengths / extent, tiny()), 1)

    def drawn_in() -> tuple[Float[Array, "m d"], Float[Array, " d"]]:
        most = xp.where(spread.any(), _AROUND_SEVERAL, _AROUND_ONE_ATOM) * domain.unit
        guess = xp.minimum(xp.maximum(_OF_A_COORDINATE * abs(centre), 1), most)
        guess = xp.where(is_wary & (spread > _NO_SPREAD * guess), spread, guess)
        factors = _LENGTH_RATIO ** np.arange(1 - _LENGTHS, _LENGTHS)[:, None]
        shares = shares_of(xp.maximum(factors * xp.maximum(guess, spread), spread))
        rays = (centre + shares[:, None] * ways[:_RAYS]).reshape(-1, len(centre))
        values = h.with_slope(xp.concatenate([centre[None], domain.retract(rays)]))[0]
        chosen = shares[_telling_length(abs(values[1:] - values[0]).reshape(-1, _RAYS))]
        return domain.retract(centre + chosen * ways), chosen

    whole = problem.start.reference, xp.ones(len(centre))
    return cond((spread >= extent).all(), lambda: whole, drawn_in)


def _telling_length(rises: Float[Array, "lengths rays"]) -> XpScalar:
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
