"""What a `Density` adds to the objective, and the density that best answers a given h."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from ..._inputs import count, is_traced, reals_with_gaps, require

Values = Float[np.ndarray, "..."]

_GREATEST_EXPONENT = 200.0
"""No density comes near this, and its square is finite."""
_DOUBLE = np.finfo(float)


class Density(eqx.Module):
    """For `minimize`: J + entropy · ∫ p log p + l2 · ∫ p², over the densities p ≤ max.

    p and the integrals are relative to the uniform law on the domain, whose density is 1.

    Args:
        max: at least 1. On n `Points` it caps each weight at max / n.
        entropy: at least 0.
        l2: at least 0.
        nodes: the most that the quadrature may have. The default depends on the objective's cost.
    """

    max: float | None = eqx.field(static=True)
    entropy: float = eqx.field(static=True)
    l2: float = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)

    def __init__(
        self, max: float | None = None, entropy: float = 0, l2: float = 0, nodes: int | None = None
    ):
        cap = math.inf if max is None else _number("max", max)
        cure = "p is relative to the uniform law: multiply your cap by the domain's volume, or by "
        require("max", cap, cap >= 1, "be at least 1", cure + "its number of points.")
        self.max = None if cap == math.inf else cap
        self.entropy, self.l2 = _number("entropy", entropy), _number("l2", l2)
        for name, factor in (("entropy", self.entropy), ("l2", self.l2)):
            cure = "A negative penalty rewards spikes, so no density would be optimal."
            require(name, factor, 0 <= factor < math.inf, "be finite and at least 0", cure)
        if not (self.max or self.entropy or self.l2):
            raise ValueError(
                "A Density needs max, entropy or l2. Without any the optimum has atoms, so leave "
                "density out."
            )
        self.nodes = None if nodes is None else count("nodes", nodes)


def _number(name: str, value: Any) -> float:
    if is_traced(value) or (array := reals_with_gaps(name, value)).size != 1:
        raise ValueError(f"{name} must be one number, outside jax.jit, but it is {value!r:.80}.")
    return float(array.item())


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

    def softened(self, width: float) -> "Penalty":
        """With a density that rises over about that range of h, if that is wider than its own."""
        if not self.strength:
            return self._replace(l2=width / (2 * self.cap))
        factor = max(width / self.strength, 1)
        return Penalty(self.cap, factor * self.entropy, factor * self.l2)

    def __call__(self, p: Values) -> Values:
        squares = self.l2 * p**2
        return squares + self.entropy * scipy.special.xlogy(p, p) if self.entropy else squares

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

    def rate(self, p: Values) -> Values:
        """The response's slope in the depth, if it were not capped."""
        return p / (self.entropy + 2 * self.l2 * p + _DOUBLE.tiny)

    def conjugate(self, depth: Values) -> Values:
        """That maximum itself."""
        p = self.response(depth)
        return np.where(p > 0, depth * p, 0) - self(p)

    def level(self, h: Float[np.ndarray, " n"], volumes: Float[np.ndarray, " n"]) -> float:
        """The one at which the response has mass 1."""
        if self.entropy and not self.l2 and self.cap == math.inf:
            weights = np.exp((h.min() - h) / self.entropy)
            return h.min() + self.entropy * (1 - math.log(weights @ volumes))
        order = np.argsort(h)
        h, volumes = h[order], volumes[order]
        # At each of these levels, the nodes up to some one already hold all the mass.
        even = 1 / volumes.cumsum()
        holds = even <= self.cap
        holds[-1] = True
        high = (h[holds] + self._slope(even[holds])).min()
        if not self.strength:
            return float(high)
        low = h[0] + self._slope(np.float64(1))
        if not self.entropy:
            h, volumes = h[h < high], volumes[h < high]

        def surplus(level: float) -> float:
            return self.response(level - h) @ volumes - 1

        if surplus(high) <= 0 or surplus(low) >= 0:
            return float(high if surplus(high) <= 0 else low)
        precision = _DOUBLE.eps * self.strength
        return scipy.optimize.brentq(surplus, low, high, xtol=precision, disp=False)  # pyright: ignore

    def _slope(self, p: Any) -> Any:
        return 2 * self.l2 * p + self.entropy * (1 + np.log(p))

    def gap(self, depth: Values, p: Values, volumes: Values) -> float:
        """How far p is from minimising ∫ (h p + ψ(p)). Each node's term is at least zero."""
        return float(volumes @ (self(p) + self.conjugate(depth) - np.where(p > 0, depth * p, 0)))
