"""A `Composite` whose feature runs a solver, such as an ODE's.

Such a feature is slow to compile, and lacks some derivatives. So one kernel tabulates it at some
points, and every other kernel sees only its Taylor polynomial about them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.device import on_accelerator
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, pytree
from .._numerics.modes import Stencil, one_sided
from .._numerics.precision import finite_or_zero
from .._numerics.programs import applies
from .._numerics.sizes import power_of_two
from .._numerics.switch import XpArray, in_batches, is_eager, xp
from .base import Atoms, Costs, Curvature, Gradient, Weights
from .blocks import IN_CACHE, entries_per_block, num_rows, over_rows
from .composite import RowTerms
from .parameters import at_params
from .row_mean import RowMean

_SOLVE_IN_ENTRIES = 2048
"""About how many entries of an ordinary table take as much room in the cache as one solve."""
_FEWEST_POINTS_PER_BATCH = 4
"""One call of the kernel solves at least this many points, however many rows there are."""
_MOST_POINTS_PER_BATCH = 64
"""The cap on a batch, since each takes as long as its slowest solve, and the last is partly
padding."""
_SLOPE_STEP_POWER = 1 / 3
"""The difference step for a first derivative is the rounding error to this power."""
_HESSIAN_STEP_POWER = 1 / 4
"""The difference step for a second derivative is the rounding error to this power."""


class _Tables(NamedTuple):
    """For each row, with the points on the last axis. Derivatives that are not wanted are None."""

    values: Float[Array, "rows ... n"]
    slopes: Float[Array, "rows ... d n"] | None = None
    hessians: Float[Array, "rows ... d d n"] | None = None
    by_params: Float[Array, "rows ... k n"] | None = None


@pytree
@dataclasses.dataclass(frozen=True)
class _Expanded(RowTerms):
    """On rows that bring their `_Tables` with them."""

    origin: Atoms
    params_at_origin: Float[Array, " k"] | None

    def table(self, points: Atoms, rows: PyTree) -> Array:
        (table, slopes, hessians, by_params), moves = rows[1], (points - self.origin).T
        if hessians is not None:
            table += (hessians * moves * moves[:, None]).sum(axis=(-3, -2)) / 2
        if by_params is not None:
            change = self.feature.params - self.params_at_origin  # pyright: ignore
            table += (by_params * change[:, None]).sum(axis=-2)
        return table if slopes is None else table + (slopes * moves).sum(axis=-2)

    def losses(self, shift: Array, mass: Array, rows: PyTree) -> Float[Array, " b"]:
        return RowTerms.losses(self, shift, mass, rows[0])


@Kernel
def _tabulate(function: Callable[[Array, PyTree], PyTree], points: Atoms, rows: PyTree) -> PyTree:
    """With an axis for the points, and then one for the rows."""

    def term(rows: PyTree, _: Array) -> tuple[None, PyTree]:
        return None, jax.vmap(jax.vmap(function, (0, None)), (None, 0))(points, rows)

    found = over_rows(term, rows, len(points) * _SOLVE_IN_ENTRIES)[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1), found)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Tabulated(RowMean):
    with_slopes: Lifted | None
    """From a point and a row to the feature and its Jacobian, if it has forward mode.

    Reverse mode is not used. Through a solver it takes three times as long to compile as the values
    and as long to run as their differences, and an adjoint that integrates backwards can be wrong.
    """
    stencil: Stencil

    @functools.cached_property
    def costs(self) -> Costs:
        return RowMean.costs.func(self)._replace(runs_solver=True)  # pyright: ignore

    @functools.cached_property
    def _calls_back(self) -> bool:
        return applies(self.terms.feature.program, {"pure_callback", "io_callback"})  # pyright: ignore

    def _at(self, function: Callable[[Array, PyTree], PyTree], points: XpArray) -> PyTree:
        """With the points on the last axis. Repeats, such as padding, are solved once."""
        places = slice(None)
        if is_eager():
            points, places = np.unique(points, axis=0, return_inverse=True)
        # An accelerator solves a batch's padding at no cost, but a callback runs on the host.
        room = IN_CACHE if on_accelerator() and self._calls_back else entries_per_block()
        size = power_of_two(room // _SOLVE_IN_ENTRIES // num_rows(self.rows))
        size = min(max(size, _FEWEST_POINTS_PER_BATCH), _MOST_POINTS_PER_BATCH)
        found = in_batches(lambda x: _tabulate(function, x, self.rows), points, size, len(points))
        return jax.tree.map(lambda x: xp.moveaxis(x[places], 0, -1), found)

    def _by_forward_mode(self, with_slopes: Lifted, points: Atoms, order: int) -> _Tables:
        (n, d), steps = points.shape, self.stencil.steps(points, _HESSIAN_STEP_POWER)
        if order == 1:
            return _Tables(*self._at(with_slopes, points))
        probes = points + xp.eye(d + 1, d, -1)[:, None] * steps
        values, slopes = self._at(with_slopes, probes.reshape(-1, d))
        slopes = slopes.reshape(*slopes.shape[:-1], d + 1, n)
        hessians = (slopes[..., 1:, :] - slopes[..., :1, :]) / steps.T
        return _Tables(values[..., :n], slopes[..., 0, :], hessians)

    def _by_differences(self, points: Atoms, order: int) -> _Tables:
        (n, d), axes = points.shape, np.eye(points.shape[1])
        steps = self.stencil.steps(points, _SLOPE_STEP_POWER if order == 1 else _HESSIAN_STEP_POWER)
        # One step along each axis, two along each, and one along each of a pair.
        first, second = np.triu_indices(d, 1) if order == 2 else (np.arange(0),) * 2
        moves = np.vstack([np.zeros(d), axes, 2 * axes, axes[first] + axes[second]])
        values = self._at(self.terms.feature, (points + moves[:, None] * steps).reshape(-1, d))
        values = values.reshape(*values.shape[:-1], -1, n)
        rises = values[..., 1:, :] - values[..., :1, :]
        near, far = rises[..., :d, :], rises[..., d:, :]
        tables = _Tables(values[..., 0, :], one_sided(near, far[..., :d, :], steps.T))
        if order == 1:
            return tables
        pair = np.diag(np.arange(d))
        pair[first, second] = pair[second, first] = d + np.arange(len(first))
        hessians = far[..., pair, :] - near[..., None, :] - near[..., None, :, :]
        return tables._replace(hessians=hessians / (steps.T * steps.T[:, None]))

    def near(self, points: Atoms, order: int) -> RowMean:
        if order == 0:
            return self._expanded(points, _Tables(self._at(self.terms.feature, points)))
        if self.with_slopes is None:
            return self._expanded(points, self._by_differences(points, order))
        return self._expanded(points, self._by_forward_mode(self.with_slopes, points, order))

    def near_params(self, params: Float[Array, " k"], atoms: Atoms) -> RowMean:
        """The form that a kernel takes for the derivative in the parameters."""
        steps = Stencil.unbounded(len(params)).steps(params, _SLOPE_STEP_POWER)

        def table(move: Float[Array, " k"]) -> Array:
            return self._at(at_params(self.terms.feature, params + move), atoms)

        values = table(0 * params)
        near, far = (
            xp.stack([table(move) - values for move in xp.diag(length)], axis=-2)
            for length in (steps, 2 * steps)
        )
        tables = _Tables(values, by_params=one_sided(near, far, steps[:, None]))
        return self._expanded(atoms, tables, params)

    def _expanded(
        self, points: Atoms, tables: _Tables, params: Float[Array, " k"] | None = None
    ) -> RowMean:
        terms = self.terms
        expanded = _Expanded(terms.feature, terms.loss, terms.log, terms.factored, points, params)
        tables = jax.tree.map(finite_or_zero, tables)._replace(values=tables.values)
        return RowMean(expanded, (self.rows, tables), self.factors)

    # A solve calls `near` itself, between kernels. These serve the functionals that hold this one.

    def value(self, atoms: Atoms, weights: Weights) -> Scalar:
        params = self.terms.feature.params  # pyright: ignore[reportFunctionMemberAccess]
        held, origin = jax.lax.stop_gradient((self, params))
        return at_params(held.near_params(origin, atoms), params).value(atoms, weights)

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[Scalar, Float[Array, " k"]]:
        return self.near_params(params, atoms).by_params(params, atoms, weights)

    def gradient(self, atoms: Atoms, weights: Weights) -> tuple[Gradient, PyTree]:
        return self.near(atoms, 1).gradient(atoms, weights)

    def influence(
        self, linearisation: PyTree, points: Atoms, probe_weight: Scalar
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self.near(points, 1).influence(linearisation, points, probe_weight)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        return self.near(atoms, 2 * move).curvature(atoms, weights, live, move)
