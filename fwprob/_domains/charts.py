"""The charts of any domain: its own, or else those of a box with the rest cut away."""

import numpy as np
from jaxtyping import Bool

from .._numerics.precision import eps
from .._numerics.switch import XpArray
from .atlas import Atlas, box_atlas, cut_atlas, listed_atlas
from .base import Domain, outline

_FAR = 1e6
"""In sizes of the domain. Projecting from so far along an axis finds its extent on that axis."""
_ROUNDING = 16
"""A point that projection moves by no more than so many rounding errors is in the domain."""


def atlas_of(domain: Domain) -> Atlas:
    """Of a frozen domain."""
    if (points := domain.listed()) is not None:
        return listed_atlas(np.asarray(points))
    if (atlas := domain.atlas()) is not None:
        return atlas
    ways = _FAR * np.vstack([np.diag(domain.unit), -np.diag(domain.unit)])
    edges = np.vstack([known := outline(domain), domain.retract(known.mean(axis=0) + ways)])
    return cut_atlas(box_atlas(edges.min(axis=0), edges.max(axis=0)), lambda x: contains(domain, x))


def contains(domain: Domain, points: XpArray) -> Bool[np.ndarray, " n"]:
    slack = _ROUNDING * eps() * (abs(points) + domain.unit)
    return np.all(abs(domain.displacement(points, domain.retract(points))) <= slack, axis=1)
