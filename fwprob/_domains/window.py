"""A box with infinite ends as a solve sees it, alone or among the factors of a product."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.sequences import Seed
from .._numerics.switch import XpArray, XpScalar, xp
from .base import Domain, unit_cube
from .product import Product
from .shapes import Box, inset_corners

Corners = Float[Array, "2 d"]
"""The lower and the upper."""

ON_THE_HORIZON = 0.01
"""Of a point's distance from the window. One that is within this of the horizon has reached it."""
_FAR_OUT = 1e3
"""Windows. A solve copes with lengths that are wrong by up to this factor."""


class Window(Box):
    """Lengths and random points are those of a window on the box. Atoms may leave that, and go as
    far as the horizon, which takes the place of each infinite end."""

    window: Corners

    def __init__(self, box: Box, window: Corners, horizon: Corners):
        self.coordinate_labels, self.infinite = box.coordinate_labels, box.infinite
        is_infinite = infinite_ends(box)
        self.lower, self.upper = ends = xp.where(is_infinite, horizon, _corners(box))
        self.window = xp.where(is_infinite.any(axis=0), xp.clip(window, *ends), ends)

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return self.window.mean(axis=0), self.window[1] - self.window[0]

    @property
    def unit(self) -> Float[Array, " d"]:
        lower, upper = self.window
        return upper - lower + (upper == lower)

    @property
    def reach(self) -> XpScalar:
        return xp.maximum(((self.upper - self.lower) / self.unit).max(), 1)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        lower, upper = self.window
        return xp.minimum(lower + unit_cube(seed, n, self.dim, evenly) * (upper - lower), upper)

    def inset(self) -> Domain:
        ends = inset_corners(self.lower, self.upper, self.window[1] - self.window[0])
        moved = eqx.tree_at(lambda box: (box.lower, box.upper), self, ends)
        return Window(moved, self.window, xp.stack(ends))


def _corners(box: Box) -> Corners:
    return xp.stack([box.lower, box.upper])


def infinite_ends(domain: Domain) -> Bool[np.ndarray, "2 d"]:
    if isinstance(domain, Product):
        return np.hstack([infinite_ends(factor) for factor in domain.factors])
    if isinstance(domain, Box) and domain.infinite:
        return np.array(domain.infinite)
    return np.zeros((2, domain.dim), bool)


def outward_ways(domain: Domain) -> Float[np.ndarray, "ends d"]:
    """A unit vector towards each infinite end."""
    sides, axes = np.nonzero(infinite_ends(domain))
    return (2.0 * sides[:, None] - 1) * np.eye(domain.dim)[axes]


def _of_open_boxes(domain: Domain, read: Callable[[Box], Corners]) -> Corners:
    if isinstance(domain, Product):
        return xp.hstack([_of_open_boxes(factor, read) for factor in domain.factors])
    if isinstance(domain, Box) and domain.infinite:
        return read(domain)
    return xp.zeros((2, domain.dim))


def ends_of(domain: Domain) -> Corners:
    """Of the axes that have an infinite end, or a horizon in its place. Ignore the others."""
    return _of_open_boxes(domain, _corners)


def window_of(domain: Domain) -> Corners:
    """Likewise."""
    return _of_open_boxes(domain, lambda box: box.window)  # pyright: ignore


def are_far_out(domain: Domain, points: Float[XpArray, "n d"]) -> Bool[Array, " n"]:
    """Whether each lies on or beyond the horizon, or where the window's lengths mean nothing."""
    ways, (lower, upper) = outward_ways(domain), window_of(domain)
    edges = xp.where(ways < 0, lower, upper)
    distances = ((points[:, None] - edges) * ways).sum(axis=2)
    horizon = ((xp.where(ways < 0, *ends_of(domain)) - edges) * ways).sum(axis=1)
    far = xp.minimum((1 - ON_THE_HORIZON) * horizon, _FAR_OUT * abs(ways) @ (upper - lower))
    return (distances >= far).any(axis=1)


def framed(domain: Domain, window: Corners, horizon: Corners) -> Domain:
    """A frozen domain, with a `Window` for each box that has an infinite end."""
    if isinstance(domain, Product):
        stops = np.cumsum([factor.dim for factor in domain.factors])
        axes = (slice(stop - f.dim, stop) for f, stop in zip(domain.factors, stops, strict=True))
        pairs = zip(domain.factors, axes, strict=True)
        return domain.with_factors([framed(f, window[:, k], horizon[:, k]) for f, k in pairs])
    is_open = isinstance(domain, Box) and domain.infinite
    return Window(domain, window, horizon) if is_open else domain  # pyright: ignore


def framed_like(domain: Domain, other: Domain) -> Domain:
    """With the window and the horizon of the `other`, but with its own finite ends."""
    is_open = infinite_ends(domain).any()
    return framed(domain, window_of(other), ends_of(other)) if is_open else domain


def around(domain: Domain, points: Float[XpArray, "n d"]) -> Domain:
    """With each infinite end brought in to a little beyond these points, as for a picture."""
    if not infinite_ends(domain).any():
        return domain
    domain, lower, upper = domain.frozen(), points.min(axis=0), points.max(axis=0)
    margin = xp.where(upper > lower, (upper - lower) / 2, xp.where(upper == 0, 1, abs(upper)))
    corners = xp.stack([lower - margin, upper + margin])
    return framed(domain, corners, corners)
