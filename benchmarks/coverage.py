"""How often the 95% intervals from `stderr` cover, beside a free law for the intercepts.

    python -m benchmarks.coverage [--count 200] [--seed 0] [poisson] [logistic] [normal]

A data set has 60 groups of four rows, and normal intercepts. One covariate varies within groups.
The other is constant within them, which makes the profile likelihood jagged. The target is 90%.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import fwprob as fw

from .report import table

_GROUPS = np.arange(60).repeat(4)
_EFFECTS = np.array([0.3, 0.2])
"""Of the covariate within groups, and of that between them."""
_TRIALS = 10
"""In each row of the logistic response."""
_Z = 1.96

Row = dict[str, jax.Array]


def _poisson(x: jax.Array, row: Row, params: jax.Array) -> jax.Array:
    log_mean = x[0] + row["X"] @ params
    return row["y"] * log_mean - jnp.exp(log_mean)


def _logistic(x: jax.Array, row: Row, params: jax.Array) -> jax.Array:
    logit = x[0] + row["X"] @ params
    return row["y"] * logit - _TRIALS * jnp.logaddexp(0, logit)


def _normal(x: jax.Array, row: Row, params: jax.Array) -> jax.Array:
    """The last parameter is the logarithm of the error's standard deviation."""
    return jax.scipy.stats.norm.logpdf(row["y"], x[0] + row["X"] @ params[:2], jnp.exp(params[2]))


class Response(NamedTuple):
    log_likelihood: Callable[[jax.Array, Row, jax.Array], jax.Array]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    intercepts: tuple[float, float]
    """Their mean and standard deviation."""
    num_params: int = 2


RESPONSES = {
    "poisson": Response(_poisson, lambda rng, eta: rng.poisson(np.exp(eta)), (2, 0.6)),
    "logistic": Response(
        _logistic, lambda rng, eta: rng.binomial(_TRIALS, scipy.special.expit(eta)), (0, 1)
    ),
    "normal": Response(_normal, lambda rng, eta: rng.normal(eta, 0.7), (0, 1), num_params=3),
}


def trial(response: Response, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The errors in the two effects, and their standard errors."""
    rng, groups = np.random.default_rng(seed), _GROUPS[-1] + 1
    X = np.column_stack([rng.normal(size=len(_GROUPS)), rng.normal(size=groups)[_GROUPS]])
    y = response.draw(rng, rng.normal(*response.intercepts, groups)[_GROUPS] + X @ _EFFECTS)
    model = fw.objectives.Mixture(response.log_likelihood, {"y": y, "X": X}, groups=_GROUPS)
    sol = fw.minimize(model, fw.Box(-8, 8), params=np.zeros(response.num_params))
    return sol.params[:2] - _EFFECTS, model.stderr(sol)[:2]


def measure(name: str, count: int, first_seed: int) -> list[list[object]]:
    """Prints each data set's result, and returns a row of the table for each covariate."""
    found, began = [], time.perf_counter()
    for seed in range(first_seed, first_seed + count):
        found.append(trial(RESPONSES[name], seed))
        errors, stderrs = np.array(found).transpose(1, 0, 2)
        covered = (abs(errors) < _Z * stderrs).sum(axis=0)
        print(
            f"{name} {seed}: errors {errors[-1, 0]:+.4f} {errors[-1, 1]:+.4f}, standard errors "
            f"{stderrs[-1, 0]:.4f} {stderrs[-1, 1]:.4f}; {covered[0]} within and {covered[1]} "
            f"between cover, of {len(found)}",
            flush=True,
        )
    errors, stderrs = np.array(found).transpose(1, 2, 0)
    seconds = (time.perf_counter() - began) / count
    return [
        [name, kind, f"{np.mean(abs(e) < _Z * s):.1%}", np.mean(e**2) ** 0.5, s.mean(), seconds]
        for kind, e, s in zip(("within", "between"), errors, stderrs, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("responses", nargs="*", help=f"any of {', '.join(RESPONSES)}")
    parser.add_argument("--count", type=int, default=200, help="data sets for each response")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    options = parser.parse_args()
    if unknown := set(options.responses) - set(RESPONSES):
        parser.error(f"there is no response {unknown.pop()}. Choose from {', '.join(RESPONSES)}.")
    if options.count < 1:
        parser.error("--count must be at least 1.")
    names = options.responses or RESPONSES
    rows = [row for name in names for row in measure(name, options.count, options.seed)]
    header = ["Response", "Covariate", "Covered", "RMS error", "Mean stderr", "Seconds for each"]
    print(table(header, rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
