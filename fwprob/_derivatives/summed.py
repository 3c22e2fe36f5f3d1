"""Derivatives of the sum of two objectives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from .base import Atoms, Curvature, Derivatives, Gradient, Influence, Traits, Weights


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


class SummedDerivatives(Derivatives):
    main: Derivatives
    extra: Derivatives

    @property
    def traits(self) -> Traits:
        return self.main.traits

    def abridged(self) -> Derivatives:
        return SummedDerivatives(self.main.abridged(), self.extra)

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self.main.value(atoms, weights) + self.extra.value(atoms, weights)

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        return _add(self.main.gradient(atoms, weights), self.extra.gradient(atoms, weights))

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "SummedInfluence"]:
        value, h = self.main.influence(atoms, weights, probe_factor)
        extra_value, extra_h = self.extra.influence(atoms, weights, probe_factor)
        return value + extra_value, SummedInfluence(h, extra_h)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return _add(
            *(part.curvature(atoms, weights, live, move) for part in (self.main, self.extra))
        )

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        return _add(*(part.weight_stiffness(atoms, weights) for part in (self.main, self.extra)))


class SummedInfluence(Influence):
    main: Influence
    extra: Influence

    @property
    def is_sampled(self) -> bool:
        return self.main.is_sampled

    def abridged(self, when: Bool[Array, ""]) -> Influence:
        return SummedInfluence(self.main.abridged(when), self.extra)

    def sharpest(self, hints: Float[Array, "rows d"], count: int) -> Float[Array, "count d"]:
        return self.main.sharpest(hints, count)

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.main(points) + self.extra(points)

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return _add(self.main.with_slope(points), self.extra.with_slope(points))
