"""Images of point emitters through a Gaussian blur, their penalised misfit, and its certificate."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

NOISES = "Gaussian", "Poisson"
BLUR = 1.5
"""The standard deviation of the point spread function, in pixels."""
BACKGROUND = 10.0
"""Photons in each pixel."""
_READ_NOISE = 4.0
"""The standard deviation of the Gaussian noise, which is about that of the counts."""
_PHOTONS = 500, 1500
"""The range of an emitter's brightness."""
_MARGIN = 3
"""Pixels between the emitters and the edge."""
_CERTIFIED_PER_PIXEL = 32
"""Grid points along each axis. A peak of the certificate is then missed by under 1e-4."""
_PEAK_SLACK = 1e-3
"""So any peak that might be the highest is within this of the grid's highest."""

Pixels = Float[np.ndarray, "p p"]


def spread(pixels: int, x: Float[np.ndarray, " n"], exp=np.exp) -> Float[np.ndarray, "p n"]:
    """The blur along one axis."""
    offsets = (np.arange(pixels)[:, None] + 0.5 - x) / BLUR
    return exp(-(offsets**2) / 2) / (BLUR * np.sqrt(2 * np.pi))


def expected(pixels: int, atoms: np.ndarray, weights: np.ndarray, exp=np.exp) -> Pixels:
    rows, columns = (spread(pixels, atoms[:, axis], exp) for axis in (0, 1))
    return (rows * weights) @ columns.T + BACKGROUND


def misfit(noise: str, mean: Pixels, counts: Pixels, log=np.log) -> float:
    """Half the sum of squares, or half the deviance. Either is zero at an exact fit."""
    if noise == "Gaussian":
        return ((mean - counts) ** 2).sum() / 2
    return (mean - counts - counts * log(mean / (counts + (counts == 0)))).sum()


def _objective(noise: str, atoms: Array, weights: Array, counts: Array, penalty: Scalar) -> Scalar:
    mean = expected(len(counts), atoms, weights, jnp.exp)
    return misfit(noise, mean, counts, jnp.log) + penalty * weights.sum()


OBJECTIVES = {noise: functools.partial(_objective, noise) for noise in NOISES}
"""Plain functions, whose `args` are the counts and the penalty."""


class Image(NamedTuple):
    noise: str
    counts: Pixels

    @classmethod
    def drawn(cls, noise: str, pixels: int, emitters: int, seed: int) -> "Image":
        rng = np.random.default_rng(seed)
        places = rng.uniform(_MARGIN, pixels - _MARGIN, (emitters, 2))
        mean = expected(pixels, places, rng.uniform(*_PHOTONS, emitters))
        counts = rng.normal(mean, _READ_NOISE) if noise == "Gaussian" else rng.poisson(mean)
        return cls(noise, counts.astype(float))

    def misfit(self, mean: Pixels) -> float:
        return misfit(self.noise, mean, self.counts)

    def slope(self, mean: Pixels) -> Pixels:
        """Of the misfit."""
        return mean - self.counts if self.noise == "Gaussian" else 1 - self.counts / mean

    def value(self, atoms: np.ndarray, weights: np.ndarray, penalty: float) -> float:
        return self.misfit(expected(len(self.counts), atoms, weights)) + penalty * weights.sum()

    def gains(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """How fast the misfit falls as light is added: at the best place, and at each atom.

        Over the penalty, that is the dual certificate. Each high peak on a fine grid is searched
        again on a finer one.
        """
        pixels, step = len(self.counts), 1 / _CERTIFIED_PER_PIXEL
        slope = self.slope(expected(pixels, atoms, weights))

        def on_grid(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return -spread(pixels, rows).T @ slope @ spread(pixels, columns)

        grid = np.linspace(0, pixels, pixels * _CERTIFIED_PER_PIXEL + 1)
        table, around = on_grid(grid, grid), np.linspace(-step, step, _CERTIFIED_PER_PIXEL + 1) / 2
        high = grid[np.argwhere(table >= table.max() - _PEAK_SLACK * abs(table.max()))]
        best = max(on_grid(*np.clip(x[:, None] + around, 0, pixels)).max() for x in high)
        return best, on_grid(*atoms.T).diagonal()

    def certificate_error(self, atoms: np.ndarray, weights: np.ndarray, penalty: float) -> float:
        """At an optimum the certificate is at most 1 everywhere, and is 1 at each atom."""
        best, at_atoms = self.gains(atoms, weights)
        return max(best / penalty - 1, abs(at_atoms[weights > 0] / penalty - 1).max(initial=0))

    def emptying_penalty(self) -> float:
        """The least at which the optimum is the zero measure."""
        return self.gains(np.zeros((0, 2)), np.zeros(0))[0]
