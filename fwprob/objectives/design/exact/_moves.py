"""Where one run may go by changing one factor, on a domain that is a product of factors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._domains import Box, Domain, Product, listed
from ...._numerics.switch import XpArray

_MOST_INTERVAL_LEVELS = 7
"""An interval needs only this many levels, since sliding finds the values between."""
_MOST_OTHER_LEVELS = 32
"""Any other factor has at most this many levels, which bounds the moves of a run."""
_LEVEL_REACH = 0.08
"""Values within this share of an interval's length of one of them merge into one level."""
_LEAST_LEVEL_MASS = 0.02
"""A level needs this much of the approximate optimum's mass."""
_AT_AN_END = 0.02
"""A value within this share of a level's reach from an end is that end."""


class Moves(NamedTuple):
    """Each sets one factor to one of its levels."""

    changes: Bool[np.ndarray, "k d"]
    values: Float[np.ndarray, "k d"]
    factors: Int[np.ndarray, " k"]

    def of(
        self, settings: Float[np.ndarray, "n d"]
    ) -> tuple[Float[np.ndarray, "n k d"], Int[np.ndarray, "n k"]]:
        """The settings after each move, and those moves' factors. The move to the level nearest
        the present one is left out."""
        distances = (abs(settings[:, None] - self.values) * self.changes).sum(axis=2)
        order = np.lexsort((distances, np.broadcast_to(self.factors, distances.shape)))
        kept = order[:, np.diff(self.factors, prepend=-1) == 0]
        moved = np.where(self.changes[kept], self.values[kept], settings[:, None])
        return moved, self.factors[kept]

    def finer(self, domain: Domain) -> "Moves":
        """With a level halfway between each two of an interval's."""
        on_interval = (self.changes[1:] & domain.separable).any(axis=1)
        rows = np.flatnonzero((np.diff(self.factors) == 0) & on_interval)
        halfway = (
            self.changes[rows],
            (self.values[rows] + self.values[rows + 1]) / 2,
            self.factors[rows],
        )
        return Moves(
            *(np.insert(old, rows + 1, new, axis=0) for old, new in zip(self, halfway, strict=True))
        )

    def at_random(
        self, settings: Float[np.ndarray, "n d"], rng: np.random.Generator
    ) -> Float[np.ndarray, "n d"]:
        for factor in np.unique(self.factors):
            chosen = rng.choice(np.flatnonzero(self.factors == factor), len(settings))
            settings = np.where(self.changes[chosen], self.values[chosen], settings)
        return settings


def moves_on(domain: Domain, atoms: Float[Array, "m d"], weights: XpArray) -> Moves:
    """The levels are those that the approximate optimum uses, and the ends of each interval."""
    found, first = [], 0
    for factor in _factors(domain):
        axes = (np.arange(domain.dim) >= first) & (np.arange(domain.dim) < first + factor.dim)
        for level in _levels(factor, atoms[:, axes], weights):
            found.append((axes, np.pad(level, (first, domain.dim - first - factor.dim)), first))
        first += factor.dim
    if len({factor for *_, factor in found}) < 2:  # Such a move is then an ordinary exchange.
        return Moves(np.zeros((0, domain.dim), bool), np.zeros((0, domain.dim)), np.zeros(0, int))
    return Moves(*map(np.array, zip(*found, strict=True)))


def _factors(domain: Domain) -> list[Domain]:
    if isinstance(domain, Product):
        return [part for factor in domain.factors for part in _factors(factor)]
    if isinstance(domain, Box):
        return [Box(*ends).frozen() for ends in zip(domain.lower, domain.upper, strict=True)]
    return [domain]


def _levels(
    factor: Domain, used: Float[Array, "m k"], weights: XpArray
) -> Float[np.ndarray, "levels k"]:
    if (points := listed(factor)) is not None and len(points) <= _MOST_OTHER_LEVELS:
        return np.unique(points, axis=0)
    if not isinstance(factor, Box):
        return np.unique(used[np.argsort(-weights)[:_MOST_OTHER_LEVELS]], axis=0)
    (lower,), (upper,), x = factor.lower, factor.upper, used[:, 0]
    levels, reach = [lower, upper], _LEVEL_REACH * (upper - lower)
    # Only the ends themselves count as the ends. A decay may want a level close beside one.
    left = weights * (np.minimum(x - lower, upper - x) > _AT_AN_END * reach)
    while len(levels) < _MOST_INTERVAL_LEVELS:
        near = abs(x[:, None] - x) <= reach
        if (masses := near @ left).max() < _LEAST_LEVEL_MASS:
            break
        group = near[masses.argmax()]
        levels.append((left * group) @ x / masses.max())
        left = left * ~group
    return np.unique(levels)[:, None]
