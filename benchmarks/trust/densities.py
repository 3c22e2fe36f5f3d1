"""Generated problems over densities, judged on a far finer grid by NumPy alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

_STEPS, _SUBDIVISIONS, _SMOOTH = {1: 8192, 2: 64}, 6, 1e-10
"""On each axis. On a line, a step is divided so many times while its bend holds more mass."""
_GRID_ERROR = 0.05
"""What the judge's own grid may be off by, in tolerances."""


class DensityProblem(NamedTuple):
    objective: Any
    args: tuple[Any, ...]
    dim: int
    scale: float
    """The domain is [0, scale] on each axis."""
    density: fw.Density
    mean: float | None
    """Of the first coordinate, in units of `scale`, if that is constrained."""
    value_and_slope: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
    """J, and its derivative in each weight, for points of the unit cube."""
    size: float = 1.0
    """Of the changes in J that matter."""

    def solve(self) -> fw.Solution:
        bound = None if self.mean is None else self.mean * self.scale
        held = [] if bound is None else [fw.Moment(lambda x: x[0], bound, bound)]
        box = fw.Box(np.zeros(self.dim), self.scale)
        return fw.minimize(
            self.objective, box, args=self.args, density=self.density, constraints=held
        )

    def _line(self, sol: fw.Solution, fineness: int) -> tuple[np.ndarray, np.ndarray]:
        """Simpson's rule, with finer steps wherever the density bends."""
        edges = np.linspace(0, 1, fineness * _STEPS[1] + 1)
        for _ in range(_SUBDIVISIONS):
            steps = np.diff(edges)
            p, middles = (sol.density(x * self.scale) for x in (edges, edges[:-1] + steps / 2))
            bends = abs(p[1:] + p[:-1] - 2 * middles)
            rough = (bends * steps > _SMOOTH) | (abs(np.diff(p)) > 0.1 * p.max())
            inner = edges[:-1][rough, None] + steps[rough, None] * np.arange(1, 8) / 8
            edges = np.union1d(edges, inner)
        steps = np.diff(edges)
        shares = np.append(np.convolve(steps, [1, 1]), 4 * steps) / 6
        return np.append(edges, edges[:-1] + steps / 2)[:, None], shares

    def _plane(self, sol: fw.Solution, fineness: int) -> tuple[np.ndarray, np.ndarray]:
        """A product of Gaussian rules, on even steps and on those between the solution's nodes."""
        (z, shares), levels = (
            np.polynomial.legendre.leggauss(4),
            np.linspace(0, 1, fineness * _STEPS[2]),
        )
        ticks, volumes = [], []
        for x in np.asarray(sol.measure.atoms).T / self.scale:
            edges = np.union1d(levels, np.quantile(x, levels))[:, None]
            ticks.append((edges[:-1] + np.diff(edges, axis=0) * (z + 1) / 2).ravel())
            volumes.append((np.diff(edges, axis=0) * shares / 2).ravel())
        u = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 2)
        return u, np.outer(*volumes).ravel()

    def error(self, sol: fw.Solution) -> float:
        """How far `sol.value` is from the value of `sol.density`, or above the dual bound.

        A disagreement is tried again on a finer grid, since the fault may be the grid's.
        """
        return error if (error := self._error(sol, 1)) <= sol.gap else self._error(sol, 4)

    def _error(self, sol: fw.Solution, fineness: int) -> float:
        u, volumes = (self._line if self.dim == 1 else self._plane)(sol, fineness)
        p = sol.density(u * self.scale)
        prices = 0 if self.mean is None else sol.multipliers[0] * self.scale * (u[:, 0] - self.mean)
        atoms, weights = np.asarray(sol.measure.atoms) / self.scale, np.asarray(sol.measure.weights)
        value, slope = self.value_and_slope(np.vstack([atoms, u]), np.pad(weights, (0, len(u))))
        h = slope[len(weights) :] - slope[: len(weights)] @ weights + prices
        level = self._level(h, volumes)
        best = self._response(level - h)
        bound = value + level + volumes @ (self._penalty(best) + (h - level) * best)

        # The density's mass is 1 only to within the quadrature's error. The level is its price.
        mass = volumes @ p
        attained = self.value_and_slope(u, volumes * p / mass)[0] + volumes @ self._penalty(p)
        attained += volumes @ (p * (prices + (1 - 1 / mass) * (h - prices))) - level * (mass - 1)
        return max(abs(attained - sol.value), sol.value - bound) - _GRID_ERROR * sol.tol

    def _penalty(self, p: np.ndarray) -> np.ndarray:
        return self.density.entropy * scipy.special.xlogy(p, p) + self.density.l2 * p**2

    def _response(self, depth: np.ndarray) -> np.ndarray:
        cap, entropy, l2 = self.density.max or np.inf, self.density.entropy, self.density.l2
        if entropy and l2:  # Newton's method on log p, from above.
            logs = np.minimum(depth / entropy - 1, np.log(np.maximum(depth / (2 * l2), 1)))
            for _ in range(20):
                p = np.exp(logs)
                logs -= (entropy * (logs + 1) + 2 * l2 * p - depth) / (entropy + 2 * l2 * p)
            return np.minimum(np.exp(logs), cap)
        if entropy:
            return np.minimum(np.exp(np.minimum(depth / entropy - 1, 100)), cap)
        return np.clip(depth / (2 * l2), 0, cap) if l2 else np.where(depth > 0, cap, 0)

    def _level(self, h: np.ndarray, volumes: np.ndarray) -> float:
        def surplus(level: float) -> float:
            return volumes @ self._response(level - h) - 1

        reach = 100 * (self.density.entropy + self.density.l2)
        return scipy.optimize.brentq(
            surplus, h.min() - reach, h.max() + reach, xtol=1e-13 * np.ptp(h), maxiter=500
        )


def _options(rng: np.random.Generator, size: float) -> tuple[fw.Density, float | None]:
    """Any of the seven choices of cap and penalties, and sometimes a mean that the cap allows."""
    has_cap, has_entropy, has_l2 = np.unpackbits(np.uint8(rng.integers(1, 8)))[-3:]
    entropy, l2 = size * 10 ** rng.uniform(-4, 0, 2)
    cap = 10 ** rng.uniform(0.3, 1.7)
    density = fw.Density(cap if has_cap else None, has_entropy * entropy, has_l2 * l2)
    return density, rng.uniform(0.3, 0.7) if rng.random() < 0.4 else None


def _field(xp: Any, u: Any, centres: Any, widths: Any, depths: Any) -> Any:
    return -xp.exp(-(((u[:, None] - centres) ** 2).sum(axis=2)) / (2 * widths**2)) @ depths


def _in_wells(atoms: Any, weights: Any, scale: Any, *wells: Any) -> Any:
    return weights @ _field(jnp, atoms / scale, *wells)


def wells(rng: np.random.Generator, dim: int) -> DensityProblem:
    """A linear objective with six wells, some of them narrow, in wild units."""
    scale, size = 10 ** rng.uniform(-3, 3, 2)
    widths = np.append(0.3, 10 ** rng.uniform(-3 if dim == 1 else -1.7, -0.5, 5))
    shape = rng.random((6, dim)), widths, size * rng.uniform(0.3, 1, 6)

    def value_and_slope(u: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        field = _field(np, u, *shape)
        return weights @ field, field

    options = _options(rng, size)
    return DensityProblem(_in_wells, (scale, *shape), dim, scale, *options, value_and_slope, size)


def deconvolution(rng: np.random.Generator) -> DensityProblem:
    scale, noise = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-2, -0.7)
    y = rng.choice(rng.random(rng.integers(1, 6)), 60) + noise * rng.standard_normal(60)

    def value_and_slope(u: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        kernel = np.exp(-((y[:, None] - u[:, 0]) ** 2) / (2 * noise**2))
        fits = kernel @ weights
        return -np.log(fits / (scale * noise * (2 * np.pi) ** 0.5)).mean(), -(
            1 / fits
        ) @ kernel / 60

    model = GaussianMixture(scale * y, scale * noise)
    return DensityProblem(model, (), 1, scale, *_options(rng, 1), value_and_slope)


def design(rng: np.random.Generator) -> DensityProblem:
    """A cubic with a variance that changes across the interval."""
    tilt, centre = rng.uniform(-4, 4), rng.random()

    def regressors(xp: Any, u: Any, tilt: Any, centre: Any) -> Any:
        return (2 * u - 1) ** xp.arange(4) * xp.exp(tilt * (u - centre) ** 2)

    def value_and_slope(u: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        f = regressors(np, u, tilt, centre)
        M = (f.T * weights) @ f
        return -np.linalg.slogdet(M)[1], -(f @ np.linalg.inv(M) * f).sum(axis=1)

    shape = jnp.array([tilt, centre])
    model = OptimalDesign(lambda x: regressors(jnp, x, *shape))
    return DensityProblem(model, (), 1, 1.0, *_options(rng, 1), value_and_slope)


DENSITIES: dict[str, Callable[[np.random.Generator], DensityProblem]] = {
    "density-wells-1d": lambda rng: wells(rng, 1),
    "density-wells-2d": lambda rng: wells(rng, 2),
    "density-deconvolution": deconvolution,
    "density-design": design,
}
