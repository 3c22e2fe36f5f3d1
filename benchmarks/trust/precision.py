"""Problems that float32 cannot resolve, posed as by a user who never set `jax_enable_x64`.

By default they must get float64's answers. With `dtype="float32"` they must be right within their
gap, or name precision as the cause. Their data are exact in float32.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax.scipy.special import logsumexp

import fwprob as fw

from . import judges
from .families import Case, Random

_ROWS = 40


def counts(rng: Random, **options: Any) -> Case:
    """Up to sixteen million trials to a row, at rates that differ by a few standard errors."""
    trials = np.ceil(10 ** rng.uniform(2, 7.2) * rng.uniform(0.25, 1, _ROWS))
    spread = rng.choice([0, 1]) * rng.normal(size=_ROWS) / trials.max() ** 0.5
    hits = 1.0 * rng.binomial(trials.astype(int), np.sin(rng.uniform(0.4, 1.1) + spread) ** 2)
    k, n = hits[:, None], trials[:, None]

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -scipy.special.kl_div(k, n * x) - scipy.special.kl_div(n - k, n * (1 - x))

    def solve() -> fw.Solution:
        model = fw.objectives.BinomialMixture(hits, trials)
        return fw.minimize(model, model.domain(), **options)

    def value(atoms: np.ndarray, weights: np.ndarray) -> float:
        return -np.log(scipy.stats.binom.pmf(k, n, atoms[:, 0]) @ weights).mean()

    grid = np.linspace((k / n).min(), (k / n).max(), 500)
    return Case(solve, functools.partial(judges.mixture_gap, log_kernel, grid), value=value)


def _quadratic(x: Any) -> Any:
    return [1, x, x**2]


def years(rng: Random, **options: Any) -> Case:
    """The D-optimal design for a quadratic far from the origin: a third at each end and between."""
    centre, half = np.round(10 ** rng.uniform(1.5, 3.4)), rng.integers(5, 30)
    log_units = 6 * np.log(half)

    def regressors(x: np.ndarray) -> np.ndarray:
        return np.vander((x - centre) / half, 3)

    def solve() -> fw.Solution:
        span = fw.Box(centre - half, centre + half)
        return fw.minimize(fw.objectives.OptimalDesign(_quadratic), span, **options)

    def value(atoms: np.ndarray, weights: np.ndarray) -> float:
        f = regressors(atoms[:, 0])
        return -np.linalg.slogdet(f.T * weights @ f)[1] - log_units

    gap = functools.partial(judges.design_gap, regressors, centre + half * np.linspace(-1, 1, 201))
    return Case(solve, gap, value=value, optimum=np.log(27 / 4) - log_units)


def _normal_nll(atoms: Any, weights: Any, y: Any) -> Any:
    return -logsumexp(jnp.log(weights) - (y[:, None] - atoms[:, 0]) ** 2 / 2, axis=1).mean()


def offset(rng: Random, **options: Any) -> Case:
    """A plain Gaussian mixture, up to a million standard deviations from the origin."""
    y = 10 ** rng.uniform(0, 6) + rng.choice(rng.normal(0, 3, 3), _ROWS) + rng.normal(size=_ROWS)
    y = y.astype(np.float32).astype(float)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -((y[:, None] - x) ** 2) / 2

    return Case(
        lambda: fw.minimize(_normal_nll, fw.Box(y.min(), y.max()), args=(y,), **options),
        functools.partial(judges.mixture_gap, log_kernel, np.linspace(y.min(), y.max(), 500)),
        value=lambda atoms, weights: -np.log(np.exp(log_kernel(atoms[:, 0])) @ weights).mean(),
    )


PRECISIONS = {
    f"precision-{pose.__name__}-{name}": functools.partial(pose, **options)
    for name, options in [("default", {}), ("float32", {"dtype": "float32"})]
    for pose in (counts, years, offset)
}
