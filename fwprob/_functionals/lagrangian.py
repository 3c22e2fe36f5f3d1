"""A weighted sum of functionals."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import pytree
from .base import Atoms, Costs, Curvature, Functional, Gradient, Weights


@pytree
@dataclasses.dataclass(frozen=True)
class Lagrangian(Functional):
    """The objective comes first. A part whose factor is zero may be infinite."""

    parts: tuple[Functional, ...]
    factors: Float[Array, " parts"]

    @functools.cached_property
    def costs(self) -> Costs:  # pyright: ignore[reportIncompatibleMethodOverride]
        entries, probes, joint, weights, *flags = zip(
            *(part.costs for part in self.parts), strict=True
        )
        return Costs(max(entries), any(probes), min(joint), min(weights), *map(any, flags))

    @property
    def whole(self) -> "Lagrangian":
        return self._each(lambda part: part.whole)

    @property
    def summary(self) -> "Lagrangian | None":
        summary = self.parts[0].summary
        return summary and Lagrangian((summary, *self.parts[1:]), self.factors)

    @property
    def row_hints(self) -> Float[Array, "rows d"] | None:
        return self.parts[0].row_hints

    def _each(self, change: Callable[[Functional], Functional]) -> "Lagrangian":
        return Lagrangian(tuple(map(change, self.parts)), self.factors)

    def _total(self, terms: Iterable[PyTree]) -> PyTree:
        def total(*xs: Array) -> Array | int:
            return sum(jnp.where(a != 0, a * x, 0) for a, x in zip(self.factors, xs, strict=True))

        return jax.tree.map(total, *terms)

    def traced_at(self, size: int) -> "Lagrangian":
        return self._each(lambda part: part.traced_at(size))

    def with_probes(self, slots: int, points: int) -> "Lagrangian":
        return self._each(lambda part: part.with_probes(slots, points))

    def near(self, points: Atoms, order: int) -> "Lagrangian":
        return self._each(lambda part: part.near(points, order))

    def head(self, rows: int) -> "Lagrangian":
        return self._each(lambda part: part.head(rows))

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        found = [part.gradient(atoms, weights) for part in self.parts]
        return self._total(gradient for gradient, _ in found), [own for _, own in found]

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        parts = zip(self.parts, linearisation, strict=True)
        return self._total(part.influence(own, points, probe_weight) for part, own in parts)

    def sharpest(
        self, linearisation: PyTree, hints: Float[Array, "rows d"], count: int
    ) -> tuple[Float[Array, "count d"], Float[Array, " count"]]:
        return self.parts[0].sharpest(linearisation[0], hints, count)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self._total(part.curvature(atoms, weights, live, move) for part in self.parts)
