"""Moment problems, and the linear programmes on grids that judge them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import fwprob as fw

PAYOFFS: dict[str, Callable[..., Any]] = {
    "smooth": lambda xp, u, a, b: xp.sin(6 * b * u / (1 + u / 8) + 9 * a),
    "kinked": lambda xp, u, a, b: xp.maximum(u - a, 0) - 2 * b * xp.maximum(u - a - b / 2, 0),
    "indicator": lambda xp, u, a, b: 1.0 * ((u >= a) & (u <= a + b)),
}
_GRID = 4000
_NUMERICAL_TROUBLE = 4  # One of the statuses of `linprog`.
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class MomentProblem(NamedTuple):
    """The least mean of a payoff in u = x / scale, for u in [0, width], given moments of x."""

    payoff: str
    shape: np.ndarray
    """The payoff's sign, and its a and b."""
    scale: float
    width: float
    sample: np.ndarray
    """Of u. It has the given moments, but for `shortfall`."""
    count: int
    capped: bool
    """Whether the last moment is only bounded above."""
    shortfall: float = 0.0
    """How far the last moment is set below the sample's."""

    @property
    def moments(self) -> np.ndarray:
        given = np.mean(self.sample ** np.arange(1, self.count + 1)[:, None], axis=1)
        return given - self.shortfall * (np.arange(self.count) == self.count - 1)

    def cost(self, u: Any) -> Any:
        return self.shape[0] * PAYOFFS[self.payoff](np, u, *self.shape[1:])

    def solve(self, **options: Any) -> fw.Solution:
        def objective(atoms: Any, weights: Any, shape: Any, scale: Any) -> Any:
            return shape[0] * weights @ PAYOFFS[self.payoff](jnp, atoms[:, 0] / scale, *shape[1:])

        powers = range(1, self.count + 1)
        upper = self.moments * self.scale ** np.array(powers)
        lower = np.append(upper[:-1], -np.inf if self.capped else upper[-1])
        held = fw.Moment(lambda x: [x**k for k in powers], lower, upper)
        options = {"args": (self.shape, self.scale), "constraints": [held]} | options
        return fw.minimize(objective, fw.Box(0, self.scale * self.width), **options)

    def grid(self, size: int) -> np.ndarray:
        """Even where the sample lies, and geometric beyond."""
        near = min(self.width, 4.0)
        far = np.geomspace(near, self.width, size // 4 * (self.width > near))
        return np.append(np.linspace(0, near, size), far)

    def _rows(self, u: np.ndarray) -> np.ndarray:
        """Standardised powers, which keep the programme well conditioned."""
        return ((u - self.sample.mean()) / self.sample.std()) ** np.arange(self.count + 1)[:, None]

    def programme(self, grid: np.ndarray, costs: np.ndarray, free_last: bool = False) -> Any:
        """HiGHS's result for the weights, which its columns are scaled to keep near 1."""
        rows, bounds = self._rows(grid), self._rows(self.sample).mean(axis=1)
        bounds[-1] -= self.shortfall / self.sample.std() ** self.count
        lengths = abs(rows).max(axis=0)
        split = self.count + 1 - (self.capped or free_last)
        last = slice(split, split if free_last else None)
        rows = rows / lengths
        data = costs / lengths, rows[last], bounds[last], rows[:split], bounds[:split]
        found = scipy.optimize.linprog(*data, options=_TIGHT)
        if found.status == _NUMERICAL_TROUBLE:
            return scipy.optimize.linprog(*data, method="highs-ipm", options=_TIGHT)
        return found

    def optimum(self, atoms: Any = ()) -> float:
        """On a fine grid, which holds both sides of each kink and jump, and any `atoms`."""
        a, b = self.shape[1:]
        corners = np.outer([a, a + b / 2, a + b], [1 - 1e-13, 1, 1 + 1e-13])
        grid = np.concatenate([self.grid(_GRID), corners.ravel(), atoms]).clip(0, self.width)
        return self.programme(grid, self.cost(grid)).fun

    def excess(self, atoms: np.ndarray, weights: np.ndarray) -> float:
        """Over the programme's optimum. It is infinite unless the moments hold to rounding."""
        u = atoms[:, 0] / self.scale
        errors = u ** np.arange(1, self.count + 1)[:, None] @ weights / self.moments - 1
        errors[-1] = max(errors[-1], 0) if self.capped else errors[-1]
        return (
            abs(weights @ self.cost(u) - self.optimum(u)) if abs(errors).max() < 1e-13 else np.inf
        )


def generated(rng: np.random.Generator, payoff: str, feasible: bool = True) -> MomentProblem:
    """One to five moments, in units up to 1e6 or on a domain up to 1e6 times too wide."""
    size, is_wide = 10 ** rng.uniform(0, 6), rng.random() < 0.5
    shape = np.array([rng.choice([-1.0, 1.0]), *rng.uniform(0.1, 0.9, 2)])
    sample, count = rng.beta(*rng.uniform(0.5, 5, 2), 50), int(rng.integers(1, 6))
    scale, width = (1.0, size) if is_wide else (size, 1.0)
    problem = MomentProblem(payoff, shape, scale, width, sample, count, rng.random() < 0.3)
    if feasible:
        return problem
    grid = problem._replace(width=min(width, 4)).grid(10 * _GRID)
    least = problem.programme(grid, grid**count, free_last=True).fun
    last = problem.moments[-1]
    return problem._replace(shortfall=last - least + last * 10 ** rng.uniform(-5, -1))
