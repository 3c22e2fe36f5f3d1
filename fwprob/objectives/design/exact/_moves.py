"""Where one run may go by changing one factor, on a domain that is a product of factors."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._domains import Box, Domain, Product, listed

_MOST_LEVELS = {True: 7, False: 32}
"""Of an interval, and of any other factor. Sliding finds the values between."""
_ONE_LEVEL, _RARE = 0.08, 0.02
"""Values within the first of an interval's length are one level, if they have the second's mass."""


class Moves(NamedTuple):
    """Each sets one factor to one of its levels."""

    changes: Bool[np.ndarray, "k d"]
    values: Float[np.ndarray, "k d"]
    factors: Int[np.ndarray, " k"]

    def of(self, settings: Float[np.ndarray, "n d"]) -> tuple[Float[np.ndarray, "n k d"], Any]:
        """The settings after each move, and those moves' factors. The move to the level nearest
        the present one is left out."""
        distances = (abs(settings[:, None] - self.values) * self.changes).sum(axis=2)
        order = np.lexsort((distances, np.broadcast_to(self.factors, distances.shape)))
        kept = order[:, np.diff(self.factors, prepend=-1) == 0]
        return np.where(self.changes[kept], self.values[kept], settings[:, None]), self.factors[
            kept
        ]

    def finer(self, domain: Domain) -> "Moves":
        """With a level halfway between each two of an interval's."""
        on_interval = (self.changes & domain._separable).any(axis=1)
        rows = np.flatnonzero((np.diff(self.factors) == 0) & on_interval[1:])
        halfway = (
            self.changes[rows],
            (self.values[rows] + self.values[rows + 1]) / 2,
            self.factors[rows],
        )
        return Moves(
            *(np.insert(old, rows + 1, new, axis=0) for old, new in zip(self, halfway, strict=True))
        )

    def at_random(self, settings: Float[np.ndarray, "n d"], rng: np.random.Generator) -> Any:
        for factor in np.unique(self.factors):
            chosen = rng.choice(np.flatnonzero(self.factors == factor), len(settings))
            settings = np.where(self.changes[chosen], self.values[chosen], settings)
        return settings


def moves_on(domain: Domain, atoms: Float[Array, "m d"], weights: Any) -> Moves:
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
        return [Box(*ends)._frozen() for ends in zip(domain.lower, domain.upper, strict=True)]
    return [domain]


def _levels(factor: Domain, used: Float[Array, "m k"], weights: Any) -> Any:
    if (points := listed(factor)) is not None and len(points) <= _MOST_LEVELS[False]:
        return np.unique(points, axis=0)
    if not isinstance(factor, Box):
        return np.unique(used[np.argsort(-weights)[: _MOST_LEVELS[False]]], axis=0)
    (lower,), (upper,), x = factor.lower, factor.upper, used[:, 0]
    levels, reach = [lower, upper], _ONE_LEVEL * (upper - lower)
    # Only the ends themselves count as the ends. A decay may want a level close beside one.
    left = weights * (np.minimum(x - lower, upper - x) > _RARE * reach)
    while len(levels) < _MOST_LEVELS[True]:
        near = abs(x[:, None] - x) <= reach
        if (masses := near @ left).max() < _RARE:
            break
        group = near[masses.argmax()]
        levels.append((left * group) @ x / masses.max())
        left = left * ~group
    return np.unique(levels)[:, None]
