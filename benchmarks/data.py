"""The simulated data sets."""

import numpy as np


def three_spikes(size: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.choice([-1.0, 1.0, 10.0], size) + rng.standard_normal(size)


def unequal_scales(size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    scale = rng.uniform(0.5, 1.5, size)
    return rng.choice([-1.0, 1.0, 10.0], size) + scale * rng.standard_normal(size), scale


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
