"""The hints that are too many for every search. h is tried at them before a gap is believed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Influence
from .._functionals.blocks import num_rows
from .._functionals.row_mean import RowMean
from .._functionals.summary import falls_far
from .._numerics.distances import nearest
from .._numerics.precision import eps
from .._numerics.sizes import power_of_two
from .._numerics.switch import XpScalar, padded, xp

_WORK = 2**34
"""The most hints, times the numbers that go into h at each: all against all for 130,000 rows."""
MOST_IN_RESERVE = 2**20
"""However cheap h is, since the hints themselves take memory."""
_PROBED = 32
"""Hints at which h is checked for a jump. Where hints mark jumps, nearly all of them do."""
_ACROSS = 64
"""Rounding errors on either side of such a hint: enough to be sure of crossing its jump."""


class Reserve(NamedTuple):
    points: Float[Array, "m d"] | None = None
    skips_jumps: XpScalar = np.False_
    """Whether h jumps at hints, some of which are left out. No descent would find those."""


def affordable(h: Influence, points: Float[Array, "m d"], jumps: XpScalar) -> Reserve:
    """The first of the points, as many as h can be tried at."""
    most = min(_WORK // h.functional.costs.entries, MOST_IN_RESERVE - 1)
    return Reserve(points[:most] if len(points) else None, jumps & (len(points) > most))


def jumps_at(h: Influence, domain: Domain, hints: Float[Array, "m d"]) -> XpScalar:
    """Whether h changes across one of the last hints by more than its slope explains."""
    points = domain.retract(hints[-_PROBED:])
    step = _ACROSS * eps() * (abs(points) + eps() * domain.unit)
    above, below = (domain.retract(points + s) for s in (step, -step))
    (high, slopes), (low, _) = h.with_slope(above), h.with_slope(below)
    explained = (slopes * domain.displacement(below, above)).sum(axis=1)
    # Far from a poor start, a smooth h is so large that its rounding alone would pass for a jump.
    # It may even be capped, and then does not move as its slope says.
    noise = eps() ** 0.5 * xp.maximum(abs(high), xp.median(abs(high)))
    return (abs(high - low - explained / 2) > abs(explained) / 2 + noise).any()


def not_covered(
    J: RowMean, domain: Domain, by_row: Float[Array, "rows d"], tried: Float[Array, "m d"]
) -> Float[Array, "k d"]:
    """The rows' own points from which their likelihood is not smooth as far as a `tried` point."""
    used, origin = int(J.used), tried[0]
    by_row = domain.retract(xp.asarray(by_row, float)[:used])
    closest = nearest(domain.embedded(by_row, origin), domain.embedded(tried, origin), 1)[:, 0]
    points, closest = (padded(x, num_rows(J.rows)) for x in (by_row, closest.astype(np.int32)))
    corners = padded(tried, power_of_two(len(tried)))[:, None]
    is_sharp = falls_far(J, points, closest, corners)
    return by_row[np.asarray(is_sharp)[:used]]
