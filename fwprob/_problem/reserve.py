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
from .._numerics.switch import XpScalar, xp

_WORK = 2**34
"""The most hints, times the numbers that go into h at each: all against all for 130,000 rows."""
MOST_IN_RESERVE = 2**20
"""However cheap h is."""
_PROBED = 32
"""Hints at which h is checked for a jump."""
_ACROSS = 64
"""Rounding errors, on either side of such a hint."""


class Reserve(NamedTuple):
    points: Float[Array, "m d"] | None = None
    skips_jumps: XpScalar = np.False_
    """Whether h jumps at hints, some of which are left out. No descent would find those."""


def affordable(h: Influence, points: Float[Array, "m d"], jumps: XpScalar) -> Reserve:
    most = min(_WORK // h.functional.costs.entries, MOST_IN_RESERVE - 1)
    return Reserve(points[:most] if len(points) else None, jumps & (len(points) > most))


def jumps_at(h: Influence, domain: Domain, hints: Float[Array, "m d"]) -> XpScalar:
    points = domain._retract(hints[-_PROBED:])
    step = _ACROSS * eps() * (abs(points) + eps() * domain._unit)
    above, below = (domain._retract(points + s) for s in (step, -step))
    (high, slopes), (low, _) = h.with_slope(above), h.with_slope(below)
    unexplained = high - low - (slopes * (above - below)).sum(axis=1)
    return (abs(unexplained) > eps() ** 0.5 * xp.median(abs(high))).any()


def not_covered(
    J: RowMean, domain: Domain, by_row: Float[Array, "rows d"], tried: Float[Array, "m d"]
) -> Float[Array, "k d"]:
    """The rows' own points from which their likelihood is not smooth as far as a `tried` point."""
    used, origin = int(J.used), tried[0]
    by_row = domain._retract(xp.asarray(by_row, float)[:used])
    closest = nearest((by_row - origin) / domain._unit, (tried - origin) / domain._unit, 1)[:, 0]
    rows = np.resize(np.arange(used), num_rows(J.rows))
    is_sharp = falls_far(J, by_row[rows], closest[rows].astype(np.int32), tried[:, None])
    return by_row[np.asarray(is_sharp)[:used]]
