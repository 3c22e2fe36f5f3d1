"""Accelerated proximal gradient for non-negative spikes on a grid, under a separable blur.

It is FISTA with an adaptive restart, and a step that grows as well as backtracks. On a sparse
iterate that step is many times longer than the global Lipschitz constant would allow.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..emitters import BACKGROUND, Image, spread

_GROWTH = 1.1
"""The factor on the step after each iteration."""
_RETREAT = 0.5
"""The factor when the step was too long."""
_ROUNDING = 1e-13
"""Of the misfit. Without this allowance the step would shrink for ever at the grid's optimum."""


class Fista:
    """Its `weights` and its step carry over from one penalty to the next."""

    def __init__(self, image: Image, nodes: int):
        pixels = len(image.counts)
        grid = (np.arange(nodes) + 0.5) * pixels / nodes
        self.image, self.blur = image, spread(pixels, grid)
        self.blur[self.blur < 1e-100] = 0  # Products that underflow are slow.
        self.weights, self.step = np.zeros((nodes, nodes)), 1.0

    def _mean(self, weights: Float[np.ndarray, "g g"]) -> Float[np.ndarray, "p p"]:
        return self.blur @ weights @ self.blur.T + BACKGROUND

    def values(self, penalty: float) -> Iterator[float]:
        """J at each iterate. Each takes one product with the blur, and one with its transpose."""
        image, t = self.image, 1.0
        ahead = self.weights
        mean = mean_ahead = self._mean(ahead)
        while True:
            slope = image.slope(mean_ahead)
            gradient = self.blur.T @ slope @ self.blur
            gradient += penalty
            level, self.step = image.misfit(mean_ahead), _GROWTH * self.step
            while True:
                new = gradient * -self.step
                new += ahead
                np.maximum(new, 0, out=new)
                move, new_mean = new - ahead, self._mean(new)
                misfit, model = image.misfit(new_mean), np.vdot(slope, new_mean - mean_ahead)
                if misfit <= level * (1 + _ROUNDING) + model + np.vdot(move, move) / (
                    2 * self.step
                ):
                    break
                self.step *= _RETREAT
            change, self.weights = new - self.weights, new
            yield misfit + penalty * new.sum()

            next_t = (1 + np.sqrt(1 + 4 * t**2)) / 2
            momentum = (t - 1) / next_t
            mean, mean_ahead = new_mean, new_mean + momentum * (new_mean - mean)
            if np.vdot(move, change) < 0 or mean_ahead.min() <= 0:
                t, ahead, mean_ahead = 1.0, new, mean
            else:
                change *= momentum
                change += new
                t, ahead = next_t, change
