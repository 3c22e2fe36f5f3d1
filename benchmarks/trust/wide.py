"""Problems on a domain up to 1,000 times wider than they need, which leaves the answer alone."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special

import fwprob as fw

from . import judges
from .families import ROWS, Case, Random, gaussian_case, known_optimum

_TIMES, _POWERS = np.linspace(0, 2, 16), np.arange(1, 5)


def _widening(rng: Random) -> float:
    return rng.choice([1.0, 10.0, 100.0, 1000.0])


def _ripples(xp: Any, x: Any, centre: Any, width: Any, rate: Any, phase: Any) -> Any:
    return ((x - centre) / width) ** 4 + xp.cos(rate * x + phase)


def _in_bowl(xp: Any, atoms: Any, weights: Any, shape: Any) -> Any:
    return weights @ _ripples(xp, atoms, *shape).sum(axis=1)


def bowl(rng: Random, dim: int) -> Case:
    """A steep bowl with ripples at its bottom. It is a sum over the axes, so each is scanned."""
    shape = rng.uniform([-2, 2, 1.5, 0], [2, 4, 4, 2 * np.pi], (dim, 4)).T
    box = fw.Box(*_widening(rng) * rng.uniform(7, 10, (2, dim)) * [[-1], [1]])
    axes = [functools.partial(lambda row, x: _ripples(np, x, *row), row) for row in shape.T]
    return known_optimum(
        lambda: fw.minimize(functools.partial(_in_bowl, jnp), box, args=(shape,)),
        lambda *measure: _in_bowl(np, *measure, shape),
        sum(judges.scanned_minimum(axis, np.linspace(-7, 7, 4001)) for axis in axes),
    )


def _exponentials(xp: Any, atoms: Any) -> Any:
    return xp.exp(atoms * _TIMES)


def _powers(xp: Any, atoms: Any) -> Any:
    return xp.hstack([atoms**power for power in _POWERS.tolist()])


def _misfit(xp: Any, features: Any, atoms: Any, weights: Any, targets: Any) -> Any:
    return ((weights @ features(xp, atoms) - targets) ** 2).mean()


def exact_fit(rng: Random, features: Any) -> Case:
    """Least squares on the features' means under three atoms, so that h vanishes at the optimum."""
    targets = rng.dirichlet([2] * 3) @ features(np, rng.uniform(-1, 1, (3, 1)))
    reach = _widening(rng)
    # A greater rate of growth would soon overflow.
    box = fw.Box(-reach, reach**0.5 if features is _exponentials else reach)
    return known_optimum(
        lambda: fw.minimize(functools.partial(_misfit, jnp, features), box, args=(targets,)),
        lambda *measure: _misfit(np, features, *measure, targets),
        0.0,
        (targets**2).mean(),
    )


def mixture(rng: Random, dim: int, form: str) -> Case:
    y = rng.normal(0, 3, (3, dim))[rng.integers(3, size=ROWS)] + rng.normal(size=(ROWS, dim))
    box = _widening(rng) * abs(y).max() * rng.uniform(1, 1.5, (2, dim)) * [[-1], [1]]
    return gaussian_case(y, np.ones(ROWS), box, form)


def rare_counts(rng: Random) -> Case:
    """Few events or none, on the model's own domain or a wider one."""
    exposure = 10 ** rng.uniform(-1, 2, ROWS)
    counts = 1.0 * rng.poisson(rng.choice([0, 1e-3, 1e-2]) * exposure * rng.exponential(size=ROWS))
    top, widening = (counts / exposure).max(), _widening(rng)

    def solve() -> fw.Solution:
        model = fw.objectives.PoissonMixture(counts, exposure)
        return fw.minimize(
            model, fw.Box(0, widening * (top or 1)) if widening > 1 else model.domain()
        )

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -scipy.special.kl_div(counts[:, None], exposure[:, None] * x)

    grid = top * np.linspace(0, 1, 1000) ** 3
    return Case(solve, functools.partial(judges.mixture_gap, log_kernel, grid))


WIDE = {
    "wide-bowl-1d": functools.partial(bowl, dim=1),
    "wide-bowl-2d": functools.partial(bowl, dim=2),
    "wide-fit-exponentials": functools.partial(exact_fit, features=_exponentials),
    "wide-fit-powers": functools.partial(exact_fit, features=_powers),
    "wide-mixture-1d-plain": functools.partial(mixture, dim=1, form="plain"),
    "wide-mixture-2d-model": functools.partial(mixture, dim=2, form="model"),
    "wide-rare-counts": rare_counts,
}
