"""The union of domains."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import Names, coordinate_names
from .._numerics.sequences import Seed, branch
from .._numerics.switch import xp
from .base import Domain, outline
from .custom import as_domain


class Union(Domain):
    """The points of any of these domains, such as `Union(Points([0]), Box(1, 5))`."""

    members: tuple[Domain, ...]
    _extent: Any = eqx.field(default=None, repr=False)

    def __init__(self, *domains: Any):
        if not domains:
            raise ValueError(
                "Union needs at least one domain, as in Union(Points([0]), Box(1, 5))."
            )
        self.members = tuple(as_domain(domain) for domain in domains)
        if len(dims := [member.dim for member in self.members]) > dims.count(dims[0]):
            raise ValueError(
                f"The domains of a Union have {dims} coordinates. Give them all the same number, "
                "or use Product to put them side by side."
            )
        coordinate_names(self.dim, *self.members)

    @property
    def dim(self) -> int:
        return self.members[0].dim

    @property
    def _names(self) -> Names:
        return coordinate_names(self.dim, *self.members)

    def _frozen(self) -> Domain:
        if self._extent is not None:
            return self
        members = [member._frozen() for member in self.members]
        extent = xp.ptp(xp.concatenate([outline(member) for member in members]), axis=0)
        # Only a box has the same projection whatever the lengths of the axes.
        if not all((member._separable | ~member._continuous).all() for member in members):
            extent = xp.full(self.dim, extent.max())
        return _with_extent(members, extent + (extent == 0))

    @property
    def _unit(self) -> Float[Array, " d"]:
        return self._extent

    @property
    def _continuous(self) -> np.ndarray:
        return np.any([member._continuous for member in self.members], axis=0)

    def _choice(self, points: Any, unit: Any) -> tuple[Float[Array, "n d"], Int[Array, " n"]]:
        """The nearest of the members' projections, and whose it is."""
        found = xp.stack([member._nearest(points) for member in self.members])
        owners = (((found - points) / unit) ** 2).sum(axis=2).argmin(axis=0)
        return found[owners, xp.arange(len(points))], owners

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._choice(points, 1)[0]

    def _retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._choice(points, self._unit)[0]

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._along(points, directions, self._unit)

    def _tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._along(points, directions, 1)

    def _along(self, points: Any, directions: Any, unit: Any) -> Any:
        owners = self._choice(points, unit)[1][:, None]
        return sum(
            xp.where(owners == i, member._tangent_of_nearest(points, directions), 0)
            for i, member in enumerate(self.members)
        )

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Not uniform: each member has an equal share, so that a small one is searched as well.
        count = len(self.members)
        parts = [
            m._draw(branch(seed, i), n // count + 1, evenly) for i, m in enumerate(self.members)
        ]
        rows = xp.arange(n) + (seed[0] % count).astype(int)
        return xp.stack(parts)[rows % count, xp.arange(n) // count]

    def _listed(self) -> Float[Array, "m d"] | None:
        is_finite = all(member._listed() is not None for member in self.members)
        return self._isolated() if is_finite else None

    def _isolated(self) -> Float[Array, "m d"] | None:
        lists = [points for m in self.members if (points := m._isolated()) is not None]
        return xp.concatenate(lists) if lists else None

    def _boxes(self) -> np.ndarray | None:
        parts = [boxes for member in self.members if (boxes := member._boxes()) is not None]
        return np.concatenate(parts) if len(parts) == len(self.members) else None

    def _inset(self) -> Domain:
        return _with_extent([member._inset() for member in self.members], self._extent)


def _with_extent(members: list[Domain], extent: Any) -> Union:
    union = Union(*members)
    object.__setattr__(union, "_extent", extent)
    return union
