"""Least squares for a network with one hidden layer, whose neurons are the atoms."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import fwprob as fw

from . import judges
from .families import Case, Random

_ROWS, _STARTS = 20, 1000


def _targets(rng: Random, inputs: np.ndarray) -> np.ndarray:
    """Random signs, or the output of three neurons with noise."""
    taught = np.tanh(inputs @ rng.normal(size=(inputs.shape[1], 3))) @ rng.normal(size=3)
    noisy = taught / taught.std() + 0.3 * rng.normal(size=_ROWS)
    return noisy if rng.random() < 0.5 else rng.choice([-1.0, 1.0], _ROWS)


def _gap(
    X: np.ndarray,
    y: np.ndarray,
    outputs: np.ndarray,
    amplitude: float,
    starts: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
) -> float:
    """For neurons amplitude · tanh(X x). The domain holds −x too, so their sign needs no search."""
    slopes = 2 * (outputs - y) / len(y)

    def h(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        neurons = np.tanh(x @ X.T)
        return (amplitude * neurons - outputs) @ slopes, amplitude * (1 - neurons**2) * slopes @ X

    return -judges.descended_minimum(h, starts, project)


def _squared_error(xp: Any, atoms: Any, weights: Any, X: Any, y: Any) -> Any:
    return ((xp.tanh(X @ atoms.T) @ weights - y) ** 2).mean()


def _on_sphere(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def plain(rng: Random, dim: int) -> Case:
    """Neurons on a sphere, from nearly linear to nearly steps."""
    inputs = rng.normal(size=(_ROWS, dim))
    X, y = rng.uniform(1, 4) * inputs, _targets(rng, inputs)
    starts, objective = rng.normal(size=(_STARTS, dim)), functools.partial(_squared_error, jnp)

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        outputs = np.tanh(X @ atoms.T) @ weights
        return _gap(X, y, outputs, 1, np.vstack([atoms, starts]), _on_sphere)

    return Case(
        lambda: fw.minimize(objective, fw.Sphere(dim), args=(X, y)),
        gap,
        size=y @ y / _ROWS,
        value=lambda *measure: _squared_error(np, *measure, X, y),
    )


def model(rng: Random, dim: int) -> Case:
    """`OneHiddenLayer`, whose atoms hold an amplitude and a bias besides the slopes."""
    inputs = rng.normal(size=(_ROWS, dim - 2))
    X, y = np.column_stack([inputs, np.ones(_ROWS)]), _targets(rng, inputs)
    amplitude, bound = rng.uniform(0.7, 2), rng.uniform(0.5, 2)
    starts = rng.uniform(-bound, bound, (_STARTS, dim - 1))

    def solve() -> fw.Solution:
        network = fw.objectives.OneHiddenLayer(inputs, y)
        return fw.minimize(network, network.domain(amplitude, bound))

    def outputs(atoms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.tanh(X @ atoms[:, 1:].T) @ (weights * atoms[:, 0])

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        points = np.vstack([np.sign(atoms[:, :1]) * atoms[:, 1:], starts])
        return _gap(
            X, y, outputs(atoms, weights), amplitude, points, lambda x: x.clip(-bound, bound)
        )

    return Case(
        solve, gap, size=y @ y / _ROWS, value=lambda *measure: ((outputs(*measure) - y) ** 2).mean()
    )


NETWORKS = {
    f"network-{dim}d-{pose.__name__}": functools.partial(pose, dim=dim)
    for pose, dims in [(plain, (4, 10, 20)), (model, (5, 10))]
    for dim in dims
}
