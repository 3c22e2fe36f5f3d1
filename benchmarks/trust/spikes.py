"""Measures of unknown mass, with signs or without: spikes, emitters and the columns of a matrix."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import fwprob as fw

from .. import emitters
from . import judges
from .families import Case, Random, known_optimum

_TIMES = np.linspace(0, 1, 48)
_PIXELS = 16
_ROWS, _COLUMNS = 10, 40


def _gap(level: float, least: float, mass: float, typical: float, budget: float = np.inf) -> float:
    """From ∫ g dμ and the least g, over the measures of up to twice the mass or up to a budget."""
    most = budget if budget < np.inf else 2 * mass or typical
    return level - most * min(least, 0)


def signed_spikes(rng: Random, form: str) -> Case:
    """Up to five noisy spikes, which may overlap, in any units and far from the origin."""
    length, height = 10 ** rng.uniform(-6, 6, 2)
    first, width = length * rng.choice([0, -0.5, 1000]), length * rng.uniform(0.02, 0.08)
    times, count = first + length * _TIMES, rng.integers(1, 6)

    def table(x: np.ndarray) -> np.ndarray:
        return np.exp(-(((times[:, None] - x) / width) ** 2) / 2)

    heights = height * rng.choice([-1, 1], count) * rng.uniform(0.3, 1, count)
    y = table(first + length * rng.random(count)) @ heights
    y += height * 10 ** rng.uniform(-3, -1) * rng.normal(size=len(y))
    grid, total = first + length * np.linspace(0, 1, 2001), abs(heights).sum()
    penalty = abs(y @ table(grid)).max() * 10 ** rng.uniform(-2.5, 0.1) * (form != "budget")
    budget = total * rng.uniform(0.3, 1) if form == "budget" else np.inf

    def response(x: Any) -> Any:
        # A width in an array is data, so another one compiles nothing.
        return jnp.exp(-(((times - x) / np.asarray([width])) ** 2) / 2)

    def solve() -> fw.Solution:
        limit: Any = {"budget": budget} if form == "budget" else {"penalty": penalty}
        model = fw.objectives.SparseSpikes(response, y, **limit)
        return fw.minimize(model, fw.Box(first, first + length))

    def value(atoms: np.ndarray, weights: np.ndarray) -> float:
        is_allowed = abs(weights).sum() <= budget * (1 + 1e-12)
        misfit = np.sum((table(atoms[:, 0]) @ weights - y) ** 2) / 2
        return misfit + penalty * abs(weights).sum() if is_allowed else np.inf

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        fitted, mass = table(atoms[:, 0]) @ weights, abs(weights).sum()
        least = judges.scanned_minimum(lambda x: penalty - abs((fitted - y) @ table(x)), grid)
        return _gap((fitted - y) @ fitted + penalty * mass, least, mass, total, budget)

    return Case(solve, gap, size=y @ y / 2, value=value, is_law=False)


def _squared_residual(atoms: Any, weights: Any, target: Any) -> Any:
    return ((weights @ atoms - target) ** 2).sum()


def least_squares(rng: Random) -> Case:
    """Non-negative least squares, whose points are the columns. They may differ much in length."""
    columns = rng.normal(size=(_COLUMNS, _ROWS)) + rng.choice([1, 3]) * rng.normal(size=_ROWS)
    target = rng.exponential(size=4) @ columns[:4] + rng.choice([0, 1, 10]) * rng.normal(size=_ROWS)
    columns *= 10 ** (rng.uniform(-6, 6) + rng.choice([0, 1]) * rng.uniform(-1, 1, (_COLUMNS, 1)))
    target *= 10 ** rng.uniform(-6, 6)
    lengths, size = np.linalg.norm(columns, axis=1), np.linalg.norm(target)
    optimum = (size * scipy.optimize.nnls(columns.T / lengths, target / size)[1]) ** 2
    value = functools.partial(_squared_residual, target=target)

    def solve() -> fw.Solution:
        return fw.minimize(_squared_residual, fw.Points(columns), args=(target,), mass=(0, np.inf))

    return known_optimum(solve, value, optimum, size**2)._replace(is_law=False)


def superresolution(rng: Random, noise: str) -> Case:
    """A few emitters in a small image, at any penalty from one that fits noise to one too large."""
    image = emitters.Image.drawn(noise, _PIXELS, *rng.integers([1, 0], [7, 2**32]).tolist())
    penalty = image.emptying_penalty() * 10 ** rng.uniform(-2.5, 0.1)
    objective, args = emitters.OBJECTIVES[noise], (image.counts, penalty)

    def solve() -> fw.Solution:
        return fw.minimize(objective, fw.Box([0, 0], _PIXELS), args=args, mass=(0, np.inf))

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        best, at_atoms = image.gains(atoms, weights)
        level = weights @ (penalty - at_atoms)
        return _gap(level, penalty - best, weights.sum(), image.counts.sum())

    value = functools.partial(image.value, penalty=penalty)
    empty = value(np.zeros((0, 2)), np.zeros(0))
    return Case(solve, gap, size=empty, value=value, is_law=False)


SPIKES: dict[str, Callable[[Random], Case]] = {
    "spikes-penalty": functools.partial(signed_spikes, form="penalty"),
    "spikes-budget": functools.partial(signed_spikes, form="budget"),
    "spikes-columns": least_squares,
    "spikes-image-gaussian": functools.partial(superresolution, noise="Gaussian"),
    "spikes-image-poisson": functools.partial(superresolution, noise="Poisson"),
}
