"""Finding a set on which h drops, although nothing outside that set points to it.

An enclosure tells which boxes may hold such a drop. Halving a few of those again and again reaches
an indicator's set in some steps for each dimension, however small a share of the domain it is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._domains.base import outline
from .._functionals import Influence
from .._numerics.precision import nan_to_inf
from .._numerics.switch import xp
from .branch_and_bound import halved
from .interpreter import enclosing

_BEAM = 32
"""The boxes that are halved at each level. One would do, if enclosures were tight."""
_HALVINGS = 40
"""Along each axis, which is nearly all that float64 resolves."""
_MOST_LEVELS = 400
"""In many dimensions. It bounds the time at about a second."""
_SAME_BOUND = 1e-9
"""Bounds that agree to this relative error differ only in how they were rounded."""


class Bisected(NamedTuple):
    point: Float[Array, " d"]
    lowest: float
    is_proved: bool
    """Whether no box was left out, and h is nowhere below the level."""


def bisected(h: Influence, domain: Domain, level: float) -> Bisected:
    """Look for a point where h is below `level`. Raises `ObjectiveError` if h has no enclosure."""
    boxes, unit = _covering(domain), np.asarray(domain._unit)
    enclose, rng = enclosing(h.__call__, (2 * _BEAM, domain.dim)), np.random.default_rng(0)
    found, is_whole = Bisected(boxes[0, 0], np.inf, False), len(boxes) <= 2 * _BEAM
    boxes = rng.permutation(boxes)[: 2 * _BEAM]
    for _ in range(min(_HALVINGS * domain.dim, _MOST_LEVELS)):
        while len(boxes) <= _BEAM:
            boxes = halved(boxes, unit)
        batch = np.resize(boxes, (2 * _BEAM, *boxes.shape[1:]))
        lows, centres = enclose(batch[:, 0], batch[:, 1]).low[: len(boxes)], boxes.mean(axis=1)
        points = domain._retract(xp.asarray(centres))
        values = nan_to_inf(h(points))
        if values.min() < found.lowest:
            found = Bisected(points[values.argmin()], float(values.min()), False)
        # A box that is further from the domain than its corners reach holds none of it.
        reach = np.linalg.norm((boxes[:, 1] - centres) / unit, axis=1)
        is_open = ~(lows >= level) & (np.linalg.norm((points - centres) / unit, axis=1) <= reach)
        if found.lowest < level or not is_open.any():
            return found._replace(is_proved=is_whole and found.lowest >= level)
        lows = np.nan_to_num(lows[is_open], nan=-np.inf, neginf=-np.inf)
        order = np.argsort(lows * (1 + _SAME_BOUND * rng.random(len(lows))))
        is_whole &= len(order) <= _BEAM
        boxes = halved(boxes[is_open][order[:_BEAM]], unit)
    return found


def _covering(domain: Domain) -> Float[np.ndarray, "m 2 d"]:
    if (boxes := domain._boxes()) is not None:
        return boxes
    centre = np.mean(outline(domain), axis=0)
    return np.array([[centre - domain._unit, centre + domain._unit]])
