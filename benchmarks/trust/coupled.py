"""Two measures at once, judged by each one's own h on a fine grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

import fwprob as fw

from .families import Case, Random

_KEYS = "first", "second"
_ROWS = 60
_GRID = np.linspace(-1, 1, 20_001)
"""In units of the domain's half-width."""
_CENTRES = np.linspace(-1, 1, 9)
"""Of the bumps by which the two measures feel each other."""


def _bumps(xp: Any, x: Any) -> Any:
    return xp.exp(-8 * (x[:, None] - _CENTRES) ** 2)


def _crowds(atoms: Any, weights: Any, width: Any, costs: Any, coupling: Any) -> Any:
    x = {key: atoms[key][:, 0] / width for key in _KEYS}
    loads = jnp.concatenate([weights[key] @ _bumps(jnp, x[key]) for key in _KEYS])
    own = (weights[key] @ jnp.polyval(cost, x[key]) for key, cost in zip(_KEYS, costs, strict=True))
    return sum(own) + loads @ coupling @ loads / 2


def _split(atoms: np.ndarray, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """From the form in which a verdict holds several measures."""
    return [(atoms[is_own, 0], weights[is_own]) for is_own in atoms[:, -1] == [[0], [1]]]


def mean_field(rng: Random) -> Case:
    """Two populations, each with its own cost of a place, that crowd or attract each other."""
    width, costs = 10 ** rng.uniform(-3, 3), rng.normal(size=(2, 5))
    root = rng.normal(size=(2 * len(_CENTRES),) * 2)
    coupling = 10 ** rng.uniform(-2, 0) * root @ root.T

    def gap(*measure: np.ndarray) -> float:
        parts = [(x / width, w) for x, w in _split(*measure)]
        fields = coupling @ np.concatenate([w @ _bumps(np, x) for x, w in parts])

        def own(x: np.ndarray, w: np.ndarray, cost: np.ndarray, field: np.ndarray) -> float:
            on_atoms, on_grid = (np.polyval(cost, z) + _bumps(np, z) @ field for z in (x, _GRID))
            return w @ on_atoms - on_grid.min()

        return sum(map(own, *zip(*parts, strict=True), costs, fields.reshape(2, -1)))

    domains = dict.fromkeys(_KEYS, fw.Box(-width, width))
    return Case(lambda: fw.minimize(_crowds, domains, args=(width, costs, coupling)), gap)


def _tied(atoms: Any, weights: Any, samples: Any, width: Any, penalty: Any) -> Any:
    def misfit(key: str) -> Any:
        logs = jnp.log(weights[key]) - (samples[key][:, None] - atoms[key][:, 0]) ** 2 / 2
        return -logsumexp(logs, axis=1).mean()

    first, second = (weights[key] @ _bumps(jnp, atoms[key][:, 0] / width) for key in _KEYS)
    return sum(map(misfit, _KEYS)) + penalty * jnp.sum((first - second) ** 2)


def tied_samples(rng: Random) -> Case:
    """Two Gaussian mixtures, whose mixing laws pay for differing."""
    means = rng.normal(0, 3, 3) + rng.normal(0, 1, (2, 1))
    rows = [rng.choice(own, _ROWS) + rng.normal(size=_ROWS) for own in means]
    width, penalty = abs(np.array(rows)).max(), 10 ** rng.uniform(-2, 2)

    def gap(*measure: np.ndarray) -> float:
        parts = _split(*measure)
        first, second = (w @ _bumps(np, x / width) for x, w in parts)

        def own(x: np.ndarray, w: np.ndarray, y: np.ndarray, sign: int) -> float:
            kernels = [np.exp(-((z[:, None] - y) ** 2) / 2) for z in (x, width * _GRID)]
            pulls = [
                2 * sign * penalty * _bumps(np, z) @ (first - second) for z in (x / width, _GRID)
            ]
            fits = [(kernel / (w @ kernels[0])).mean(axis=1) for kernel in kernels]
            return w @ (pulls[0] - fits[0]) - (pulls[1] - fits[1]).min()

        return sum(map(own, *zip(*parts, strict=True), rows, (1, -1)))

    domains, samples = (
        dict.fromkeys(_KEYS, fw.Box(-width, width)),
        dict(zip(_KEYS, rows, strict=True)),
    )
    return Case(lambda: fw.minimize(_tied, domains, args=(samples, width, penalty)), gap)


COUPLED = {"two-populations": mean_field, "two-samples": tied_samples}
