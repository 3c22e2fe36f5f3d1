"""The Cartesian product of domains."""

import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._inputs import Coordinates
from .._numerics.sequences import FIXED_SEED, Seed, branch
from .._numerics.switch import XpScalar, put, xp
from .atlas import Atlas, product_atlas
from .base import Domain
from .charts import atlas_of
from .custom import DomainLike, as_domain

_MOST_LISTED = 2**22
"""A larger finite product is not listed, to spare the memory. It gets the multistart search."""


class Product(Domain):
    """The Cartesian product. A point holds the coordinates of each factor in turn.

    With keywords, as in `Product(mean=Box(-5, 5), scale=Box(0.1, 2))`, a point is a dict instead,
    and so are `atoms`. Each array then has the shape that it would have on that factor alone.
    """

    factors: tuple[Domain, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, /, *domains: DomainLike, **named: DomainLike):
        if not (domains or named):
            raise ValueError(
                "Product needs at least one domain, as in Product(Box(0, 1), Sphere(2))."
            )
        self.factors = tuple(as_domain(domain) for domain in (*domains, *named.values()))
        self.names = tuple(named)
        holds_names = type(self) is Product and any(factor.named for factor in self.factors)
        if domains and (named or holds_names):
            raise ValueError(
                "Only some factors of this Product have names. Name them all, as in "
                "Product(mean=Box(-5, 5), scale=Box(0.1, 2)), or none."
            )

    def with_factors(self, factors: Sequence[Domain]) -> Self:
        return eqx.tree_at(lambda product: product.factors, self, tuple(factors))

    @property
    def named(self) -> Coordinates | None:
        if not self.names:
            return None
        parts = (factor.named or Coordinates(factor.point_shape) for factor in self.factors)
        return Coordinates(parts=tuple(zip(self.names, parts, strict=True)))

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @property
    def coordinate_labels(self) -> tuple[str, ...]:
        if (named := self.named) is not None:
            return named.labels()
        names = [
            getattr(factor, "coordinate_labels", ()) or ("",) * factor.dim
            for factor in self.factors
        ]
        return sum(names, ()) if any(map(any, names)) else ()

    def frozen(self) -> Domain:
        return self.with_factors([factor.frozen() for factor in self.factors])

    @property
    def unit(self) -> Float[Array, " d"]:
        return xp.concatenate([factor.unit for factor in self.factors])

    @property
    def reach(self) -> XpScalar:
        return xp.array([factor.reach for factor in self.factors]).max()

    @property
    def continuous(self) -> np.ndarray:
        return np.concatenate([factor.continuous for factor in self.factors])

    @property
    def separable(self) -> np.ndarray:
        return np.concatenate([factor.separable for factor in self.factors])

    @property
    def periodic(self) -> np.ndarray:
        return np.concatenate([factor.periodic for factor in self.factors])

    def _by_factor(self, method: str, *arrays: Float[Array, "... d"]) -> Float[Array, "... d"]:
        results, first = [], 0
        for factor in self.factors:
            parts = (x[..., first : first + factor.dim] for x in arrays)
            results.append(getattr(factor, method)(*parts))
            first += factor.dim
        return xp.concatenate(results, axis=-1)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._by_factor("nearest", points)

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._by_factor("retract", points)

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._by_factor("tangent", points, directions)

    def tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._by_factor("tangent_of_nearest", points, directions)

    def displacement(
        self, origins: Float[Array, "... d"], points: Float[Array, "... d"]
    ) -> Float[Array, "... d"]:
        if not self.periodic.any():
            return super().displacement(origins, points)
        return self._by_factor("displacement", origins, points)

    def embedded(
        self, points: Float[Array, "... d"], origin: Float[Array, " d"]
    ) -> Float[Array, "... e"]:
        if not self.periodic.any():
            return super().embedded(points, origin)
        return self._by_factor("embedded", points, origin)

    def seam(self, points: Float[Array, "n d"]) -> Float[Array, "2 n d"]:
        return self._by_factor("seam", points)

    def outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        if not self.periodic.any():
            return super().outward(points)
        return self._by_factor("outward", points)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return self._by_factor("inequalities", x)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Only the first factor is even: two Kronecker sequences would move in step.
        return xp.hstack(
            [f.draw(branch(seed, i), n, evenly and i == 0) for i, f in enumerate(self.factors)]
        )

    def listed(self) -> Float[Array, "m d"] | None:
        lists = [points for factor in self.factors if (points := factor.listed()) is not None]
        sizes = [len(points) for points in lists]
        if len(lists) < len(self.factors) or math.prod(sizes) > _MOST_LISTED:
            return None
        rows = xp.indices(sizes).reshape(len(sizes), -1)
        return xp.hstack([points[rows[i]] for i, points in enumerate(lists)])

    def isolated(self) -> Float[Array, "m d"] | None:
        """Those of each factor that has more than such points, beside random ones of the rest."""
        parts, first = [], 0
        for factor in self.factors:
            if factor.continuous.any() and (own := factor.isolated()) is not None:
                rest = self.draw(FIXED_SEED, len(own), evenly=False)
                parts.append(put(rest, np.s_[:, first : first + factor.dim], own))
            first += factor.dim
        return xp.concatenate(parts) if parts else self.listed()

    def boxes(self) -> np.ndarray | None:
        parts = [boxes for factor in self.factors if (boxes := factor.boxes()) is not None]
        if len(parts) < len(self.factors):
            return None
        rows = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
        return np.concatenate([part[rows[i]] for i, part in enumerate(parts)], axis=2)

    def inset(self) -> Domain:
        return self.with_factors([factor.inset() for factor in self.factors])

    def atlas(self) -> Atlas:
        return product_atlas([atlas_of(factor) for factor in self.factors])
