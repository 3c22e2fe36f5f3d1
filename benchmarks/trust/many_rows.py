"""Mixtures with rows enough to be summarised, and with what a summary could miss."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.special

import fwprob as fw
from fwprob.objectives import GaussianMixture, PoissonMixture

from . import judges

_FEWEST_ON_A_LINE, _FEWEST_IN_A_PLANE, _MOST_ROWS = 2048, 9000, 30_000
"""The fewest rows that are summarised, whose summaries are the coarsest."""
_JUDGED_POINTS = 300
Posed = tuple[Callable[[], fw.Solution], Callable[[np.ndarray, np.ndarray], float]]


def row_count(rng: np.random.Generator, fewest: int = _FEWEST_ON_A_LINE) -> int:
    return int(fewest * (_MOST_ROWS / fewest) ** rng.random())


def _prior(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return [
        2 * rng.normal(size=shape),
        rng.standard_t(rng.choice([2, 4]), shape),
        rng.normal(0, 4, (3, *shape[1:]))[rng.integers(3, size=shape[0])],
        np.where(rng.random(shape) < 0.9, 0, rng.normal(0, 4, shape)),
    ][rng.integers(4)]


def _spread(rng: np.random.Generator, y: np.ndarray) -> np.ndarray:
    """Rows at random, and all those that lie furthest out."""
    outermost = np.argsort(-abs(y - np.median(y, axis=0)).reshape(len(y), -1).max(axis=1))
    return np.append(rng.choice(len(y), _JUDGED_POINTS // 2), outermost[: _JUDGED_POINTS // 2])


def line(rng: np.random.Generator) -> Posed:
    """Equal or unequal scales, and perhaps a few rows far more precise than the rest."""
    rows = row_count(rng)
    means = _prior(rng, (rows,))
    scale = np.exp(rng.choice([0, 0, 0.2, 0.4]) * rng.normal(size=rows))
    precise = rng.choice(rows, rng.choice([0, 0, 1, 5, 30]), replace=False)
    scale[precise] = 10 ** rng.uniform(-3, -0.5)
    means[precise] = means[precise[:1]] if rng.random() < 0.5 else means[precise]
    y, unit = means + scale * rng.normal(size=rows), 10 ** rng.uniform(-3, 3)
    around = y[precise, None] + scale[precise, None] * np.linspace(-2, 2, 9)
    bulk = np.linspace(*np.quantile(y, [1e-3, 1 - 1e-3]), _JUDGED_POINTS)
    grid = unit * np.concatenate([y[_spread(rng, y)], around.ravel(), bulk]).clip(y.min(), y.max())
    model = GaussianMixture(unit * y, unit * scale)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -0.5 * ((y[:, None] - x / unit) / scale[:, None]) ** 2

    solve = functools.partial(fw.minimize, model, model.domain())
    return solve, functools.partial(judges.mixture_gap, log_kernel, grid)


def counts(rng: np.random.Generator) -> Posed:
    """With equal exposures the rows repeat. With others, one column is discrete."""
    rows = row_count(rng)
    exposure = np.exp(rng.choice([0, 0.5]) * rng.normal(size=rows))
    events = 1.0 * rng.poisson(exposure * rng.lognormal(rng.uniform(-1, 2), 0.5, rows))
    model = PoissonMixture(events, exposure)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -scipy.special.kl_div(events[:, None], exposure[:, None] * x)

    grid = np.linspace(0, 1, _JUDGED_POINTS) ** 2 * (events / exposure).max()
    solve = functools.partial(fw.minimize, model, model.domain())
    return solve, functools.partial(judges.mixture_gap, log_kernel, grid)


def plane(rng: np.random.Generator) -> Posed:
    """In units that differ between the axes."""
    shape = row_count(rng, _FEWEST_IN_A_PLANE), 2
    y = _prior(rng, shape).clip(-8, 8) / 2 + rng.normal(size=shape)
    units, starts = 10 ** rng.uniform(-2, 2, 2), y[_spread(rng, y)[::8]]
    model = GaussianMixture(units * y, units[None])

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        box = y.min(axis=0), y.max(axis=0)
        return judges.mean_shift_gap(y, np.ones(len(y)), *box, atoms / units, weights, starts)

    return functools.partial(fw.minimize, model, model.domain()), gap
