"""Splitting boxes, lowest bound first, until the bound meets the lowest value seen."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._functionals import Influence, ObjectiveError
from .._numerics.switch import XpArray
from .interpreter import enclosing

_RELATIVE_TOLERANCE = 1e-4
"""A minimum well below zero refutes optimality, so a few digits of it are enough."""
_EVALUATION_ERROR = 1e-9
"""The relative error allowed in h as compiled, which unlike its enclosure is not rounded
outward."""
_ALLOCATOR_BYTES = 31 * 2**20
"""Just under the most to which glibc will raise its threshold for mapping memory afresh."""
_BATCH = 128
"""How many boxes are enclosed at once, unless h holds a large array."""
_LARGE_ARRAY = 256
"""An array in h with more entries than this makes each box's enclosure large."""
_SMALL_BATCH = 32
"""How many boxes are enclosed at once where h holds such an array."""
_OPEN_PER_ENCLOSED = 8
"""A round encloses one box for this many that are open, so that sorting them costs little."""


class Proof(NamedTuple):
    bound: float
    """h is nowhere below this."""
    lowest: float
    point: np.ndarray


def is_tight(bound: XpArray, lowest: float, tolerance: float) -> XpArray:
    return bound >= lowest - max(tolerance, -_RELATIVE_TOLERANCE * lowest)


def halved(boxes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Split each of `boxes`, of shape (m, 2, d), across its longest side."""
    rows, axes = np.arange(len(boxes)), np.argmax((boxes[:, 1] - boxes[:, 0]) / unit, axis=1)
    left, right = boxes.copy(), boxes.copy()
    left[rows, 1, axes] = right[rows, 0, axes] = boxes[rows, :, axes].mean(axis=1)
    return np.concatenate([left, right])


def prove_minimum(
    h: Influence,
    boxes: Float[np.ndarray, "m 2 d"],
    found: Proof,
    tolerance: float,
    max_boxes: int,
    refuted_below: float = -np.inf,
) -> Proof:
    """Bound h on the union of `boxes`, to within `tolerance` unless `max_boxes` run out.

    `found` holds the lowest point known. Given `refuted_below`, the proof ends as soon as it is
    known whether h falls below that.
    """
    # Having freed one block this large, glibc reuses smaller ones instead of faulting in new pages.
    np.empty(_ALLOCATOR_BYTES, np.uint8)
    largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(h))
    size = min(_SMALL_BATCH if largest > _LARGE_ARRAY else _BATCH, max(max_boxes, 2))
    enclose = enclosing(h.__call__, (size, boxes.shape[2]))
    unit = np.maximum((boxes[:, 1] - boxes[:, 0]).max(axis=0), np.finfo(float).tiny)
    _, lowest, point = found
    bounds = np.full(len(boxes), -np.inf)
    closed = np.inf

    def bounded(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bound on each box, and h at its centre."""
        padded = np.resize(batch, (size, *batch.shape[1:]))
        enclosure, centers = enclose(padded[:, 0], padded[:, 1]), padded.mean(axis=1)
        values = np.asarray(h(centers))  # pyright: ignore[reportArgumentType]
        _require_consistent(values, enclosure.low, enclosure.high, centers, tolerance)
        return enclosure.low[: len(batch)], values[: len(batch)]

    batch, floors = boxes, bounds
    boxes, bounds = boxes[:0], bounds[:0]
    while len(batch):
        while 2 * len(batch) <= size:
            batch, floors = halved(batch, unit), np.tile(floors, 2)
        parts = [bounded(batch[first : first + size]) for first in range(0, len(batch), size)]
        lows, values = map(np.concatenate, zip(*parts, strict=True))
        if values.min() < lowest:
            lowest, point = float(values.min()), batch[values.argmin()].mean(axis=0)
        boxes, bounds = np.concatenate([boxes, batch]), np.append(bounds, np.maximum(lows, floors))

        done = (
            bounds >= refuted_below
            if refuted_below > -np.inf
            else is_tight(bounds, lowest, tolerance)
        )
        done |= np.all(boxes[:, 1] <= np.nextafter(boxes[:, 0], np.inf), axis=1)
        closed = min(closed, bounds[done].min(initial=np.inf))
        order = np.flatnonzero(~done)[np.argsort(bounds[~done], kind="stable")]
        max_boxes -= size * len(parts)
        batches = min(max(len(order) // (_OPEN_PER_ENCLOSED * size), 1), max(max_boxes, 0) // size)
        taken, left = np.split(order, [batches * size // 2 * (lowest >= refuted_below)])
        batch, floors = halved(boxes[taken], unit), np.tile(bounds[taken], 2)
        boxes, bounds = boxes[left], bounds[left]
    return Proof(min(closed, bounds.min(initial=np.inf), lowest), lowest, point)


def _require_consistent(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, points: np.ndarray, tolerance: float
) -> None:
    slack = tolerance + _EVALUATION_ERROR * np.abs(values)
    inside = ((values + slack >= low) & (values - slack <= high)) | np.isinf(values)
    if not inside.all():
        row = np.argmin(inside)
        raise ObjectiveError(
            f"The gap cannot be proved: h is {values[row]} at {points[row].tolist()}, outside its "
            f"enclosure [{low[row]}, {high[row]}]. Look for a NaN, or a stop_gradient on a maximum."
        )
