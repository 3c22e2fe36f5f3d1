"""Coordinates for a descent, in which the wells of h are of about one size everywhere.

A well around a covariance is about as wide as that matrix is large. With bounds far apart, no one
step suits both ends, and descents stop short. Among the logarithms, one does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._numerics.switch import put, xp
from .base import Domain
from .covariances import Covariances, Logarithms
from .product import Product
from .spaces import Labelled
from .stretched import Stretched


class Landscape(Protocol):
    """A function on the domain, such as h. It is a pytree, so that a kernel can take it."""

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]: ...

    def for_one_kernel(self) -> tuple[Landscape, int] | None:
        """The form in which a whole descent is compiled, and how many starts it takes. None if each
        iteration is worth a wait for Python, which drops the settled starts."""


class _Block(eqx.Module):
    """The coordinates from `first` on, as many as the warp has."""

    first: int = eqx.field(static=True)
    warp: Logarithms

    @property
    def columns(self) -> tuple[slice, slice]:
        return np.s_[:, self.first : self.first + self.warp.covariances.dim]


class Warped(NamedTuple):
    """A landscape in the new coordinates."""

    h: Landscape
    blocks: tuple[_Block, ...]

    def forth(self, points: Float[Array, "m d"]) -> Float[Array, "m d"]:
        for block in self.blocks:
            points = put(points, block.columns, block.warp.forth(points[block.columns]))
        return points

    def back(self, points: Float[Array, "m d"]) -> Float[Array, "m d"]:
        return self._back(points)[0]

    def _back(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, "m d"], list[Callable[[Array], Array]]]:
        pullbacks = []
        for block in self.blocks:
            original, pulled_back = block.warp.back(points[block.columns])
            points = put(points, block.columns, original)
            pullbacks.append(pulled_back)
        return points, pullbacks

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        points, pullbacks = self._back(points)
        values, slopes = self.h.with_slope(points)
        for block, pulled_back in zip(self.blocks, pullbacks, strict=True):
            slopes = put(slopes, block.columns, pulled_back(slopes[block.columns]))
        return values, slopes

    def for_one_kernel(self) -> tuple[Warped, int] | None:
        compiled = self.h.for_one_kernel()
        return compiled and (self._replace(h=compiled[0]), compiled[1])


def warped(h: Landscape, domain: Domain) -> tuple[Warped, Domain]:
    """Most domains need no change, and then `forth` and `back` make none."""
    domain, blocks = _with_blocks(domain, 0)
    return Warped(h, blocks), domain


def _with_blocks(domain: Domain, first: int) -> tuple[Domain, tuple[_Block, ...]]:
    if isinstance(domain, Covariances):
        return (warp := Logarithms(domain)).domain, (_Block(first, warp),)
    # A labelled domain holds a point, in the old coordinates.
    if isinstance(domain, Product) and not isinstance(domain, Labelled):
        factors, blocks = [], ()
        for factor in domain.factors:
            changed, own = _with_blocks(factor, first)
            factors, blocks, first = [*factors, changed], blocks + own, first + factor.dim
        if blocks:
            return domain.with_factors(factors), blocks
    if isinstance(domain, Stretched):
        inner, blocks = _with_blocks(domain.inner, first)
        if blocks:
            return Stretched(
                inner, xp.asarray(domain.unit) / domain.inner.unit * inner.unit
            ), blocks
    return domain, ()
