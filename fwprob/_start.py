"""Choosing a measure at which the objective is finite, to check it at and to start from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._capacity import capacity_for
from ._compile import compiled
from ._derivatives import Derivatives, Gradient
from ._domains import Domain
from ._inputs import on_device

_LARGEST_START = 4096


class Trial(NamedTuple):
    """Equal weights on the first `size` points. The others are spare."""

    points: np.ndarray
    size: int

    @property
    def weights(self) -> np.ndarray:
        return ((np.arange(len(self.points)) < self.size) / self.size).astype(self.points.dtype)


class Layouts(NamedTuple):
    """Points of the domain. Each array has twice the capacity, so half of it is fresh."""

    even: Float[Array, "m d"]
    hinted: Float[Array, "m d"]
    boundary: Float[Array, "m d"]


@compiled
def layouts(
    domain: Domain, hints: Float[Array, "h d"] | None, capacity: int, key: PRNGKeyArray
) -> Layouts:
    even = domain.spread(jax.random.fold_in(key, 0), 2 * capacity)
    hinted = even if hints is None else jnp.concatenate([hints, even])[: len(even)]
    middle = even.mean(axis=0)
    points = domain.retract(jnp.concatenate([even, hinted, middle + 16 * (even - middle)]))
    return Layouts(*points.reshape(3, *even.shape))


@compiled
def _gradient(derivatives: Derivatives, atoms: Any, weights: Any) -> Gradient:
    return derivatives.gradient(atoms, weights)


def measure_at(derivatives: Derivatives, atoms: np.ndarray, weights: np.ndarray) -> Gradient:
    """J, h and ∇h as NumPy values. Every check shares this one compiled function."""
    return jax.device_get(_gradient(derivatives, atoms, weights.astype(atoms.dtype)))


def positive_size(h: Float[Array, " n"]) -> Array:
    """The median of the positive values of h, or zero. Works on NumPy and JAX arrays alike."""
    xp = np if isinstance(h, np.ndarray) else jnp
    positive = (h > 0) & xp.isfinite(h)
    ascending = xp.sort(xp.where(positive, h, 0))
    return ascending[len(h) - 1 - positive.sum() // 2]  # pyright: ignore[reportReturnType]


def find_start(
    derivatives: Derivatives,
    domain: Domain,
    hints: Float[Array, "h d"] | None,
    key: PRNGKeyArray,
    max_atoms: int | None,
) -> tuple[Trial | None, Layouts]:
    """The smallest trial that is finite and not far too coarse, if any is finite."""
    capacity, found = max_atoms or capacity_for(1), None
    if hints is not None and len(hints) > _LARGEST_START:
        hints = on_device(np.asarray(hints)[:_LARGEST_START])
    while True:
        size = max(3 * capacity // 4, 1)
        if hints is not None and max_atoms is None and 256 < size < len(hints) <= 2 * size:
            capacity, size = capacity_for(len(hints) + 1), len(hints)
        points = jax.device_get(layouts(domain, hints, capacity, key))
        options = [points.even] if hints is None else [points.even, points.hinted]
        scored = [_score(derivatives, Trial(option[:capacity], size)) for option in options]
        best = min(range(len(options)), key=lambda i: scored[i][0])
        if np.isfinite(scored[best][0]):
            trial = Trial(options[best][:capacity], size)
            found = trial, points
            exhausted = hints is not None and size == len(hints)
            if scored[best][1] and (
                exhausted or not _too_coarse(derivatives, trial, options[best])
            ):
                return found
        if max_atoms is not None or capacity >= _LARGEST_START:
            return found or (None, points)
        capacity = min(capacity_for(2 * capacity), _LARGEST_START)
        if domain.dim > 3:  # Optima there are seldom small, and each size costs a compilation.
            capacity = max(capacity, 256)


def is_finite_at(derivatives: Derivatives, trial: Trial) -> bool:
    return bool(np.isfinite(measure_at(derivatives, trial.points, trial.weights).value))


def _score(derivatives: Derivatives, trial: Trial) -> tuple[float, bool]:
    """J, and whether it is more than the rounding error of a singular matrix."""
    atoms, weights = trial.points.copy(), trial.weights
    atoms[trial.size :] = atoms[0]
    here = measure_at(derivatives, atoms, weights)
    if not (np.isfinite(here.value) and np.isfinite(here.h).all()):
        return np.inf, False
    nudge = 1 + 8 * np.finfo(atoms.dtype).eps * np.cos(np.arange(len(atoms)))
    nudged = measure_at(derivatives, atoms, weights * nudge)
    steady = np.abs(nudged.h - here.h).max() <= 1e-2 * np.abs(here.h).max()
    return float(here.value), bool(steady or nudged.value == here.value)


def _too_coarse(derivatives: Derivatives, trial: Trial, points: np.ndarray) -> bool:
    """Whether nearly every fresh point wants an atom of its own, as in a mixture for d = 10."""
    spare, fresh = len(trial.points) - trial.size, []
    if spare == 0:
        return False
    for first in range(trial.size, min(trial.size + 16, len(points) - spare + 1), spare):
        atoms = np.concatenate([points[: trial.size], points[first : first + spare]])
        h = measure_at(derivatives, atoms, trial.weights).h
        fresh.append(h[trial.size :] < -2 * positive_size(h[: trial.size]))
    return bool(np.mean(fresh) >= 0.75)
