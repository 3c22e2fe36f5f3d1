"""Ragged groups of rows, packed into bins of one shape.

A bin holds whole groups, and is one row of the `Composite`. Padding every group to the longest
would cost the square of the rows, if one group held half of them and the others one each.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from ..._inputs import is_traced, on_device
from ..._numerics.switch import XpArray

_MOST_PADDING = 2
"""A group has a bin to itself unless that takes this many times the room of the rows."""


class Bins(NamedTuple):
    rows: PyTree
    """Each array has two leading axes. Padding repeats a row of the same bin."""
    counts: Float[Array, "bins capacity"]
    """How many times each row was observed: never, if it is padding."""
    slots: Int[Array, "bins capacity"]
    """Of each row's group, within its bin."""
    shares: Float[Array, "bins slots"]
    """Of each group in the bin's loss, and zero for an empty slot."""


class Grouping:
    """Where each group and each row lies. It compares by identity, as a static field must."""

    def __init__(self, labels: np.ndarray, group_of_row: Int[np.ndarray, " N"]):
        sizes = np.bincount(group_of_row)
        self.labels, self.capacity = labels, int(sizes.max())
        self.bin, self.slot, offset = _packed(sizes)
        order = np.argsort(group_of_row, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
        self.places = self.bin[group_of_row], offset[group_of_row] + rank
        self._slot_of_row = self.slot[group_of_row]

    def binned(self, rows: PyTree, counts: XpArray) -> Bins:
        shape = self.bin.max() + 1, self.capacity
        index, slots = np.full(shape, -1), np.zeros(shape, np.int32)
        index[self.places], slots[self.places] = np.arange(len(counts)), self._slot_of_row
        is_row, index = index >= 0, np.where(index >= 0, index, index[:, :1])
        shares = np.zeros((shape[0], self.slot.max() + 1))
        shares[self.bin, self.slot] = shape[0] / len(self.labels)
        rows, counts = jax.tree.map(lambda x: _known(x)[index], (rows, counts))
        return Bins(*jax.tree.map(on_device, (rows, counts * is_row, slots, shares)))

    def unbinned(self, bins: Bins) -> tuple[PyTree, XpArray]:
        """The rows and their counts, as they were given."""
        return jax.tree.map(lambda x: _known(x)[self.places], (bins.rows, bins.counts))


def _known(column: XpArray) -> XpArray:
    return column if is_traced(column) else np.asarray(column)


def _packed(sizes: Int[np.ndarray, " groups"]) -> Int[np.ndarray, "3 groups"]:
    """Each group's bin, its slot there, and where its rows begin."""
    places, capacity = np.zeros((3, len(sizes)), int), int(sizes.max())
    if capacity * len(sizes) <= _MOST_PADDING * sizes.sum():
        places[0] = np.arange(len(sizes))
        return places
    # Any two bins in a row then hold more than one could.
    bin_, slot, filled = 0, 0, 0
    for group, size in enumerate(sizes.tolist()):
        if filled + size > capacity:
            bin_, slot, filled = bin_ + 1, 0, 0
        places[:, group] = bin_, slot, filled
        slot, filled = slot + 1, filled + size
    return places


class GroupLikelihood(eqx.Module):
    """The log-likelihood of each group in a bin."""

    of_row: Callable[..., Scalar]

    def __call__(self, x: Float[Array, " d"], row: tuple[Bins, None], *args: PyTree) -> Array:
        rows, counts, slots, shares = row[0]
        terms = counts * jax.vmap(lambda *row: self.of_row(x, row, *args))(rows, counts)
        if len(shares) == 1:
            return terms.sum(keepdims=True)
        return jax.ops.segment_sum(terms, slots, len(shares))


def negative_mean(
    log_marginals: Float[Array, " slots"], row: tuple[Bins, None], *_: PyTree
) -> Scalar:
    return -jnp.sum(row[0].shares * log_marginals)
