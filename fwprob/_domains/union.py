"""The union of domains."""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import Coordinates, Names, coordinate_names
from .._numerics.sequences import Seed, branch
from .._numerics.switch import XpArray, xp
from .atlas import Atlas, cut_atlas, joined_atlas
from .base import Domain, outline
from .charts import atlas_of, contains
from .custom import DomainLike, as_domain


class Union(Domain):
    """The points of any of these domains, such as `Union(Points([0]), Box(1, 5))`."""

    members: tuple[Domain, ...]
    _extent: XpArray = eqx.field(default=None, repr=False)

    def __init__(self, *domains: DomainLike):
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
        if any(member.periodic.any() for member in self.members):
            raise ValueError(
                "A Union cannot hold a Periodic domain. For arcs of a circle, use "
                "Region(Periodic(lower, upper), g). If the sets differ only in other coordinates, "
                "use Product(Periodic(lower, upper), Union(...))."
            )
        if len({member.named for member in self.members}) > 1:
            raise ValueError("Give the domains of a Union the same names, in the same order.")
        coordinate_names(self.dim, *self.members)

    @property
    def dim(self) -> int:
        return self.members[0].dim

    @property
    def coordinate_labels(self) -> Names:
        return coordinate_names(self.dim, *self.members)

    @property
    def named(self) -> Coordinates | None:
        return self.members[0].named

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.members[0].point_shape

    def frozen(self) -> Domain:
        if self._extent is not None:
            return self
        members = [member.frozen() for member in self.members]
        extent = xp.ptp(xp.concatenate([outline(member) for member in members]), axis=0)
        # Only a box has the same projection whatever the lengths of the axes.
        if not all((member.separable | ~member.continuous).all() for member in members):
            extent = xp.full(self.dim, extent.max())
        return _with_extent(members, extent + (extent == 0))

    @property
    def unit(self) -> Float[Array, " d"]:
        return self._extent

    @property
    def continuous(self) -> np.ndarray:
        return np.any([member.continuous for member in self.members], axis=0)

    def _choice(
        self, points: Float[Array, "n d"], unit: Float[Array, " d"] | float
    ) -> tuple[Float[Array, "n d"], Int[Array, " n"]]:
        """The nearest of the members' projections, and whose it is."""
        found = xp.stack([member.nearest(points) for member in self.members])
        owners = (((found - points) / unit) ** 2).sum(axis=2).argmin(axis=0)
        return found[owners, xp.arange(len(points))], owners

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._choice(points, 1)[0]

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._choice(points, self.unit)[0]

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._along(points, directions, self.unit)

    def tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._along(points, directions, 1)

    def _along(
        self, points: Float[Array, "n d"], directions: Array, unit: Float[Array, " d"] | float
    ) -> XpArray:
        owners = self._choice(points, unit)[1][:, None]
        return sum(
            xp.where(owners == i, member.tangent_of_nearest(points, directions), 0)
            for i, member in enumerate(self.members)
        )

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Not uniform: each member has an equal share, so that a small one is searched as well.
        return drawn_in_turns([member.draw for member in self.members], seed, n, evenly)

    def listed(self) -> Float[Array, "m d"] | None:
        is_finite = all(member.listed() is not None for member in self.members)
        return self.isolated() if is_finite else None

    def isolated(self) -> Float[Array, "m d"] | None:
        lists = [points for m in self.members if (points := m.isolated()) is not None]
        return xp.concatenate(lists) if lists else None

    def boxes(self) -> np.ndarray | None:
        parts = [boxes for member in self.members if (boxes := member.boxes()) is not None]
        return np.concatenate(parts) if len(parts) == len(self.members) else None

    def inset(self) -> Domain:
        return _with_extent([member.inset() for member in self.members], self._extent)

    def atlas(self) -> Atlas:
        def only_its_own(number: int) -> Atlas:
            atlas, earlier = atlas_of(self.members[number]), self.members[:number]
            return cut_atlas(atlas, lambda x: ~np.any([contains(m, x) for m in earlier], axis=0))

        members = [only_its_own(number) for number in range(len(self.members))]
        if len(dims := {member.dim for member in members}) > 1:
            raise ValueError(
                f"A Union of sets with {sorted(dims)} dimensions has no uniform law that gives "
                "mass to each, so it has no densities. Drop the thinner sets, or widen them."
            )
        return joined_atlas(members, self.dim)


def drawn_in_turns(
    draws: Sequence[Callable[[Seed, int, bool], Float[Array, "m d"]]],
    seed: Seed,
    n: int,
    evenly: bool,
) -> Float[Array, "n d"]:
    """An equal share of the points from each, in any run of them."""
    count = len(draws)
    parts = [draw(branch(seed, i), n // count + 1, evenly) for i, draw in enumerate(draws)]
    rows = xp.arange(n) + (seed[0] % count).astype(int)
    return xp.stack(parts)[rows % count, xp.arange(n) // count]


def _with_extent(members: list[Domain], extent: Float[Array, " d"]) -> Union:
    union = Union(*members)
    object.__setattr__(union, "_extent", extent)
    return union
