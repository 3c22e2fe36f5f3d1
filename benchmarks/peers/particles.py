"""Methods that move a fixed set of atoms, for a Gaussian mixture."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def _responsibilities(
    y: np.ndarray, atoms: np.ndarray, weights: np.ndarray, scale: Any = 1.0
) -> np.ndarray:
    """Each atom's posterior mass, as a mean over the rows; and the same times each row's precision,
    and times that and the observation."""
    precision = np.broadcast_to(scale, len(y))[:, None] ** -2.0
    rows, sums = np.column_stack([np.ones(len(y)), precision, precision * y]), 0
    columns = np.column_stack([np.log(weights), -(atoms**2).sum(axis=1) / 2, atoms])
    for block in np.array_split(rows, 1 + len(y) * len(atoms) // 2**17):
        joint = block @ columns.T
        joint -= joint.max(axis=1, keepdims=True)
        np.exp(joint, out=joint)
        sums = sums + joint.T @ (block / joint.sum(axis=1, keepdims=True))
    return np.asarray(sums) / len(y)


def em(
    y: np.ndarray, atoms: np.ndarray, scale: Any = 1.0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """EM on the atoms and the weights. Atoms that have died are dropped."""
    weights = np.full(len(atoms), 1 / len(atoms))
    while True:
        sums = _responsibilities(y, atoms, weights, scale)
        sums = sums[sums[:, 0] > 1e-100]
        atoms, weights = sums[:, 2:] / sums[:, 1:2], sums[:, 0]
        yield atoms, weights


def wasserstein_fisher_rao(
    y: np.ndarray, atoms: np.ndarray, step: float = 1.0, reweigh: bool = True
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Particles descend h, and their weights change at the rate −h. The scale is 1."""
    weights = np.full(len(atoms), 1 / len(atoms))
    while True:
        sums = _responsibilities(y, atoms, weights) / weights[:, None]
        # A particle in a deep well of h is slowed, so that it cannot overshoot.
        rate = step / np.maximum(sums[:, :1], 1)
        atoms = atoms + rate * (sums[:, 2:] - sums[:, :1] * atoms)
        if reweigh:
            weights = np.maximum(weights * (1 + min(step, 1) * (sums[:, 0] - 1)), 1e-100)
        yield atoms, weights
