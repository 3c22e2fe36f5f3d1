"""Distances between two sets of points. A large table of them is never held, nor made on the host
when there is an accelerator."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Array, Bool, Float, Int

from .clock import check_deadline
from .device import drives_accelerator, is_resident
from .jax_internals import is_eager
from .kernels import Kernel, Wide
from .matching import RowIndex
from .sizes import power_of_two, roomy_size
from .switch import Selection, XpArray, in_batches, padded, put, select, xp

_MOST_TREE_DIMENSIONS = 4
"""Beyond this a k-d tree visits nearly every point, and is slower than comparing all pairs."""
_ROWS_OF_DISTANCES = 512
"""How many rows of a table of distances are held at once."""
_WORTH_A_TREE = 2**11
"""Fewer pairs are all compared in less time than it takes to set up a tree."""
_WORTH_HASHING = 2**14
"""Among so many, points that are members already are found without any distance."""
_MOST_UNROLLED = 16
"""XLA vectorises a short unrolled sum much better than a reduction over a short axis."""
_WORTH_A_KERNEL = 2**22
"""From this many pairs times coordinates, which take the host 3 ms, an accelerator is used."""
_BEYOND_A_KERNEL = 2**38
"""From this many pairs times coordinates, a tree or a hash table should beat an accelerator."""
_PAIRS_PER_KERNEL = 2**26
"""About how many distances an accelerator holds at once."""
_MOST_ROWS_PER_KERNEL = 2**14
"""Each block is padded to its full size, so its rows are limited even where they are short."""
_MOST_NUMBERS_PER_KERNEL = 2**17
"""About how many are in a block of points, whose padding takes longer to send than to compare."""
_OTHERS_IN_CACHE = 2**17
"""An accelerator reads more from its memory again for each point, which takes four times longer."""
_POINTS_PER_PASS = 128
"""Through a longer list. With fewer, its loop takes more time than its arithmetic."""
_FEW_OTHERS = 64
"""More are padded as a large measure is, so that a kernel is not compiled for each doubling."""

_Reduction = Callable[[Float[Array, "m n"], int], XpArray]
"""From some rows of squared distances, and a count, to a few numbers for each row."""


def squared_distances(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> XpArray:
    """By differences, since the matrix-product formula cannot tell close points apart."""
    if is_eager():
        return scipy.spatial.distance.cdist(a, b, "sqeuclidean")
    if a.shape[1] > _MOST_UNROLLED:
        return jnp.sum((a[:, None] - b) ** 2, axis=-1)
    return functools.reduce(jnp.add, ((a[:, k, None] - b[:, k]) ** 2 for k in range(a.shape[1])))


def nearest(points: Float[Array, "m d"], others: Float[Array, "n d"], count: int) -> XpArray:
    """For each point, the rows of the `count` nearest of `others`, nearest first."""
    if not is_eager() or _WORTH_A_KERNEL <= _work_for_a_device(points, others) < _BEYOND_A_KERNEL:
        return _reduced(_lowest, points, others, count)
    is_large = min(len(points), len(others)) > _ROWS_OF_DISTANCES
    is_large |= count > 1 and len(points) * len(others) >= _WORTH_A_TREE
    if points.shape[1] <= _MOST_TREE_DIMENSIONS and is_large:
        tree = scipy.spatial.KDTree(np.nan_to_num(others), balanced_tree=False)
        return tree.query(np.nan_to_num(points), count)[1].reshape(-1, count)
    if count > 1 or len(others) < _WORTH_HASHING or len(points) < others.shape[1]:
        return _reduced(_lowest, points, others, count)
    rows = RowIndex(others).rows_of(points)[:, None]  # pyright: ignore[reportArgumentType]
    return put(rows, rows[:, 0] < 0, _reduced(_lowest, points[rows[:, 0] < 0], others, 1))


def nearest_heavier(points: Float[Array, "n d"], weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """For each point, the row of the nearest that is heavier. For the heaviest, that is its own."""
    order = xp.argsort(-weights, stable=True)
    earlier = _reduced(_lowest, points[order], points[order], 1, xp.arange(len(points)))[:, 0]
    return order[earlier][xp.argsort(order)]


def two_least_squares(points: Float[Array, "m d"], others: Float[Array, "n d"]) -> XpArray:
    """For each point, its least squared distance to `others`, and the least that is greater."""
    return _reduced(_two_least, points, others, 2)


def has_earlier_within(
    points: Float[Array, "n d"], reach: Float[Array, "n 1"]
) -> Bool[Array, " n"]:
    """For each point, whether some earlier row is within its own squared distance."""
    index = xp.arange(len(points))
    if _work_for_a_device(points, points) >= _WORTH_A_KERNEL:
        return (index > 0) & (_reduced(_two_least, points, points, 2, index)[:, 0] <= reach[:, 0])
    return ((squared_distances(points, points) <= reach) & (index < index[:, None])).any(axis=1)


def _lowest(squares: XpArray, count: int) -> XpArray:
    if count == 1:
        return squares.argmin(axis=1, keepdims=True)
    if not is_eager():
        return jax.lax.top_k(-squares.astype(jnp.float32), count)[1]
    if squares.size < _WORTH_A_TREE:
        return squares.argsort(axis=1)[:, :count]
    rows = np.empty((len(squares), count), int)
    for column in rows.T:  # For the few that are ever wanted, this is quicker than a partition.
        column[:] = squares.argmin(axis=1)
        squares[np.arange(len(squares)), column] = np.inf
    return rows


def _two_least(squares: Float[Array, "m n"], count: int) -> Float[Array, "m 2"]:
    least = squares.min(axis=1, keepdims=True)
    return xp.hstack([least, xp.where(squares > least, squares, np.inf).min(axis=1, keepdims=True)])


def _work_for_a_device(points: Float[Array, "m d"], others: Float[Array, "n d"]) -> int:
    return len(points) * others.size if drives_accelerator() else 0


def _reduced(
    reduction: _Reduction,
    points: Float[Array, "m d"],
    others: Float[Array, "n d"],
    count: int,
    limits: Int[Array, " m"] | None = None,
) -> XpArray:
    """Block by block. Each point sees only as many of `others` as its limit, if it has one."""
    if _work_for_a_device(points, others) >= _WORTH_A_KERNEL:
        return _on_the_device(reduction, points, others, count, limits)

    def of_some(rows: Selection) -> XpArray:
        check_deadline()
        limit = None if limits is None else limits[rows]
        return _of_block(points[rows], others, limit, reduction=reduction, count=count)

    if not is_eager():
        points, rows = jnp.asarray(points), jnp.arange(len(points))
        if len(points) <= _ROWS_OF_DISTANCES:
            return of_some(slice(None))
        return in_batches(of_some, rows, _ROWS_OF_DISTANCES, _ROWS_OF_DISTANCES)
    size = max(_ROWS_OF_DISTANCES**2 // len(others), 1)
    return np.vstack([of_some(slice(i, i + size)) for i in range(0, len(points) or 1, size)])


def _on_the_device(
    reduction: _Reduction,
    points: Float[Array, "m d"],
    others: Float[Array, "n d"],
    count: int,
    limits: Int[Array, " m"] | None,
) -> XpArray:
    total = len(others)
    is_long = is_resident(others) and total > _OTHERS_IN_CACHE and others.shape[1] <= _MOST_UNROLLED
    if is_long and count == 1 and limits is None:
        search = functools.partial(_nearest_in_turns, others)
        return in_batches(search, np.asarray(points), _POINTS_PER_PASS, _POINTS_PER_PASS)[:, None]
    visible: XpArray = np.broadcast_to(total if limits is None else limits, len(points))
    with jax.enable_x64(True):  # As precise as the host would be.
        if not is_resident(others):
            length = roomy_size(total) if total > _FEW_OTHERS else power_of_two(total)
            others = jax.device_put(padded(np.asarray(others), length))
        size = min(_PAIRS_PER_KERNEL // len(others), _MOST_NUMBERS_PER_KERNEL // others.shape[1])
        size = min(power_of_two(size), _MOST_ROWS_PER_KERNEL)

        def of_some(rows: Selection) -> XpArray:
            return _block_kernel(
                points.take(rows, axis=0), others, visible[rows], reduction=reduction, count=count
            )

        return in_batches(of_some, np.arange(len(points)), size, size)


@Wide
def _nearest_in_turns(others: Float[Array, "n d"], points: Float[Array, "m d"]) -> Int[Array, " m"]:
    def closer(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(turn * _OTHERS_IN_CACHE, len(others) - _OTHERS_IN_CACHE)
        some = jax.lax.dynamic_slice_in_dim(others, first, _OTHERS_IN_CACHE)
        squares = squared_distances(points.astype(float), some)
        found = squares.min(axis=1), first + squares.argmin(axis=1)
        return select(found[0] < best[0], found, best)

    none = jnp.full(len(points), np.inf, float), jnp.zeros(len(points), int)
    return jax.lax.fori_loop(0, -(-len(others) // _OTHERS_IN_CACHE), closer, none)[1]


def _of_block(
    points: Float[Array, "m d"],
    others: Float[Array, "n d"],
    limits: Int[Array, " m"] | None,
    *,
    reduction: _Reduction,
    count: int,
) -> XpArray:
    squares = squared_distances(points, others)
    if limits is not None:
        squares = xp.where(xp.arange(len(others)) < limits[:, None], squares, np.inf)
    return reduction(squares, count)


_block_kernel = Kernel(_of_block)
