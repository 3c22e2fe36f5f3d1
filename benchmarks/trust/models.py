"""Effects, censored times and random intercepts: each a solve, and a judge of its measure."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

import fwprob as fw

from . import judges

Judged = tuple[Callable[[], fw.Solution], Callable[[np.ndarray, np.ndarray], float]]
_ROWS, _GROUPS, _GROUP_SIZE = 150, 30, 6
_GAUSS = np.polynomial.legendre.leggauss(5)


def _log_uniform_part(y: np.ndarray, scale: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    centre, half = -abs(y - (lower + upper) / 2) / scale, abs(upper - lower) / 2 / scale
    high, low = scipy.special.log_ndtr(centre + half), scipy.special.log_ndtr(centre - half)
    wide = high + np.log(-np.expm1(low - high)) - np.log(2 * half)
    logs = scipy.stats.norm.logpdf(centre[..., None] + half[..., None] * _GAUSS[0])
    narrow = scipy.special.logsumexp(logs, axis=-1, b=_GAUSS[1] / 2)
    return np.where(half * (1 - centre) < 0.1, narrow, wide) - np.log(scale)


def effects(rng: np.random.Generator, prior: str) -> Judged:
    """Scales over up to four decades, any share of nulls, heavy tails and perhaps a penalty."""
    scale = 10 ** (rng.uniform(-3, 3) + rng.choice([0, 1, 4]) * rng.uniform(-0.5, 0.5, _ROWS))
    slab = np.median(scale) * 10 ** rng.uniform(-1, 2) * (rng.standard_t(2, _ROWS) + rng.normal())
    y = slab * (rng.random(_ROWS) < rng.choice([0, 0.1, 0.5, 1])) + scale * rng.normal(size=_ROWS)
    count = int(rng.choice([0, 9]))
    model = fw.objectives.NormalMeans(y, scale, prior, count)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        if prior == "normal":
            logs = scipy.stats.norm.logpdf(y[:, None], 0, np.hypot(x, scale[:, None]))
        else:
            logs = _log_uniform_part(y[:, None], scale[:, None], -x * (prior == "symmetric"), x)
        is_allowed = (x == 0) | (abs(x) >= scale.min() / 30 * (1 - 1e-12))
        logs = np.vstack([logs, *[np.where(x == 0, 0, -np.inf)] * count])
        return np.where(is_allowed, logs, -np.inf)

    near = abs(y[:, None] + scale[:, None] * np.linspace(-8, 8, 17))
    grid = np.append(near, np.geomspace(scale.min() / 30, near.max(), 500))
    grid = np.concatenate([[0], grid, *[-grid] * (prior == "unimodal")])

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        return judges.mixture_gap(log_kernel, grid, atoms, weights) * (1 + count / _ROWS)

    return lambda: fw.minimize(model, model.domain()), gap


def censored(rng: np.random.Generator) -> Judged:
    """Exact, left-, right- and interval-censored times, with ties, and perhaps delayed entry."""
    event = np.ceil(20 * rng.weibull(rng.uniform(0.7, 3), 10 * _ROWS))
    entry = rng.choice([0, 10]) * rng.uniform(-1, 1, len(event)).clip(0) // 1
    event, entry = event[event > entry][:_ROWS], entry[event > entry][:_ROWS]
    waits = np.ceil(rng.exponential(rng.choice([2, 10]), (_ROWS, rng.choice([1, 3, 20]))))
    visits = entry[:, None] + waits.cumsum(axis=1)
    is_before, is_exact = visits < event[:, None], rng.random(_ROWS) < rng.choice([0, 0.3])
    lower = np.where(is_exact, event, np.where(is_before, visits, entry[:, None]).max(axis=1))
    upper = np.where(is_exact, event, np.where(is_before, np.inf, visits).min(axis=1))

    def solve() -> fw.Solution:
        model = fw.objectives.Censored(lower, upper, entry)
        return fw.minimize(model, model.domain())

    def ratios(x: np.ndarray, atoms: np.ndarray, weights: np.ndarray, a: Any, b: Any) -> Any:
        def holds(x: np.ndarray) -> np.ndarray:
            return ((x > a[:, None]) | (a == b)[:, None] & (x == a[:, None])) & (x <= b[:, None])

        return (holds(x) / (holds(atoms[:, 0]) @ weights)[:, None]).mean(axis=0)

    def gap(*measure: np.ndarray) -> float:
        x = np.arange(0.5, visits.max() + event.max(), 0.5)
        return np.max(
            ratios(x, *measure, lower, upper) - ratios(x, *measure, entry, entry + np.inf)
        )

    return solve, gap


def _logistic(x: Any, row: dict[str, Any], beta: Any) -> Any:
    logit = x[0] + row["covariates"] @ beta
    return row["cases"] * logit - row["trials"] * jnp.logaddexp(0, logit)


def intercepts(rng: np.random.Generator) -> Judged:
    """Logistic regression with a free law for the intercepts, and covariates in wild units.

    The judge's figure is the gap, or half of what SciPy gains by moving everything at once.
    """
    groups, units = np.arange(_GROUPS).repeat(_GROUP_SIZE), 10 ** rng.uniform(-3, 3, 3)
    standard = rng.normal(size=(len(groups), 3)) + rng.normal(size=(_GROUPS, 3))[groups] * [0, 1, 3]
    logits = rng.choice([0, 1, 3]) * rng.normal(size=_GROUPS)[groups] + standard @ rng.normal(
        0, 0.4, 3
    )
    trials = rng.integers(1, rng.choice([2, 10, 50]), len(groups))
    cases, found = rng.binomial(trials, scipy.special.expit(logits)), []
    rows = {"cases": cases, "trials": trials, "covariates": standard * units}

    def solve() -> fw.Solution:
        model = fw.objectives.Mixture(_logistic, rows, groups=groups)
        found[:] = [fw.minimize(model, fw.Box(-20, 20), params=np.zeros(3))]
        return found[0]

    def log_kernel(x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        logit = x + (standard @ beta)[:, None]
        terms = cases[:, None] * logit - trials[:, None] * np.logaddexp(0, logit)
        return terms.reshape(_GROUPS, _GROUP_SIZE, -1).sum(axis=1)

    def value(z: np.ndarray) -> float:
        atoms, logs = z[3:].reshape(2, -1)
        logs = log_kernel(atoms.clip(-20, 20), z[:3]) + scipy.special.log_softmax(logs)
        return -scipy.special.logsumexp(logs, axis=1).mean()

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        beta, grid = found[0].params * units, np.linspace(-20, 20, 2001)
        start = np.concatenate([beta, atoms[:, 0], np.log(weights)])
        gain = value(start) - scipy.optimize.minimize(value, start, tol=1e-9).fun
        return max(
            judges.mixture_gap(lambda x: log_kernel(x, beta), grid, atoms, weights), gain / 2
        )

    return solve, gap
