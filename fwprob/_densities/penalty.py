"""What a `Density` adds to the objective, and the density that best answers a given h."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from .._numerics.sorting import ascending
from .._numerics.switch import XpScalar
from .._problem import Density

Values = Float[np.ndarray, "..."]
AtNodes = Float[np.ndarray, " n"]

_GREATEST_EXPONENT = 200.0
"""No density comes near this, and its square is finite."""
_DOUBLE = np.finfo(float)


class Penalty(NamedTuple):
    """ψ(p) = entropy · p log p + l2 · p², on [0, cap]. A *depth* is a level less h."""

    cap: float
    entropy: float = 0.0
    l2: float = 0.0

    @classmethod
    def of(cls, density: Density) -> "Penalty":
        return cls(density.max or math.inf, density.entropy, density.l2)

    @property
    def strength(self) -> float:
        return self.entropy + self.l2

    def scaled(self, factor: float) -> "Penalty":
        return Penalty(self.cap, factor * self.entropy, factor * self.l2)

    def softened(self, width: float) -> "Penalty":
        """With a density that rises over about that range of h, if that is wider than its own."""
        if not self.strength:
            return self._replace(l2=width / (2 * self.cap))
        return self.scaled(max(width / self.strength, 1))

    def __call__(self, p: Values) -> Values:
        squares = self.l2 * p**2
        return squares + self.entropy * scipy.special.xlogy(p, p) if self.entropy else squares

    def integral(self, weights: AtNodes, volumes: AtNodes) -> XpScalar:
        """∫ ψ(p), for the density that gives these weights to nodes of these volumes."""
        return volumes @ self(weights / volumes)

    def response(self, depth: Values) -> Values:
        """The p that maximises depth · p − ψ(p): Gibbs's law, water-filling, or a level set."""
        if not self.strength:
            return np.where(depth > 0, self.cap, 0)
        if not self.entropy:
            return np.clip(depth / (2 * self.l2), 0, self.cap)
        if not self.l2:
            p = np.exp(np.minimum(depth / self.entropy - 1, _GREATEST_EXPONENT))
        else:
            ratio = 2 * self.l2 / self.entropy
            p = scipy.special.wrightomega(depth / self.entropy - 1 + math.log(ratio)) / ratio
        return np.minimum(p, self.cap)

    def response_slope(self, p: Values) -> Values:
        """In the depth, where the response is p, as if there were no cap."""
        return p / (self.entropy + 2 * self.l2 * p + _DOUBLE.tiny)

    def conjugate(self, depth: Values) -> Values:
        """The maximum over p of depth · p − ψ(p)."""
        p = self.response(depth)
        return np.where(p > 0, depth * p, 0) - self(p)

    def best_weights(self, h: AtNodes, volumes: AtNodes) -> AtNodes:
        """Those of the response to h that has mass 1."""
        return volumes * self.response(self.level(h, volumes) - h)

    def level(self, h: AtNodes, volumes: AtNodes) -> float:
        """The level at which the response to h has mass 1."""
        if self.entropy and not self.l2 and self.cap == math.inf:
            weights = np.exp((h.min() - h) / self.entropy)
            return h.min() + self.entropy * (1 - math.log(weights @ volumes))
        if volumes.min() == volumes.max():
            h = np.sort(h)
        else:
            order = ascending(h)
            h, volumes = h[order], volumes[order]
        # At each of these levels, the nodes up to some one already hold all the mass.
        even = 1 / volumes.cumsum()
        holds = even <= self.cap
        holds[-1] = True
        high = (h[holds] + self._slope(even[holds])).min()
        if not self.strength:
            return float(high)
        low = h[0] + self._slope(np.ones(()))
        if not self.entropy:
            h, volumes = h[h < high], volumes[h < high]

        def surplus(level: float) -> XpScalar:
            return self.response(level - h) @ volumes - 1

        if surplus(high) <= 0 or surplus(low) >= 0:
            return float(high if surplus(high) <= 0 else low)
        precision = _DOUBLE.eps * self.strength
        return scipy.optimize.brentq(surplus, low, high, xtol=precision, disp=False)  # pyright: ignore

    def _slope(self, p: Values) -> Values:
        """ψ′(p): the depth whose response is p."""
        return 2 * self.l2 * p + self.entropy * (1 + np.log(p))

    def gap(
        self, h: AtNodes, weights: AtNodes, volumes: AtNodes, level: float | None = None
    ) -> float:
        """How far the weights are from minimising ∫ (h p + ψ(p)). No node's term is negative."""
        depth, p = (self.level(h, volumes) if level is None else level) - h, weights / volumes
        return float(volumes @ (self(p) + self.conjugate(depth) - np.where(p > 0, depth * p, 0)))
