"""Any function of `(atoms, weights)`. Its h comes from probes of negligible weight."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.lifting import STATIC, Lifted, pytree, reals_of
from .._numerics.switch import XpArray
from .base import (
    Atoms,
    Costs,
    Curvature,
    Functional,
    Gradient,
    Weights,
    negligible_weight,
    occupied,
)
from .composite import as_scalar
from .parameters import at_params, lift_with

TRACED_ATOMS = 13
"""The atoms in a first trace: an odd number, so that mistaking their axis is likely to fail."""
_JOINT_LIMIT = 256
"""The most variables for a Hessian in weights and atoms, each row of which costs about a
gradient."""
_WEIGHTS_LIMIT = 512
"""The most atoms for a Hessian in the weights alone, each row of which costs about a gradient."""


@pytree
@dataclasses.dataclass(frozen=True)
class Source:
    """The user's `function(atoms, weights, *row, *args)`, which is traced once for each size."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    dim: int = dataclasses.field(metadata=STATIC)
    row: tuple[PyTree, ...] = ()
    """The shapes of one row, if it takes one."""

    @functools.cached_property
    def traced_at(self) -> Callable[[int], Lifted]:
        function, args, dim, row = self.function, self.args, self.dim, self.row

        def value(args: tuple[Any, ...], *inputs: PyTree) -> Scalar:
            return as_scalar("The objective", function(*inputs, *args))

        return functools.cache(
            lambda n: lift_with(value, args, reals_of(n, dim), reals_of(n), *row)
        )


@pytree
@dataclasses.dataclass(frozen=True)
class Plain(Functional):
    source: Source | None
    """A kernel sees only the `program` that it needs."""
    entries: int = dataclasses.field(metadata=STATIC)
    program: Lifted | None = None
    rows: PyTree = None
    factors: Float[Array, " b"] | None = None
    """If there are rows, J is the mean over them of factor · function(atoms, weights, row)."""
    params: Float[Array, " k"] | None = None
    """For the programs that `source` has yet to give, in place of its own."""
    is_pairwise: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def costs(self) -> Costs:
        return Costs(self.entries, True, _JOINT_LIMIT, _WEIGHTS_LIMIT, is_pairwise=self.is_pairwise)

    @property
    def _traced(self) -> Lifted:
        assert self.program is not None, "Call traced_at first."
        return self.program

    def traced_at(self, size: int) -> Self:
        if self.source is None:
            return self
        program = at_params(self.source.traced_at(size), self.params)
        return dataclasses.replace(self, source=None, entries=0, program=program, params=None)

    def at_params(self, params: Float[Array, " k"]) -> Self:
        if self.source is None:
            return dataclasses.replace(self, program=self._traced.at_params(params))
        return dataclasses.replace(self, params=params)

    def on_rows(self, rows: PyTree, factors: XpArray | None) -> Self:
        return dataclasses.replace(self, rows=rows, factors=factors)

    def _value(self, atoms: Atoms, weights: Weights) -> Scalar:
        if self.factors is None:
            return self._traced(atoms, weights)
        return jnp.mean(
            self.factors * jax.vmap(self._traced, (None, None, 0))(atoms, weights, self.rows)
        )

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        return self._value(atoms, occupied(weights))

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        return jax.value_and_grad(lambda p: self.at_params(p).value(atoms, weights))(params)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        weights = occupied(weights)
        value, (by_atoms, by_weights) = jax.value_and_grad(self._value, (0, 1))(atoms, weights)
        h = by_weights - jnp.sum(by_weights * weights)
        return Gradient(value, h, by_atoms / weights[:, None]), (atoms, weights)

    def _probed(
        self, atoms: Atoms, weights: Weights, points: Array, probe_weight: Scalar | float
    ) -> tuple[Float[Array, " n+m"], Float[Array, "m d"]]:
        """∂J/∂w for the atoms and then the probes, and ∇h at the probes, from one gradient."""

        def value(points: Array, weights: Array) -> Scalar:
            return self._value(jnp.concatenate([atoms, points]), weights)

        weights = jnp.concatenate([weights, jnp.full(len(points), probe_weight)])
        by_points, by_weights = jax.grad(value, (0, 1))(points, weights)
        return by_weights, by_points / probe_weight

    def influence(
        self, linearisation: PyTree, points: Float[Array, "m d"], probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        (atoms, weights), n = linearisation, len(linearisation[1])
        by_weights, slope = self._probed(atoms, weights, points, probe_weight)
        return by_weights[n:] - jnp.sum(by_weights[:n] * weights), slope

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        # Perturb the atoms and read the response on probes that sit on them. A mixed derivative
        # between two copies stays accurate at any weight, where a second derivative does not.
        (n, d), weights = atoms.shape, occupied(weights)
        size, extra = (n + n * d, d) if move else (n, 0)

        def read(direction: Array) -> Array:
            """The first `size` directions are weights and dipoles. The others move every probe."""
            shifts = direction[n:size].reshape(n, d) / weights[:, None] if move else 0
            probes = atoms + direction[size:] if move else atoms
            moved = atoms + shifts, weights + direction[:n]
            by_weights, slope = self._probed(*moved, probes, negligible_weight())
            return jnp.append(by_weights[n:], slope) if move else by_weights[n:]

        respond = jax.linearize(read, jnp.zeros(size + extra))[1]
        wanted = jnp.concatenate([live, jnp.repeat(live, extra), jnp.ones(extra, bool)])
        index = jnp.arange(size + extra)

        def add_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            row, rows = carry
            response = respond((index == row).astype(atoms.dtype))
            following = jnp.min(jnp.where(wanted & (index > row), index, len(index)))
            return following, jax.lax.dynamic_update_index_in_dim(rows, response, row, 0)

        first = index[0], jnp.zeros((size + extra, size))
        rows = jax.lax.while_loop(lambda carry: carry[0] < len(index), add_row, first)[1]
        local = rows[size:, n:].reshape(d, n, d).transpose(1, 0, 2) if move else None
        return Curvature(rows[:size], local)
