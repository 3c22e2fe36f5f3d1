"""Plain functions on many rows, none of which is a location mixture in logarithms."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import fwprob as fw

from . import judges
from .many_rows import Posed, row_count

_JUDGED_POINTS = 400
_FEWEST_ROWS = 12_000
"""With fewer, most of these get no summary."""


class Likelihood(NamedTuple):
    density: Callable[..., Any]
    """Of NumPy or JAX's NumPy, the points and the columns."""
    columns: tuple[np.ndarray, ...]
    grid: np.ndarray
    """It spans the domain, and has points in each narrow well that some row could dig."""

    @property
    def args(self) -> tuple[np.ndarray, ...]:
        return tuple(column[:, None] for column in self.columns)

    def objective(self, atoms: Any, weights: Any, *args: Any) -> Any:
        return -jnp.log(self.density(jnp, atoms[:, 0], *args) @ weights).mean()


def _few(rng: np.random.Generator, rows: int) -> np.ndarray:
    return rng.choice(rows, rng.choice([0, 1, 2, 10]), replace=False)


def _around(places: np.ndarray, widths: np.ndarray, lower: float, upper: float) -> np.ndarray:
    near = places[:, None] + widths[:, None] * np.linspace(-3, 3, 13)
    return np.append(np.linspace(lower, upper, _JUDGED_POINTS), near.clip(lower, upper))


def lifetimes(rng: np.random.Generator, rows: int) -> Likelihood:
    """Exponential, with rates that span decades, and perhaps censored."""
    unit = 10 ** rng.uniform(-3, 3)
    times = rng.exponential(10 ** rng.uniform(-1, 1, 3)[rng.integers(3, size=rows)])
    times[_few(rng, rows)] *= 1e-3
    ends = rng.uniform(0, rng.choice([5, 1e4]), rows)
    columns = unit * np.minimum(times, ends), 1.0 * (times < ends)
    grid = np.geomspace(1e-3, 10 ** rng.uniform(1, 5), _JUDGED_POINTS) / unit
    return Likelihood(lambda xp, x, t, seen: x**seen * xp.exp(-x * t), columns, grid)


def scales(rng: np.random.Generator, rows: int) -> Likelihood:
    """Centred normals, of which a few are far wider or narrower than the rest."""
    y = rng.normal(size=rows) * rng.lognormal(0, rng.choice([0.1, 1]), rows)
    y[_few(rng, rows)] *= 10 ** rng.choice([-4.0, 2.0])
    grid = np.geomspace(10 ** rng.uniform(-5, -1), abs(y).max(), _JUDGED_POINTS)
    return Likelihood(lambda xp, x, y: xp.exp(-((y / x) ** 2) / 2) / x, (y,), grid)


def slopes(rng: np.random.Generator, rows: int) -> Likelihood:
    """A few rows have so large a regressor that they fix their slope."""
    regressor, precise = rng.normal(size=rows), _few(rng, rows)
    regressor[precise] = 10 ** rng.uniform(1, 4, len(precise))
    own = rng.choice([-1.0, 2.0], rows) + rng.choice([0, 1]) * rng.normal(size=rows)
    own[precise] = rng.uniform(-4, 4, len(precise))
    y = own * regressor + rng.normal(size=rows)
    grid = _around(y[precise] / regressor[precise], 1 / regressor[precise], -5, 5)
    return Likelihood(lambda xp, x, r, y: xp.exp(-((y - r * x) ** 2) / 2), (regressor, y), grid)


def cauchy(rng: np.random.Generator, rows: int) -> Likelihood:
    scale, precise = np.exp(rng.choice([0, 0.3]) * rng.normal(size=rows)), _few(rng, rows)
    scale[precise] = 10 ** rng.uniform(-6, -1)
    y = rng.choice([-3.0, 0.0, 4.0], rows) + scale * rng.standard_cauchy(rows)
    y[precise] = rng.uniform(-9, 9, len(precise))
    grid = _around(y[precise], scale[precise], -10, 10)
    return Likelihood(lambda xp, x, y, s: s / (s**2 + (y - x) ** 2), (y, scale), grid)


def thresholds(rng: np.random.Generator, rows: int) -> Likelihood:
    """Each row says, with noise, on which side of a dose its threshold lies, and so has no peak."""
    dose, sharp = rng.uniform(-4, 4, rows), _few(rng, rows)
    scale = np.full(rows, 10 ** rng.uniform(-1, 0))
    scale[sharp] = 1e-2
    own = rng.choice([-2.0, 1.0], rows) + rng.choice([0, 1]) * rng.normal(size=rows)
    rate = np.sign(own + scale * rng.logistic(size=rows) - dose) / scale
    grid = _around(dose[sharp], scale[sharp], -5, 5)
    return Likelihood(lambda xp, x, d, r: (1 + xp.tanh(r * (x - d) / 2)) / 2, (dose, rate), grid)


def folded(rng: np.random.Generator, rows: int) -> Likelihood:
    """Only the size of each effect is seen, so a row has two peaks. One is a little higher."""
    scale, precise = np.ones(rows), _few(rng, rows)
    scale[precise] = 10 ** rng.uniform(-3, -1)
    y = abs(rng.choice([-3.0, 1.0], rows) + rng.normal(size=rows))
    grid = _around(np.append(y[precise], -y[precise]), np.tile(scale[precise], 2), -6, 6)

    def density(xp: ModuleType, x: Any, y: Any, s: Any) -> Any:
        return (xp.exp(-(((y - x) / s) ** 2) / 2) + 0.9 * xp.exp(-(((y + x) / s) ** 2) / 2)) / s

    return Likelihood(density, (y, scale), grid)


def contaminated(rng: np.random.Generator, rows: int) -> Likelihood:
    """A broad term, and two others elsewhere that are very narrow in a few rows."""
    scale, precise = np.full(rows, rng.choice([0.5, 1])), _few(rng, rows)
    scale[precise], shift = 10 ** rng.uniform(-6, -2), rng.uniform(0, 3)
    y = rng.choice([-2.0, 2.0], rows) + 1.5 * rng.normal(size=rows)
    peaks = np.append(y[precise] - shift, y[precise] + 1)
    grid = _around(peaks, np.tile(scale[precise], 2), -10, 10)

    def density(xp: ModuleType, x: Any, y: Any, s: Any) -> Any:
        first, second = (xp.exp(-(((y - x - move) / s) ** 2) / 2) / s for move in (shift, -1))
        return 0.8 / (1 + (y - x) ** 2) + 0.1 * first + 0.05 * second

    return Likelihood(density, (y, scale), grid)


KINDS = lifetimes, scales, slopes, cauchy, thresholds, folded, contaminated


def posed(kind: Callable[..., Likelihood], rng: np.random.Generator, rows: int = 0) -> Posed:
    found = kind(rng, rows or row_count(rng, _FEWEST_ROWS))

    def log_kernel(x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(found.density(np, x, *found.args))

    domain = fw.Box(found.grid.min(), found.grid.max())
    solve = functools.partial(fw.minimize, found.objective, domain, args=found.args)
    return solve, functools.partial(judges.mixture_gap, log_kernel, found.grid)
