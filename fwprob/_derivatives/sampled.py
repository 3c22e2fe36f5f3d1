"""Derivatives of a sample mean, summed over blocks of draws that are replayed on every pass."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._blocks import sum_terms
from .._draws import BLOCK, Sample, draw_block
from .._expectation import Expectation
from .._numerics import finite_or_zero
from .._objective import RowTerms, has_structure, weighted_rows
from .base import Atoms, Curvature, Derivatives, Gradient, Influence, Traits, Weights, no_curvature
from .composite import CompositeDerivatives, differentiate_exactly
from .plain import PlainDerivatives


class Scatter(NamedTuple):
    """How single draws scatter: first J, and then h at each point."""

    deviation: Float[Array, " m+1"]
    """The standard deviation."""
    reach: Float[Array, " m+1"]
    """The size of the deviations that make up the variance: large if they are rare."""
    saw_nan: Bool[Array, ""]


class _BlockMean(eqx.Module):
    loss: Callable[..., Any]
    draws: PyTree
    counted: Bool[Array, " b"]

    def __call__(self, atoms: Atoms, weights: Weights, *args: Any) -> Scalar:
        def loss(z: PyTree) -> Scalar:
            return PlainDerivatives(self.loss, (z, *args)).evaluate(atoms, weights)

        return jnp.mean(self.counted * jax.vmap(loss)(self.draws))


class SampledDerivatives(Derivatives):
    expectation: Expectation
    args: tuple[Any, ...]
    sample: Sample

    @property
    def _is_composite(self) -> bool:
        loss: Any = self.expectation.loss
        return has_structure(loss) and loss.data is None

    @property
    def traits(self) -> Traits:
        return Traits(256, 256, False) if self._is_composite else Traits(64, 64, True)

    def head(self, size: Any) -> "SampledDerivatives":
        stop = self.sample.start + jnp.minimum(self.sample.size, size)
        return dataclasses.replace(self, sample=self.sample._replace(stop=stop))

    def abridged(self) -> Derivatives:
        return self.head(BLOCK)

    def _span(self) -> tuple[Array, Array]:
        return self.sample.start // BLOCK, (self.sample.stop - 1) // BLOCK + 1

    def block(self, index: Array) -> Derivatives:
        """Of the mean over one block, in which draws outside the sample count as zero."""
        loss: Any = self.expectation.loss
        rows = draw_block(self.expectation.sample, self.args, self.sample, index)
        if not self._is_composite:
            return PlainDerivatives(_BlockMean(loss, *rows), self.args)
        return CompositeDerivatives(RowTerms(weighted_rows(loss, *rows), self.args))

    def mean(self, term: Callable[[Derivatives], PyTree], zero: PyTree) -> PyTree:
        total = sum_terms(lambda index: term(self.block(index)), zero, *self._span())
        return jax.tree.map(lambda x: x * BLOCK / jnp.asarray(self.sample.size, x.dtype), total)

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self.mean(lambda block: block.value(atoms, weights), jnp.zeros(()))

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        zero = Gradient(jnp.zeros(()), jnp.zeros_like(weights), jnp.zeros_like(atoms))
        return self.mean(lambda block: block.gradient(atoms, weights), zero)

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: Scalar | float = 1.0
    ) -> tuple[Scalar, "SampledInfluence"]:
        h = SampledInfluence(self, atoms, weights, jnp.asarray(probe_factor))
        return self.value(atoms, weights), h

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        # Newton's method needs the gradient of the whole sample, but only a fair Hessian.
        head = self.head((16 if self._is_composite else 4) * BLOCK)
        return head.mean(
            lambda b: b.curvature(atoms, weights, live, move), no_curvature(atoms, move)
        )

    def weight_stiffness(self, atoms: Atoms, weights: Weights) -> Float[Array, " n"]:
        zero = jnp.zeros_like(weights)
        return self.head(4 * BLOCK).mean(lambda b: b.weight_stiffness(atoms, weights), zero)

    def scatter(
        self,
        atoms: Atoms,
        weights: Weights,
        points: Float[Array, "m d"],
        means: Float[Array, " m+1"],
    ) -> Scatter:
        def deviations(z: PyTree) -> Float[Array, " m+1"]:
            alone = differentiate_exactly(self.expectation.loss, (z, *self.args))
            value, h = alone.influence(atoms, weights)
            return jnp.append(value, h(points)) - means

        def term(index: Array) -> tuple[Array, Array, Array]:
            draws, counted = draw_block(self.expectation.sample, self.args, self.sample, index)
            squares, counted = jax.vmap(deviations)(draws) ** 2, counted.astype(means.dtype)
            nans = sum(
                jnp.isnan(column).any().astype(means.dtype) for column in jax.tree.leaves(draws)
            )
            return counted @ squares, counted @ squares**2, jnp.asarray(nans)

        zero = jnp.zeros_like(means), jnp.zeros_like(means), jnp.zeros(())
        second, fourth, nans = sum_terms(term, zero, *self._span())
        deviation = jnp.where(
            self.sample.size > 1, jnp.sqrt(second / (self.sample.size - 1)), jnp.inf
        )
        return Scatter(deviation, finite_or_zero(jnp.sqrt(fourth / second)), nans > 0)


class SampledInfluence(Influence):
    derivatives: SampledDerivatives
    atoms: Atoms
    weights: Weights
    probe_factor: Scalar

    @property
    def is_sampled(self) -> bool:
        return True

    def abridged(self, when: Bool[Array, ""]) -> Influence:
        size = jnp.where(when, 4 * BLOCK, self.derivatives.sample.size)
        return dataclasses.replace(self, derivatives=self.derivatives.head(size))

    def _on(self, block: Derivatives) -> Influence:
        return block.influence(self.atoms, self.weights, self.probe_factor)[1]

    def with_slope(
        self, points: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        zero = jnp.zeros(len(points)), jnp.zeros_like(points)
        return self.derivatives.mean(lambda block: self._on(block).with_slope(points), zero)

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        return _values(points, self)


@eqx.filter_custom_jvp
def _values(points: Float[Array, "m d"], h: SampledInfluence) -> Float[Array, " m"]:
    return h.derivatives.mean(lambda block: h._on(block)(points), jnp.zeros(len(points)))


@_values.def_jvp
def _values_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Reverse mode cannot cross a loop whose length is not fixed, so it is given the slopes."""
    if jax.tree.leaves(tangents[1]):
        raise ValueError("A sampled influence function can be differentiated in its points only.")
    values, slopes = primals[1].with_slope(primals[0])
    return values, jnp.sum(slopes * tangents[0], axis=1)
