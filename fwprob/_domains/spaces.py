"""The domains on which a signed measure, or several measures, are one non-negative measure."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._measure import Measure, require_measure
from .._numerics.sequences import FIXED_SEED, Seed
from .._numerics.switch import xp
from .base import Domain
from .custom import DomainLike
from .product import Product
from .shapes import Points
from .union import drawn_in_turns
from .views import LabelledView, SignedView
from .window import around

Space = DomainLike | Mapping[str, DomainLike]
"""A domain, or one for each of several measures."""


class Signed(Product):
    """The pairs of a point and a sign."""

    def __init__(self, domain: DomainLike):
        super().__init__(domain, Points([-1.0, 1.0]))

    @property
    def view(self) -> SignedView:
        return SignedView(self.dim, of=self.factors[0].view)

    @property
    def as_given(self) -> PyTree:
        return self.factors[0]

    def isolated(self) -> Float[Array, "m d"] | None:
        points = self.factors[0].isolated()
        return None if points is None else self.view.lifted(points)


class Labelled(Product):
    """The disjoint union of some domains, with atoms as `LabelledView` describes them.

    An atom's points for the other measures are held at one place, so that atoms can meet.
    """

    keys: tuple[str, ...] = eqx.field(static=True)
    _resting: Float[Array, " d"] | None = eqx.field(repr=False)

    def __init__(self, domains: Mapping[str, DomainLike]):
        if not (domains and all(isinstance(key, str) for key in domains)):
            raise ValueError(
                'For several measures, give each a name and a domain, as in {"mu": fw.Box(0, 1), '
                f'"nu": fw.Box(0, 2)}}. But the keys are {list(domains)}.'
            )
        super().__init__(*domains.values(), Points(np.eye(len(domains))))
        self.keys, self._resting = tuple(domains), None

    @property
    def view(self) -> LabelledView:
        views = (factor.view for factor in self.factors[:-1])
        return LabelledView(self.dim, of=tuple(zip(self.keys, views, strict=True)))

    @property
    def as_given(self) -> PyTree:
        return dict(zip(self.keys, self.factors[:-1], strict=True))

    @property
    def coordinate_labels(self) -> tuple[str, ...]:
        return ()

    def frozen(self) -> Domain:
        if self._resting is not None:
            return self
        factors = [factor.frozen() for factor in self.factors]
        return self._resting_in(factors, [around(f, xp.zeros((1, f.dim))) for f in factors])

    def with_factors(self, factors: Sequence[Domain]) -> "Labelled":
        """They must be frozen, with a window on any infinite ends."""
        return self._resting_in(factors, factors)

    def _resting_in(self, factors: Sequence[Domain], parts: Sequence[Domain]) -> "Labelled":
        found = Product.with_factors(self, factors)
        resting = xp.hstack([part.retract(part.spread(FIXED_SEED, 1))[0] for part in parts])
        return eqx.tree_at(lambda d: d._resting, found, resting, is_leaf=lambda x: x is None)

    @property
    def resting_atoms(self) -> Float[Array, "k d"]:
        """One of each measure, at the place where the others' atoms are held."""
        count = len(self.keys)
        return xp.hstack([xp.tile(xp.asarray(self._resting)[:-count], (count, 1)), np.eye(count)])

    def _pinned(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return xp.where(self.view.is_read(points), points, self._resting)

    def _is_read(self, points: Float[Array, "n d"]) -> Array:
        """For points whose labels may be off."""
        count = len(self.keys)
        labels = self.factors[-1].nearest(points[:, -count:])
        return self.view.is_read(xp.hstack([points[:, :-count], labels]))

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._pinned(super().nearest(points))

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._pinned(super().retract(points))

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return xp.where(self._is_read(points), super().tangent(points, directions), 0)

    def tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return xp.where(self._is_read(points), super().tangent_of_nearest(points, directions), 0)

    def outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._pinned(self._by_factor("outward", points))

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        def draw_of(k: int) -> Callable[[Seed, int, bool], Float[Array, "m d"]]:
            return lambda *request: self.view.placed(k, self.factors[k].draw(*request))

        draws = [draw_of(k) for k in range(len(self.keys))]
        return self._pinned(drawn_in_turns(draws, seed, n, evenly))

    def listed(self) -> Float[Array, "m d"] | None:
        is_finite = all(factor.listed() is not None for factor in self.factors)
        return self.isolated() if is_finite else None

    def isolated(self) -> Float[Array, "m d"] | None:
        lists = [factor.isolated() for factor in self.factors[:-1]]
        found = [
            self.view.placed(k, points) for k, points in enumerate(lists) if points is not None
        ]
        return self._pinned(xp.vstack(found)) if found else None

    def boxes(self) -> np.ndarray | None:
        parts = [boxes for factor in self.factors[:-1] if (boxes := factor.boxes()) is not None]
        if len(parts) < len(self.keys):
            return None
        corners = [self.view.placed(k, x.reshape(-1, x.shape[2])) for k, x in enumerate(parts)]
        return np.asarray(self._pinned(xp.vstack(corners))).reshape(-1, 2, self.dim)


def as_space(domain: Space, signed: bool = False) -> DomainLike:
    """The domain of the atoms that are solved for. A user's own is left to `as_domain`."""
    if isinstance(domain, Mapping):
        domain = Labelled(domain)
    return Signed(domain) if signed and not isinstance(domain, Signed) else domain


def inner_measure(name: str, measure: PyTree, domain: DomainLike) -> Measure:
    """The measure on `as_space(...)` that stands for a user's."""
    if isinstance(domain, Domain) and not domain.view.changes_nothing:
        return domain.view.inner(name, measure)
    return require_measure(name, measure, any_mass=True)
