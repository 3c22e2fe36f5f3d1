"""Mixtures over a regression's coefficients, with one row to a subject or a panel of several."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import logsumexp

import fwprob as fw

from . import judges
from .families import Case, Random

_SUBJECTS, _BOUND = 30, 10.0
_POOLED_STARTS = 300
"""The judge starts from each subject's own fit, and from fits to so many small sets of them."""


def _normal(xp: Any, eta: Any, y: Any) -> Any:
    return -((y - eta) ** 2) / 2


def _poisson(xp: Any, eta: Any, y: Any) -> Any:
    return y * (eta - xp.log(xp.maximum(y, 1))) - xp.exp(eta) + y


def _of_row(loglik: Any, x: Any, row: Any) -> Any:
    return loglik(jnp, row[0] @ x, row[1])


def _plain(loglik: Any, atoms: Any, weights: Any, X: Any, y: Any) -> Any:
    logs = loglik(jnp, X @ atoms.T, y[..., None]).sum(axis=1)
    return -logsumexp(logs + jnp.log(weights), axis=1).mean()


def regression(rng: Random, dim: int, visits: int, response: str, form: str) -> Case:
    """Coefficients in three clusters, or spread about them, and noise from slight to heavy."""
    X = rng.normal(size=(_SUBJECTS, visits, dim))
    X[..., 0] = 1
    slopes = rng.normal(0, 1.5, (3, dim))[rng.integers(3, size=_SUBJECTS)]
    slopes += rng.choice([0, 0.3, 1]) * rng.normal(size=slopes.shape)
    if response == "normal":
        X /= rng.uniform(0.3, 1.5)  # In units of the noise.
        y = np.einsum("ntd,nd->nt", X, slopes) + rng.normal(size=X.shape[:2])
        loglik, mean, linked = _normal, lambda eta: eta, y
    else:
        X[..., 1:] /= 3
        y = 1.0 * rng.poisson(np.exp(np.einsum("ntd,nd->nt", X, slopes + np.eye(dim)[0])))
        loglik, mean, linked = _poisson, np.exp, np.log(y + 0.5)
    rows, box = (X.reshape(-1, dim), y.ravel()), fw.Box(np.full(dim, -_BOUND), _BOUND)
    sets = rng.integers(_SUBJECTS, size=(_POOLED_STARTS, max(2, dim // visits)))

    def solve() -> fw.Solution:
        if form == "plain":
            return fw.minimize(functools.partial(_plain, loglik), box, args=(X, y))
        groups = np.arange(_SUBJECTS).repeat(visits) if visits > 1 else None
        model = fw.objectives.Mixture(functools.partial(_of_row, loglik), rows, groups=groups)
        return fw.minimize(model, box)

    def fits(sets: np.ndarray) -> np.ndarray:
        inverses = np.linalg.pinv(X[sets].reshape(len(sets), -1, dim))
        return np.einsum("sdt,st->sd", inverses, linked[sets].reshape(len(sets), -1))

    def marginal(atoms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        logs = loglik(np, X @ atoms.T, y[..., None]).sum(axis=1)
        return scipy.special.logsumexp(logs, axis=1, b=weights, keepdims=True)

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        fitted = marginal(atoms, weights)

        def minus_log_ratio(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """It has the wells of h = 1 − ratio, and a slope even where h is flat."""
            eta = X @ x.T
            logs = loglik(np, eta, y[..., None]).sum(axis=1) - fitted
            ratios = np.exp(logs - logs.max(axis=0))
            residuals = (y[..., None] - mean(eta)) * (ratios / ratios.sum(axis=0))[:, None]
            slope = residuals.reshape(-1, len(x)).T @ rows[0]
            return -logs.max(axis=0) - np.log(ratios.mean(axis=0)), -slope

        starts = np.vstack([atoms, fits(np.arange(_SUBJECTS)[:, None]), fits(sets)])
        least = judges.descended_minimum(minus_log_ratio, starts, lambda x: x.clip(-_BOUND, _BOUND))
        return np.expm1(-least)

    return Case(solve, gap, value=lambda *measure: -marginal(*measure).mean())


REGRESSIONS = {
    f"{'panel' if visits > 1 else 'regression'}-{response}-{dim}d-{form}": functools.partial(
        regression, dim=dim, visits=visits, response=response, form=form
    )
    for dim, visits, response, form in [
        (2, 1, "normal", "plain"),
        (3, 1, "normal", "model"),
        (3, 6, "poisson", "model"),
        (4, 6, "normal", "model"),
        (4, 6, "normal", "plain"),
        (8, 10, "normal", "model"),
    ]
}
