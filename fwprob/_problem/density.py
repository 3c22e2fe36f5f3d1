"""The densities that a user allows, and their penalties."""

import math

import equinox as eqx

from .._inputs import UserArray, count, is_traced, reals_with_gaps, require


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
        cure = (
            "p is relative to the uniform law: multiply your cap by the domain's volume, or by "
            "its number of points."
        )
        require("max", cap, cap >= 1, "be at least 1", cure)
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


def _number(name: str, value: UserArray) -> float:
    if is_traced(value) or (array := reals_with_gaps(name, value)).size != 1:
        raise ValueError(f"{name} must be one number, outside jax.jit, but it is {value!r:.80}.")
    return float(array.item())
