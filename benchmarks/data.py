"""The simulated data sets."""

from typing import Any

import numpy as np

SEEDS = (180_001, 180_002, 180_003)
"""Of the published figures. Not for use in tuning."""


def three_spikes(size: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.choice([-1.0, 1.0, 10.0], size) + rng.standard_normal(size)


def ring(size: int) -> np.ndarray:
    """A uniform law on a circle of radius 3, blurred."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, size)
    return 3 * np.column_stack([np.cos(angle), np.sin(angle)]) + rng.standard_normal((size, 2))


def ten_dimensions() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.standard_normal((1500, 10)) + rng.standard_normal((1500, 10))


def sparse_effects(size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and their standard errors. Seven effects in ten are zero, the rest heavy-tailed."""
    rng = np.random.default_rng(seed)
    effects = np.where(rng.random(size) < 0.7, 0, 2 * rng.standard_t(5, size))
    scale = rng.uniform(0.5, 2, size)
    return effects + scale * rng.normal(size=size), scale


def right_censored(size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    event, end = rng.weibull(1.5, size), rng.exponential(1.5, size)
    return np.minimum(event, end), np.where(event <= end, event, np.inf)


def interval_censored(size: int, seed: int, visits: int, wait: float) -> tuple[np.ndarray, ...]:
    """Each subject is seen at so many visits, with exponential waits of this mean between them."""
    rng = np.random.default_rng(seed)
    event, seen = rng.weibull(1.5, (size, 1)), rng.exponential(wait, (size, visits)).cumsum(axis=1)
    return np.where(seen < event, seen, 0).max(axis=1), np.where(seen < event, np.inf, seen).min(
        axis=1
    )


def _spike_and_slab(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.where(rng.random(size) < 0.8, 0, 3 * rng.standard_normal(size))


_LAWS = {
    "three bumps": lambda rng, size: rng.choice([-1.0, 1.0, 10.0], size),
    "spike and slab": _spike_and_slab,
    "Gaussian": lambda rng, size: 2 * rng.standard_normal(size),
    "heavy tails": lambda rng, size: rng.standard_t(3, size),
    "a scale for each row": lambda rng, size: rng.choice([-1.0, 1.0, 10.0], size),
}
MIXTURES = list(_LAWS)


def mixture(family: str, size: int, seed: int, dim: int = 1) -> tuple[np.ndarray, Any]:
    """Observations of shape (size, dim), with independent coordinates, and their scale."""
    rng = np.random.default_rng(seed)
    means = np.column_stack([_LAWS[family](rng, size) for _ in range(dim)])
    scale = rng.uniform(0.5, 1.5, size) if family == MIXTURES[-1] else 1.0
    return means + np.reshape(scale, (-1, 1)) * rng.standard_normal((size, dim)), scale
