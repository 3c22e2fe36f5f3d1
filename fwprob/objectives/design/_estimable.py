"""What a singular design estimates, given that its settings are known to a few digits only.

Such a design estimates its target only at exactly the right settings, which no solve returns. A
distance from the range of M would depend on the units of the regressors. So the test is whether a
slight move of the settings would bring the target into that range.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.precision import eps
from ..._numerics.switch import xp

_SLIGHT_EXPONENT = 0.25
"""A slight move is this power of the machine precision, times a length for each coordinate."""
_SHARE_OF_MAGNITUDE = 0.1
"""A slight move's length gains this share of the largest setting, so one setting can move too."""
_SHARE_OF_DOMAIN = 0.01
"""A slight move's length gains this share of the domain's range, as a solve's errors do."""
_TRACE_SHARE = 1e-4
"""A run with at most this fraction of the largest share is a trace, which may be ignored."""


def without_traces(shares: Float[Array, " n"]) -> Float[Array, " n"]:
    """A trace of a run would make up for the error in another's setting, at a great variance."""
    return xp.where(shares > _TRACE_SHARE * shares.max(), shares, 0)


def slightly_moved(
    points: Float[Array, "n d"], around: Float[Array, "m d"]
) -> Float[Array, "2 dn d"]:
    """Each point, after one and then two slight moves along each axis, towards those `around` it.

    The difference between the two leaves out any jump at the point, as at a level of a factor.
    """
    lengths = xp.ptp(points, axis=0) + _SHARE_OF_MAGNITUDE * abs(points).max(axis=0)
    lengths += _SHARE_OF_DOMAIN * xp.ptp(around, axis=0)
    inward = xp.where(points > around.mean(axis=0), -1, 1)
    moves = eps() ** _SLIGHT_EXPONENT * lengths * inward * np.eye(points.shape[1])[:, None]
    return xp.stack([points + moves, points + 2 * moves]).reshape(2, -1, points.shape[1])


def nearest_estimable(
    targets: Float[Array, "s p q"], known: Bool[Array, "s p"], changes: Float[Array, "s m p"]
) -> Float[Array, "s p q"]:
    """The targets, less what slight moves would supply. One that needs more is left as it is.

    All is in the basis in which the design's rows are orthonormal, and span the `known` columns.
    `changes` are those of the rows under each move.
    """
    left, sizes, right = xp.linalg.svd(changes * ~known[:, None], full_matrices=False)
    damped = sizes / (sizes**2 + eps())
    amounts = left @ (damped[..., None] * (right @ (targets * ~known[..., None])))
    # An amount is a run's coefficient in the estimate, times the number of slight moves it makes.
    is_slight = (amounts**2).sum(axis=1) <= ((targets * known[..., None]) ** 2).sum(axis=1)
    return targets - xp.where(is_slight[:, None], changes.mT @ amounts, 0)
