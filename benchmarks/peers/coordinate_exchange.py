"""Meyer and Nachtsheim's coordinate exchange on the cube [−1, 1]ᵈ, from random starts."""

import time
from collections.abc import Callable

import numpy as np

Regressors = Callable[[np.ndarray], np.ndarray]

_RIDGE, _GAIN = 1e-8, 1e-7
_OFFSETS = np.linspace(-1, 1, 9)
_REACHES = 0.4 / 4.0 ** np.arange(5)
"""A start that ends near the best is refined on ever finer levels, around its own."""
_NEAR_THE_BEST = 0.02


def score(F: np.ndarray, L: np.ndarray | None) -> float:
    """−log det M for each parameter, or else log trace L M⁻¹."""
    M = F.T @ F / len(F) + _RIDGE * np.eye(F.shape[1])
    return (
        -np.linalg.slogdet(M)[1] / len(M) if L is None else np.log(np.trace(np.linalg.solve(M, L)))
    )


def _descend(
    f: Regressors, X: np.ndarray, L: np.ndarray | None, levels: Callable[..., np.ndarray]
) -> None:
    """Visit the runs in turn, making the best change of one coordinate, until none gains."""
    (n, d), F, idle, run = X.shape, f(X), 0, 0
    inverse, changed = None, np.eye(d, dtype=bool)[:, None]
    while idle < n:
        if inverse is None:
            inverse = np.linalg.inv(F.T @ F + n * _RIDGE * np.eye(F.shape[1]))
        options = np.where(changed, levels(X[run])[..., None], X[run]).reshape(-1, d)
        new = f(options)
        solved, own = new @ inverse, inverse @ F[run]
        entering, leaving, between = (solved * new).sum(axis=1), own @ F[run], new @ own
        ratio = np.maximum((1 + entering) * (1 - leaving) + between**2, 1e-12)
        if L is None:
            gains = ratio - 1
        else:
            aimed = solved @ L
            fall = (1 - leaving) * (aimed * solved).sum(axis=1) + 2 * between * (aimed @ own)
            gains = (fall - (1 + entering) * (own @ L @ own)) / ratio / (L * inverse).sum()
        if gains[best := gains.argmax()] > _GAIN and (options[best] != X[run]).any():
            X[run], F[run], inverse, idle = options[best], new[best], None, 0
        else:
            run, idle = (run + 1) % n, idle + 1


def coordinate_exchange(
    f: Regressors,
    L: np.ndarray | None,
    shape: tuple[int, int],
    count: int,
    seconds: float,
    seed: int,
) -> tuple[np.ndarray, int]:
    """The best design and the number of starts. It tries `count` levels, and refines them if
    that is more than two. A start under way when the time is up is finished."""
    rng, levels, deadline = (
        np.random.default_rng(seed),
        np.linspace(-1, 1, count),
        time.perf_counter() + seconds,
    )
    best, record, on_levels, starts = np.zeros(shape), np.inf, np.inf, 0
    while time.perf_counter() < deadline:
        X, starts = rng.uniform(-1, 1, shape), starts + 1
        _descend(f, X, L, lambda _: levels[None])
        on_levels = min(on_levels, value := score(f(X), L))
        for reach in _REACHES if count > 2 else ():
            if value > min(
                on_levels + _NEAR_THE_BEST, record + _NEAR_THE_BEST * reach / _REACHES[1]
            ):
                break
            _descend(f, X, L, lambda x, reach=reach: np.clip(x[:, None] + reach * _OFFSETS, -1, 1))
            value = score(f(X), L)
        if value < record:
            best, record = X, value
    return best, starts
