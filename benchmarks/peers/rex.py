"""The randomised exchange algorithm of Harman, Filová and Richtárik, for D-optimal designs."""

from collections.abc import Callable, Iterator

import numpy as np


def rex(
    grid: np.ndarray,
    regressors: Callable[[np.ndarray], np.ndarray],
    efficiency: float,
    seed: int = 0,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Exchange weight between the support and the points of greatest variance, in random order."""
    F, rng = regressors(grid), np.random.default_rng(seed)
    p, weights = F.shape[1], np.zeros(len(F))
    for _ in range(p):  # A regular start: extreme points along directions not yet spanned.
        direction, chosen = rng.normal(size=p), F[weights > 0]
        direction -= np.linalg.pinv(chosen) @ (chosen @ direction)
        weights[np.abs(F @ direction).argmax()] = 1 / p
    while True:
        support = np.flatnonzero(weights)
        yield grid[support], weights[support]
        inverse = np.linalg.inv((F[support].T * weights[support]) @ F[support])
        half = F @ np.linalg.cholesky(inverse)
        variance = np.einsum("ij,ij->i", half, half)
        if p / variance.max() >= efficiency:
            return
        greedy = np.argpartition(-variance, 4 * p)[: 4 * p]
        leading = support[variance[support].argmin()], variance.argmax()
        only_emptying = _exchange(F, weights, inverse, *leading, only_emptying=False)
        for v in rng.permutation(greedy):
            for u in rng.permutation(support):
                _exchange(F, weights, inverse, u, v, only_emptying)


def _exchange(
    F: np.ndarray, weights: np.ndarray, inverse: np.ndarray, u: int, v: int, only_emptying: bool
) -> bool:
    """Move the best amount of weight from u to v, in place. Returns whether that emptied either."""
    wu, wv = weights.item(u), weights.item(v)
    if u == v or wu + wv == 0:
        return False
    pair = F.take((u, v), axis=0)
    solved = pair.dot(inverse)
    (du, duv), (_, dv) = solved.dot(pair.T).tolist()
    bend = du * dv - duv**2
    amount = min(wu, max(-wv, (dv - du) / (2 * max(bend, 1e-300))))
    emptied = amount in (wu, -wv)
    if amount == 0 or (only_emptying and not emptied):
        return False
    gain = amount / (1 + amount * (dv - du) - amount**2 * bend)
    cross = gain * amount * duv
    middle = np.array([[-gain * (1 + amount * dv), cross], [cross, gain * (1 - amount * du)]])
    inverse -= solved.T.dot(middle.dot(solved))
    weights[u], weights[v] = wu - amount, wv + amount
    return emptied
