"""The Cartesian product of domains."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._numerics.sequences import Seed, branch
from .._numerics.switch import xp
from .base import Domain
from .custom import as_domain

_MOST_LISTED = 2**22
"""A larger finite product is not listed, to spare the memory. It gets the multistart search."""


class Product(Domain):
    """The Cartesian product. A point holds the coordinates of each factor in turn."""

    factors: tuple[Domain, ...]

    def __init__(self, *domains: Any):
        if not domains:
            raise ValueError(
                "Product needs at least one domain, as in Product(Box(0, 1), Sphere(2))."
            )
        self.factors = tuple(as_domain(domain) for domain in domains)

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @property
    def _names(self) -> tuple[str, ...]:
        names = [getattr(factor, "_names", ()) or ("",) * factor.dim for factor in self.factors]
        return sum(names, ()) if any(map(any, names)) else ()

    def _frozen(self) -> Domain:
        return Product(*(factor._frozen() for factor in self.factors))

    @property
    def _unit(self) -> Float[Array, " d"]:
        return xp.concatenate([factor._unit for factor in self.factors])

    @property
    def _continuous(self) -> np.ndarray:
        return np.concatenate([factor._continuous for factor in self.factors])

    @property
    def _separable(self) -> np.ndarray:
        return np.concatenate([factor._separable for factor in self.factors])

    def _by_factor(self, method: str, *arrays: Float[Array, "... d"]) -> Float[Array, "... d"]:
        results, first = [], 0
        for factor in self.factors:
            parts = (x[..., first : first + factor.dim] for x in arrays)
            results.append(getattr(factor, method)(*parts))
            first += factor.dim
        return xp.concatenate(results, axis=-1)

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._by_factor("_nearest", points)

    def _retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._by_factor("_retract", points)

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._by_factor("_tangent", points, directions)

    def _tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._by_factor("_tangent_of_nearest", points, directions)

    def _inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return self._by_factor("_inequalities", x)

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Only the first factor is even: two Kronecker sequences would move in step.
        return xp.hstack(
            [f._draw(branch(seed, i), n, evenly and i == 0) for i, f in enumerate(self.factors)]
        )

    def _listed(self) -> Float[Array, "m d"] | None:
        lists = [points for factor in self.factors if (points := factor._listed()) is not None]
        sizes = [len(points) for points in lists]
        if len(lists) < len(self.factors) or math.prod(sizes) > _MOST_LISTED:
            return None
        rows = xp.indices(sizes).reshape(len(sizes), -1)
        return xp.hstack([points[rows[i]] for i, points in enumerate(lists)])

    def _boxes(self) -> np.ndarray | None:
        parts = [boxes for factor in self.factors if (boxes := factor._boxes()) is not None]
        if len(parts) < len(self.factors):
            return None
        rows = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
        return np.concatenate([part[rows[i]] for i, part in enumerate(parts)], axis=2)

    def _inset(self) -> Domain:
        return Product(*(factor._inset() for factor in self.factors))
