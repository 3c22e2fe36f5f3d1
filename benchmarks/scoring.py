"""The judge of every solver's answer, in NumPy and independent of fwprob."""

from typing import Any

import numpy as np
import scipy.special
from scipy.spatial.distance import cdist


def log_marginals(
    y: np.ndarray, atoms: np.ndarray, weights: np.ndarray, scale: Any = 1.0
) -> np.ndarray:
    y, scale = y.reshape(len(y), -1), np.broadcast_to(scale, len(y))[:, None]
    atoms, weights = atoms[weights > 1e-30], weights[weights > 1e-30] / weights.sum()
    result, size = np.empty(len(y)), 2**20 // len(atoms) + 1
    for first in range(0, len(y), size):
        rows = slice(first, first + size)
        exponents = np.log(weights) - cdist(y[rows], atoms, "sqeuclidean") / (2 * scale[rows] ** 2)
        result[rows] = scipy.special.logsumexp(exponents, axis=1)
    return result - y.shape[1] * np.log(np.sqrt(2 * np.pi) * scale[:, 0])


def mixture_value(y: np.ndarray, atoms: np.ndarray, weights: np.ndarray, scale: Any = 1.0) -> float:
    """The mean negative log-likelihood of a Gaussian mixture."""
    return float(-log_marginals(y, atoms, weights, scale).mean())


def mixture_gap(y: np.ndarray, atoms: np.ndarray, weights: np.ndarray) -> float:
    """−min h for unit scales, by mean shift from atoms, observations and points between them."""
    y, rng = y.reshape(len(y), -1), np.random.default_rng(0)
    most = 1500 if y.shape[1] > 2 else 64
    offsets = (
        log_marginals(y, atoms, weights) + (y**2).sum(1) / 2 + y.shape[1] * np.log(2 * np.pi) / 2
    )
    some = rng.permutation(y)[:most]
    heavy = atoms[np.argsort(-weights)[:most]]
    neighbours = heavy[cdist(heavy, heavy).argsort(axis=0)[1:4]]
    points = np.vstack([heavy, some, (some + rng.permutation(some)) / 2, *(heavy + neighbours) / 2])
    rows, gap = np.column_stack([np.ones(len(y)), y]), 0.0
    for _ in range(40):
        sums = np.zeros((len(points), rows.shape[1]))
        for block in np.array_split(np.arange(len(y)), 1 + len(y) * len(points) // 2**18):
            exponents = points @ y[block].T - offsets[block] - (points**2).sum(1)[:, None] / 2
            sums += np.exp(exponents, out=exponents) @ rows[block]
        gap, points = max(gap, sums[:, 0].max() / len(y) - 1), sums[:, 1:] / sums[:, :1]
    return gap


def quadratic_rows(points: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(points.shape[1])
    return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])


def design_value(atoms: np.ndarray, weights: np.ndarray) -> float:
    """−log det M for the full quadratic model."""
    rows = quadratic_rows(atoms)
    return float(-np.linalg.slogdet((rows.T * weights / weights.sum()) @ rows)[1])
