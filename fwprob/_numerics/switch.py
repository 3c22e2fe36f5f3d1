"""Array code that is written once, and runs eagerly or under a trace.

Called eagerly, `xp` is NumPy, loops and branches are Python's, and nothing is compiled. Under a JAX
transformation the same lines run in `jax.numpy` and `lax`. Eager arrays are float64 whatever the
working precision, so rounding errors are those of `eps()`, not of an array's dtype.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
import scipy.linalg.lapack
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PyTree

from .clock import check_deadline
from .device import on_accelerator
from .jax_internals import Tracer, in_any_instance, is_eager, outside_transformations, trace

T = TypeVar("T")


class _Namespace:
    def __getattribute__(self, name: str) -> object:
        return getattr(np if is_eager() else jnp, name)


xp: Any = _Namespace()
XpScalar: TypeAlias = Any
"""One number or truth value: NumPy's when eager, and JAX's under a trace."""
Selection: TypeAlias = Any
"""An index into the first axis, as `needed` gives: an array of integers, or a slice."""
XpArray: TypeAlias = Any
"""An array of either kind, where its shape or its dtype varies. Otherwise give those."""


def is_traced(tree: PyTree) -> bool:
    """Whether some value is not known yet, so that it cannot be checked or shown."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def eager_unless_traced(inputs: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Under `jax.grad` alone, work on known values can run as it does anywhere else."""
    if is_eager() or is_traced((inputs, jax.device_put(np.int32(0)))):
        return contextlib.nullcontext()
    return outside_transformations()


def _on_host(x: XpArray) -> XpArray:
    x = np.asarray(x)
    return (x.astype(float) if x.dtype == np.float32 else x)[()]


def native(tree: T) -> T:
    """The same values as `xp` arrays. Eagerly, this waits for the device."""
    return jax.tree.map(_on_host if is_eager() else jnp.asarray, tree)


def constant(x: T) -> T:
    """`x`, with no derivative."""
    return x if is_eager() else jax.lax.stop_gradient(x)


def differentiable_by_slope(
    values: Callable[[Array], PyTree],
    with_slope: Callable[[Array], PyTree],
    points: Float[Array, "m d"],
) -> XpArray:
    """`values(points)[0]`, whose derivative in the points is read from `with_slope(points)`."""
    if is_eager():
        return values(points)[0]

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        found, slopes = with_slope(*primals)
        return found, (slopes * tangents[0]).sum(axis=1)

    function = jax.custom_jvp(lambda points: values(points)[0])
    function.defjvp(rule)
    return function(points)


def _typed(tree: T, like: PyTree = None) -> T:
    like = tree if like is None else like
    return jax.tree.map(lambda x, model: jnp.asarray(x, jnp.result_type(model)), tree, like)


def while_loop(running: Callable[[T], XpScalar], step: Callable[[T], T], carry: T) -> T:
    """As in `lax`. Eagerly, the carry may change shape, and the deadline is watched."""
    if not is_eager():
        return jax.lax.while_loop(running, lambda now: _typed(step(now), now), _typed(carry))
    while running(carry):
        check_deadline()
        carry = step(carry)
    return carry


def mapped(function: Callable[[XpArray], T], rows: XpArray) -> T:
    """The results for each row in turn, stacked. A trace holds the function only once."""
    if not is_eager():
        return jax.lax.map(lambda row: _typed(function(row)), jnp.asarray(rows))
    return jax.tree.map(lambda *xs: np.stack(xs), *map(function, rows))


def cond(condition: XpArray, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """A branch that the shapes rule out is not traced. Under `jax.vmap`, one runs only if some
    instance takes it."""
    if is_eager() or isinstance(condition, bool | np.bool_):
        return if_true() if condition else if_false()
    if not on_accelerator():  # Each instance runs alone.
        return jax.lax.cond(condition, lambda: _typed(if_true()), lambda: _typed(if_false()))
    otherwise, constants = trace(lambda: _typed(if_false()))

    def if_taken(by_whom: XpArray, branch: Callable[[], T]) -> T:
        blank = functools.partial(jax.tree.map, jnp.zeros_like, otherwise.result)
        return jax.lax.cond(in_any_instance(by_whom), branch, blank)

    condition = jnp.asarray(condition, bool)
    return select(
        condition,
        if_taken(condition, lambda: _typed(if_true())),
        if_taken(~condition, lambda: otherwise.evaluate(constants, ())),
    )


def select(condition: XpArray, new: T, old: T) -> T:
    """`where` over pytrees, with the condition on the leading axes."""
    axes = getattr(condition, "ndim", 0)
    if is_eager() and (condition.all() if axes else condition):
        return new
    if is_eager() and axes == 0:
        return old

    where = xp.where

    def pick(a: XpArray, b: XpArray) -> XpArray:
        trailing = max(getattr(a, "ndim", 0), getattr(b, "ndim", 0)) - axes if axes else 0
        return where(condition[(..., *[None] * trailing)] if trailing > 0 else condition, a, b)

    return pick(new, old) if isinstance(new, np.ndarray) else jax.tree.map(pick, new, old)


def needed(mask: Bool[Array, " n"]) -> Selection:
    """An index that keeps at least the rows in `mask`: just those eagerly, and all under a trace.

    The code that follows must be right either way. Eagerly it is spared the work on the others.
    """
    return mask.nonzero()[0] if is_eager() else slice(None)


def submatrix(matrix: Float[Array, "n n"], rows: Selection) -> XpArray:
    """The rows and columns that `needed` keeps."""
    return matrix.take(rows, axis=0).take(rows, axis=1) if is_eager() else matrix


def put(array: XpArray, index: Selection, values: XpArray) -> XpArray:
    """A copy of `array` with `values` at `index`."""
    return overwritten(array.copy() if is_eager() else array, index, values)


def overwritten(array: XpArray, index: Selection, values: XpArray) -> XpArray:
    """As `put`, for an array that is not read again. Eagerly, that spares the copy."""
    if not is_eager():
        return jnp.asarray(array).at[index].set(values)
    array[index] = values
    return array


def put_where(mask: Bool[Array, " n"], array: XpArray, values: XpArray) -> XpArray:
    """A copy of `array`, changed in the rows in `mask`. `values` has the rows that are `needed`."""
    return put(array, mask, values) if is_eager() else select(mask, values, array)


def sums_by_group(values: Float[Array, "n k"], groups: Int[Array, " n"]) -> Float[Array, "n k"]:
    if not is_eager():
        return jax.ops.segment_sum(values, groups, len(values))
    sums: XpArray = np.zeros_like(values)
    np.add.at(sums, groups, values)
    return sums


def empty_log(entry: PyTree, length: int) -> PyTree:
    """Room for up to `length` entries. Under a trace, those never written stay equal to `entry`."""
    return [] if is_eager() else jax.tree.map(lambda x: jnp.full(length, x), entry)


def logged(log: PyTree, index: XpScalar, entry: PyTree) -> PyTree:
    if not is_eager():
        return jax.tree.map(lambda rows, x: rows.at[index].set(x), log, entry)
    log.append(entry)
    return log


def log_columns(log: PyTree, entry: PyTree) -> PyTree:
    """The log as a named tuple like `entry`, of arrays."""
    if not is_eager():
        return log
    return type(entry)(*(np.array([row[i] for row in log], type(x)) for i, x in enumerate(entry)))


def padded(rows: XpArray, length: int, fill: XpArray = None) -> XpArray:
    """The first `length` rows, extended with `fill`, or else with copies of the first."""
    if len(rows) >= length:
        return rows[:length]
    fill = rows[0] if fill is None else fill
    if not is_eager():
        shape = (length - len(rows), *rows.shape[1:])
        return jnp.concatenate([rows, jnp.full(shape, fill, rows.dtype)])
    whole = np.empty((length, *rows.shape[1:]), rows.dtype)
    whole[: len(rows)], whole[len(rows) :] = rows, fill
    return whole


def in_batches(function: Callable[[Any], T], rows: XpArray, size: int, most: int) -> T:
    """A kernel that treats rows separately, on any number of them.

    Eagerly it sees only batches of `size`, so it compiles once. Under a trace it sees up to `most`.
    """
    total = len(rows)
    if is_eager():
        rows = padded(rows, max(-(-total // size), 1) * size) if total else rows
        if total <= size:
            return jax.tree.map(lambda x: _on_host(x)[:total], function(rows))
        parts = [native(function(rows[i : i + size])) for i in range(0, total, size)]
        return jax.tree.map(lambda *xs: np.concatenate(xs)[:total], *parts)
    if total <= most:
        return function(jnp.asarray(rows))
    batches = -(-total // most)
    rows = padded(rows, batches * -(-total // batches)).reshape(batches, -1, *rows.shape[1:])
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:total], jax.lax.map(function, rows))


def cholesky_solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> XpArray:
    """NaN unless the matrix is positive definite."""
    if not is_eager():
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), vector)
    if not len(vector):
        return vector
    _, solution, failure = scipy.linalg.lapack.dposv(matrix.T, vector)  # pyright: ignore
    return solution * np.nan if failure else solution


def lu_solver(matrix: Float[Array, "n n"]) -> Callable[[Any], Any]:
    """Solves systems with this symmetric matrix, which may be indefinite."""
    if not is_eager():
        return functools.partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(matrix))
    *factors, _ = scipy.linalg.lapack.dgetrf(matrix.T)  # pyright: ignore
    return lambda vector: scipy.linalg.lapack.dgetrs(*factors, vector)[0]  # pyright: ignore


def triangular_solve(
    upper: Float[Array, "n n"], vector: XpArray, transposed: bool = False
) -> XpArray:
    if is_eager():
        return scipy.linalg.lapack.dtrtrs(upper, vector, trans=transposed)[0]  # pyright: ignore
    return jax.scipy.linalg.solve_triangular(upper, vector, trans=int(transposed))


def normal_quantile(p: XpArray) -> XpArray:
    return (scipy.special if is_eager() else jax.scipy.special).ndtri(p)


def room_for(count: int, standard: int) -> int:
    """Eagerly a `standard` size saves compilations. Under a trace, sizes are fixed anyway."""
    return standard if is_eager() else count
