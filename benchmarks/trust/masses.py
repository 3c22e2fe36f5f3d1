"""Measures of any mass under constraints, judged by a linear programme on a grid."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import fwprob as fw

from .families import Case, Random

_TIMES = np.linspace(0, 1, 30)
_GRID = np.linspace(0, 1, 4001)
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _blur(xp: Any, u: Any) -> Any:
    return xp.exp(-0.5 * ((_TIMES[:, None] - u) / 0.08) ** 2)


def _cost(xp: Any, u: Any, shape: Any) -> Any:
    return shape[0] + xp.sin(shape[1] * u + shape[2])


def _rows(xp: Any, u: Any) -> Any:
    """The first is positive, so an upper bound on it bounds the mass."""
    return xp.stack([0.2 + u**2, u - 0.5, xp.cos(5 * u)])


def _objective(atoms: Any, weights: Any, signal: Any, shape: Any, fit: Any, unit: Any) -> Any:
    u, weights = atoms[:, 0], weights / unit
    misfit = jnp.sum((_blur(jnp, u) @ weights - signal) ** 2) / 2
    return fit * misfit + weights @ _cost(jnp, u, shape)


class MassProblem(NamedTuple):
    """A linear cost and `fit` times a misfit. The bounds are in a `unit` of mass."""

    signal: np.ndarray
    shape: np.ndarray
    fit: float
    unit: float
    lower: np.ndarray
    upper: np.ndarray
    """These two are for the three moments, and then the mass."""

    def solve(self, **options: Any) -> fw.Solution:
        lower, upper = self.unit * self.lower, self.unit * self.upper
        held = fw.Moment(lambda x: _rows(jnp, x[0]), lower[:3], upper[:3])
        options = {"constraints": [held], "mass": (lower[3], upper[3])} | options
        return fw.minimize(_objective, fw.Box(0, 1), args=self[:4], **options)

    def least(self, u: np.ndarray, costs: np.ndarray, most: float = np.inf) -> float:
        """Over the allowed measures on these points, of mass up to `most`. Infinite if none is."""
        rows = np.vstack([_rows(np, u), np.ones(len(u))])
        bounds = np.append(np.minimum(self.upper, [np.inf] * 3 + [most]), -self.lower)
        rows, bounds = np.vstack([rows, -rows])[bounds < np.inf], bounds[bounds < np.inf]
        found = scipy.optimize.linprog(costs, rows, bounds, options=_TIGHT)
        return np.inf if found.status == 2 else found.fun

    def gap(self, atoms: np.ndarray, weights: np.ndarray) -> float:
        """Up to twice the mass. It is infinite unless the constraints hold."""
        u, weights = np.append(atoms[:, 0], _GRID), weights / self.unit
        weights = np.pad(weights, (0, len(_GRID)))
        values = np.append(_rows(np, u) @ weights, weights.sum())
        if (abs(values - values.clip(self.lower, self.upper)) > 1e-9).any():
            return np.inf
        blur = _blur(np, u)
        g = self.fit * (blur @ weights - self.signal) @ blur + _cost(np, u, self.shape)
        return g @ weights - self.least(u, g, 2 * weights.sum() or 1)


def generated(rng: Random, fit: float) -> MassProblem:
    """Some bounds are met by a hidden measure, and others are moved and may conflict."""
    places, heights = rng.random(5), rng.exponential(0.2, 5)
    values = np.append(_rows(np, places) @ heights, heights.sum())
    values[:3] += rng.normal(0, 0.5, 3) * (rng.random(3) < 0.15)
    below, above = (rng.choice([0, 0.1, 0.5, np.inf], 4) for _ in range(2))
    above[0] = min(above[0], 0.5)
    lower, upper = values - below, values + above
    lower[3], upper[3] = [
        (values[3], values[3]),
        (0, values[3] * rng.choice([1, 1.5, 100, 1e9])),
        (values[3] * rng.uniform(0.5, 1), values[3] * rng.choice([1.2, 10, np.inf])),
        (0, np.inf),
    ][rng.integers(4)]
    signal = _blur(np, rng.random(3)) @ rng.exponential(0.4, 3) + 0.02 * rng.normal(size=30)
    shape = np.array([rng.uniform(-0.5, 1.5), rng.uniform(3, 12), rng.uniform(0, 6)])
    return MassProblem(
        signal, shape, fit, 10 ** rng.choice([0.0, rng.uniform(-12, 12)]), lower, upper
    )


def case(rng: Random, fit: float) -> Case:
    problem = generated(rng, fit)
    is_feasible = problem.least(_GRID, 0 * _GRID) < np.inf
    return Case(problem.solve, problem.gap, is_feasible, is_law=False)


MASSES: dict[str, Callable[[Random], Case]] = {
    "mass-linear": functools.partial(case, fit=0.0),
    "mass-spikes": functools.partial(case, fit=1.0),
}
