"""Designs for a quadratic response surface, whose h has a well near each of 3^d points."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.objectives import OptimalDesign

_RADII, _TRIALS = 0.5 ** np.arange(1, 16, 0.5), 9
"""Of the judge's scans along each axis in turn, and the points in each scan."""


class Surface(NamedTuple):
    """The D-optimal design on a cube, where a run at x has precision exp(tilt · x)."""

    tilt: np.ndarray
    prices: np.ndarray
    budget: float | None
    """On the mean cost of a run."""

    def regressors(self, x: Any, xp: Any = jnp) -> Any:
        first, second = np.triu_indices(len(self.tilt))
        terms = xp.concatenate([xp.ones_like(x[..., :1]), x, x[..., first] * x[..., second]], -1)
        return terms * xp.exp(x @ self.tilt / 2)[..., None]

    def cost(self, x: Any) -> Any:
        return (x + 1) ** 2 @ self.prices

    def solve(self) -> fw.Solution:
        held = [] if self.budget is None else [fw.Moment(self.cost, upper=self.budget)]
        cube = fw.Box(-np.ones(len(self.tilt)), 1)
        return fw.minimize(OptimalDesign(self.regressors), cube, constraints=held)

    def gap(self, atoms: np.ndarray, weights: np.ndarray) -> float:
        """Any multiplier gives a bound, and the one that levels h on the atoms gives the best."""
        triangle = np.linalg.qr(self.regressors(atoms, np) * weights[:, None] ** 0.5, mode="r")
        whitening, budget, multiplier = np.linalg.inv(triangle), self.budget or 0.0, 0.0

        def h(x: np.ndarray) -> np.ndarray:
            variance = ((self.regressors(x, np) @ whitening) ** 2).sum(axis=-1)
            return len(triangle) - variance + multiplier * (self.cost(x) - budget)

        if self.budget is not None:
            excess = self.cost(atoms) - budget
            if weights @ excess > 1e-8:
                return np.inf
            multiplier = max(-(weights * excess) @ h(atoms) / (weights @ excess**2), 0)
        x = np.vstack([atoms, *itertools.product([-1, 0, 1], repeat=len(self.tilt))])
        for radius, axis in itertools.product(_RADII, np.eye(len(self.tilt))):
            tried = (x + np.linspace(-radius, radius, _TRIALS)[:, None, None] * axis).clip(-1, 1)
            x = tried[h(tried).argmin(axis=0), np.arange(len(x))]
        return float(-h(x).min())


def generated(rng: np.random.Generator, factors: int, budgeted: bool) -> Surface:
    tilt = rng.choice([0, 0.1, 0.5]) * rng.normal(size=factors)
    prices = rng.lognormal(0, rng.choice([0, 0.5]), factors)
    return Surface(tilt, prices / prices.sum(), rng.uniform(0.5, 1.5) if budgeted else None)
