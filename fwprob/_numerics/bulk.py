"""Passes over arrays so long that an accelerator should make them, and the host never read them."""

import functools
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree, Real, UInt8

from .device import drives_accelerator, is_on_one_device
from .kernels import Wide
from .sizes import power_of_two
from .switch import XpArray, in_batches, is_traced, padded, xp
from .threads import by_blocks

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

_WORTH_COMPILING = 2**21
"""Rows. The host arranges so many in under a second, and each length compiles a dozen kernels."""
ROWS_PER_FETCH = 2**15
"""Chosen rows travel in batches of one size, which take about as long as the call does."""


def is_bulky(tree: PyTree) -> bool:
    """Whether it holds a long array that is on an accelerator."""
    long = (x for x in jax.tree.leaves(tree) if max(np.shape(x), default=0) >= _WORTH_COMPILING)
    return any(map(is_on_one_device, long)) and drives_accelerator()


class Bulk(Wide[P, R]):
    """A function that is written against `xp`, and is a kernel only for bulky arguments.

    Its results then stay on the device.
    """

    def __call__(self, *args: P.args, **options: P.kwargs) -> R:
        return (super().__call__ if is_bulky(args) else self._function)(*args, **options)


@Bulk
def has_nan(array: XpArray) -> Bool[Array, ""]:
    return xp.isnan(xp.asarray(array)).any()


@Bulk
def is_finite(array: XpArray) -> Bool[Array, ""]:
    return xp.isfinite(xp.asarray(array)).all()


@Bulk
def as_points(array: XpArray, *, dim: int) -> XpArray:
    return xp.asarray(array).reshape(-1, dim)


@Bulk
def extremes(points: Real[XpArray, "m d"]) -> Real[XpArray, "2d d"]:
    """The points that are least in each coordinate, and then those that are greatest."""
    if is_traced(points):
        return _extremes(points)
    return _extremes(np.vstack(by_blocks(_extremes, np.asarray(points))))


def _extremes(points: Real[XpArray, "m d"]) -> Real[XpArray, "2d d"]:
    columns, xp = points.T.copy(), jnp if is_traced(points) else np
    return points[xp.append(columns.argmin(axis=1), columns.argmax(axis=1))]


@Bulk
def _taken(tree: T, rows: Int[XpArray, " m"]) -> T:
    return jax.tree.map(lambda x: xp.asarray(x).take(rows, axis=0), tree)


def taken(tree: T, rows: Int[XpArray, " m"]) -> T:
    """These rows of each array, as `xp` arrays."""
    take = functools.partial(_taken, tree)
    if not is_bulky(tree):
        return take(rows)
    fetched = in_batches(take, padded(rows, len(rows) or 1, 0), ROWS_PER_FETCH, ROWS_PER_FETCH)
    return jax.tree.map(lambda x: x[: len(rows)], fetched)


@Bulk
def _replaced(array: Array, rows: Int[XpArray, " m"], values: Array) -> Array:
    return array.at[rows].set(values.astype(array.dtype), mode="drop", unique_indices=True)


def replaced(array: XpArray, rows: Int[np.ndarray, " m"], values: np.ndarray) -> XpArray:
    """With new values in these distinct rows. An array on the host is changed in place."""
    if not is_bulky(array):
        array[rows] = values
        return array
    size = max(power_of_two(len(rows)), ROWS_PER_FETCH)
    beyond = len(array) + np.arange(size - len(rows))
    return _replaced(array, np.append(rows, beyond), padded(values, size, 0))


@Bulk
def _packed(mask: Bool[Array, " n"]) -> UInt8[Array, " bytes"]:
    return jnp.packbits(mask)


def where_true(mask: Bool[XpArray, " n"]) -> Int[np.ndarray, " m"]:
    """As `np.flatnonzero`. A bulky mask travels as bits."""
    if not is_bulky(mask):
        return np.flatnonzero(mask)
    packed = np.asarray(_packed(mask))
    some = np.flatnonzero(packed != 0)  # NumPy scans truth values far faster than bytes.
    rows, bits = np.unpackbits(packed[some, None], axis=1).nonzero()
    return 8 * some[rows] + bits
