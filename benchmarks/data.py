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
