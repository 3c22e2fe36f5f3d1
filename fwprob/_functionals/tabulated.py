"""A `Composite` whose feature runs a solver, such as an ODE's.

Such a feature is slow to compile, and lacks some derivatives. So one kernel tabulates it with its
first derivatives, and every other kernel sees only its Taylor polynomial about those points.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, pytree
from .._numerics.modes import Stencil
from .._numerics.precision import finite_or_zero
from .._numerics.sizes import power_of_two
from .._numerics.switch import in_batches, is_eager, xp
from .base import Atoms, Costs, Curvature, Gradient, Weights
from .blocks import entries_per_block, num_rows, over_rows
from .composite import RowTerms
from .parameters import at_params
from .row_mean import RowMean

_SOLVE_IN_ENTRIES = 2048
"""About how many entries of an ordinary table take as much room in the cache as one solve."""
_FEWEST_POINTS, _MOST_POINTS = 4, 64
"""In a batch. Each takes as long as its slowest solve, and the last is partly padding."""
_SECOND_STEP = 1 / 4
"""A power of the rounding error. The first derivatives may themselves be differences."""


class _Tables(NamedTuple):
    """For each row, with the points on the last axis. Derivatives that are not wanted are None."""

    values: Float[Array, "rows ... n"]
    slopes: Float[Array, "rows ... d+k n"] | None = None
    """In the point, and then in any parameters."""
    bends: Float[Array, "rows ... d d n"] | None = None


@pytree
@dataclasses.dataclass(frozen=True)
class _Expanded(RowTerms):
    """On rows that bring their `_Tables` with them."""

    origin: Atoms
    params_at_origin: Float[Array, " k"] | None

    def table(self, points: Atoms, rows: PyTree) -> Array:
        (table, slopes, bends), moves = rows[1], (points - self.origin).T
        if bends is not None:
            table += (bends * moves * moves[:, None]).sum(axis=(-3, -2)) / 2
        if self.params_at_origin is not None:
            change = self.feature.params - self.params_at_origin  # pyright: ignore
            moves = jnp.concatenate([moves, jnp.tile(change[:, None], len(points))])
        return table if slopes is None else table + (slopes * moves).sum(axis=-2)

    def losses(self, shift: Array, mass: Array, rows: PyTree) -> Float[Array, " b"]:
        return RowTerms.losses(self, shift, mass, rows[0])


@Kernel
def _tabulate(function: Lifted, points: Atoms, rows: PyTree) -> PyTree:
    """With an axis for the points, and then one for the rows."""

    def term(rows: PyTree, _: Array) -> tuple[None, PyTree]:
        return None, jax.vmap(jax.vmap(function, (0, None)), (None, 0))(points, rows)

    found = over_rows(term, rows, len(points) * _SOLVE_IN_ENTRIES)[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1), found)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Tabulated(RowMean):
    with_slopes: Lifted
    """From a point and a row to the feature and its Jacobian."""
    stencil: Stencil

    @property
    def costs(self) -> Costs:
        return RowMean.costs.fget(self)._replace(runs_solver=True)  # pyright: ignore

    def _at(self, function: Any, points: Atoms) -> PyTree:
        """With the points on the last axis. Repeats, such as padding, are solved once."""
        places = slice(None)
        if is_eager():
            points, places = np.unique(points, axis=0, return_inverse=True)
        solves = num_rows(self.rows) * math.prod(self.terms.feature.result.shape[:1])  # pyright: ignore
        size = power_of_two(entries_per_block() // _SOLVE_IN_ENTRIES // solves)
        size = min(max(size, _FEWEST_POINTS), _MOST_POINTS)
        found = in_batches(lambda x: _tabulate(function, x, self.rows), points, size, len(points))
        return jax.tree.map(lambda x: xp.moveaxis(x[places], 0, -1), found)

    def near(self, points: Atoms, order: int) -> RowMean:
        (n, d), terms = points.shape, self.terms
        if order == 0:
            tables = _Tables(self._at(terms.feature, points))
        else:
            steps = self.stencil.steps(points, _SECOND_STEP).T
            moves = (xp.eye(d)[:, None] * steps[..., None]).reshape(-1, d)
            probes = xp.concatenate([points, xp.tile(points, (d, 1)) + moves])
            values, slopes = self._at(self.with_slopes, probes if order == 2 else points)
            tables = _Tables(values[..., :n], finite_or_zero(slopes[..., :n]))
            if order == 2:
                moved = slopes[..., :d, n:].reshape(*slopes.shape[:-2], d, d, n)
                bends = finite_or_zero((moved - slopes[..., :d, None, :n]) / steps)
                tables = tables._replace(bends=bends)
        params = terms.feature.params if order else None  # pyright: ignore
        expanded = _Expanded(terms.feature, terms.loss, terms.log, terms.factored, points, params)
        return RowMean(expanded, (self.rows, tables), self.factors)

    # A solve calls `near` itself, between kernels. These serve the functionals that hold this one.

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        params: Any = self.with_slopes.params
        held = jax.lax.stop_gradient(self).near(atoms, 1)
        return at_params(held, params).value(atoms, weights)

    def by_params(self, params: Float[Array, " k"], atoms: Atoms, weights: Weights) -> Any:
        return at_params(self, params).near(atoms, 1).by_params(params, atoms, weights)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        return self.near(atoms, 1).gradient(atoms, weights)

    def influence(self, linearisation: PyTree, points: Atoms, probe_weight: Scalar) -> Any:
        return self.near(points, 1).influence(linearisation, points, probe_weight)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self.near(atoms, 2 * move).curvature(atoms, weights, live, move)
