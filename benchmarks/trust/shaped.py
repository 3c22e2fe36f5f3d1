"""Problems on covariance matrices and on polygons. No judge uses their projections."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax.scipy.special import logsumexp

import fwprob as fw

from .families import Case, Random

_ROWS = 40
_POLISHED = 30
"""Of the judge's screened points, the lowest that SciPy descends from, beside the atoms."""


def normal_mixture(atoms: Any, weights: Any, y: Any, noise: Any) -> Any:
    """Over a mean and a covariance in the plane, where each row has its own variance added."""
    a, b, c = atoms[:, 2] + noise[:, None], atoms[:, 3:5].mean(axis=1), atoms[:, 5] + noise[:, None]
    u, v, det = y[:, :1] - atoms[:, 0], y[:, 1:] - atoms[:, 1], a * c - b * b
    log_kernel = -((c * u * u - 2 * b * u * v + a * v * v) / det + jnp.log(det)) / 2
    return -jnp.mean(logsumexp(log_kernel + jnp.log(weights), axis=1))


def normal_mixture_gap(
    y: np.ndarray, noise: np.ndarray, bounds: np.ndarray, atoms: np.ndarray, weights: np.ndarray
) -> float:
    """By L-BFGS-B over the mean, the logarithms of the eigenvalues, and the angle of the axes."""

    def log_kernel(z: np.ndarray) -> np.ndarray:
        u, v, cos, sin = y[:, :1] - z[:, 0], y[:, 1:] - z[:, 1], np.cos(z[:, 4]), np.sin(z[:, 4])
        first, second = (np.exp(z[:, k]) + noise[:, None] for k in (2, 3))
        squares = (cos * u + sin * v) ** 2 / first + (cos * v - sin * u) ** 2 / second
        return -(squares + np.log(first * second)) / 2

    values, axes = np.linalg.eigh(atoms[:, 2:].reshape(-1, 2, 2))
    if values.min() < bounds[0] * (1 - 1e-6) or values.max() > bounds[1] * (1 + 1e-6):
        return np.inf
    own = np.column_stack([atoms[:, :2], np.log(values), np.arctan2(axes[:, 1, 0], axes[:, 0, 0])])
    marginal = scipy.special.logsumexp(log_kernel(own), axis=1, b=weights, keepdims=True)

    def h(z: np.ndarray) -> np.ndarray:
        return 1 - np.exp(log_kernel(z) - marginal).mean(axis=0)

    def with_slope(z: np.ndarray) -> tuple[float, np.ndarray]:
        values = h(z + 1e-6 * np.vstack([np.zeros(5), np.eye(5), -np.eye(5)]))
        return values[0], (values[1:6] - values[6:]) / 2e-6

    # Components that fit two rows, which are needles, or a few more, and some at random.
    rng, logs, starts = np.random.default_rng(0), np.log(bounds), []
    for size in (2, 3, 4, 6):
        groups = y[rng.integers(len(y), size=(4000, size))]
        offsets = groups - groups.mean(axis=1, keepdims=True)
        values, axes = np.linalg.eigh(offsets.mT @ offsets / size)
        angles = np.arctan2(axes[:, 1, 0], axes[:, 0, 0])
        starts.append(np.column_stack([groups.mean(axis=1), np.log(values.clip(*bounds)), angles]))
    lower, upper = [*y.min(axis=0), logs[0], logs[0], -7], [*y.max(axis=0), logs[1], logs[1], 7]
    starts = np.unique(np.vstack([*starts, rng.uniform(lower, upper, (4000, 5))]).round(9), axis=0)
    lowest = starts[np.argsort(h(starts))]
    box, precise = scipy.optimize.Bounds(lower, upper), {"ftol": 1e-14, "gtol": 1e-9}
    return -min(
        scipy.optimize.minimize(with_slope, z, jac=True, bounds=box, options=precise).fun
        for z in np.vstack([own, lowest[:_POLISHED], lowest[_POLISHED : 600 : 600 // _POLISHED]])
    )


def covariance_mixture(rng: Random) -> Case:
    scale, labels = 10 ** rng.uniform(-3, 3), rng.integers(3, size=_ROWS)
    means, factors = 3 * rng.normal(size=(3, 2)), rng.normal(size=(3, 2, 2))
    y = scale * (
        means[labels] + np.einsum("nij,nj->ni", factors[labels], rng.normal(size=(_ROWS, 2)))
    )
    noise = scale**2 * rng.choice([0, 0.3]) * rng.random(_ROWS)
    bounds = scale**2 * 10 ** np.array([rng.uniform(-1.5, 0), rng.uniform(0.5, 3)])
    domain = fw.Product(fw.Box(y.min(axis=0), y.max(axis=0)), fw.Covariances(2, *bounds))
    solve = functools.partial(fw.minimize, normal_mixture, domain, args=(y, noise))
    return Case(solve, functools.partial(normal_mixture_gap, y, noise, bounds))


SHAPED = {"covariance-mixture": covariance_mixture}
