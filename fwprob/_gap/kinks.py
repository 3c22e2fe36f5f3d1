"""Telling a kink of h from a smooth curve, by second differences at two lengths."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.switch import XpArray

_FURTHER = 8
"""A smooth h's second difference grows with the square of this ratio, and a kink's only with it."""


def around(atoms: Float[Array, "n d"], nudges: Float[Array, "n d"]) -> Float[Array, "4 n d"]:
    """Where h must be read, on both sides of each atom."""
    return atoms + np.array([-_FURTHER, -1, 1, _FURTHER])[:, None, None] * nudges


class SecondDifferences(NamedTuple):
    near: Float[Array, " n"]
    far: Float[Array, " n"]

    @classmethod
    def of(cls, own: Float[Array, " n"], values: Float[Array, "4 n"]) -> "SecondDifferences":
        return cls(values[1] + values[2] - 2 * own, values[0] + values[3] - 2 * own)

    def show_kink(self, noise: XpArray) -> Bool[Array, " n"]:
        """`noise` is the rounding error of h, of which a second difference holds four."""
        return ~(abs(self.near) <= 4 * noise + abs(self.far) / _FURTHER**1.5)
