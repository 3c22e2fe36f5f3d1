"""Sampled problems whose answers and constants are known, with their exact errors in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import fwprob as fw

MEAN, SD, CELLS, DIAMETER = 0.3, 0.5, 1000, 2


class Known(NamedTuple):
    objective: fw.Expectation
    domain: Any
    error: Callable[[np.ndarray, np.ndarray], float]
    """J − J*, from one-dimensional atoms and their weights."""
    optimum: float = np.nan
    deviation: float = np.nan
    """Of the loss at the optimum."""
    smoothness: float = np.nan
    noise: float = np.nan


def _normal(key: jax.Array) -> jax.Array:
    return MEAN + SD * jax.random.normal(key)


def _missed_mean(atoms: jax.Array, weights: jax.Array, z: jax.Array) -> jax.Array:
    return (weights @ atoms[:, 0] - z) ** 2


def calibration() -> Known:
    """E (∫x dμ − Z)² on [0, 1].

    With m = ∫x dμ, h = 2 (m − 0.3)(x − m). Its slope in m is at most 3.4, and m moves by half the
    L¹ norm, so L = 1.7. Sampling adds 2 (0.3 − Z̄)(x − m) to it, which gives c₀.
    """
    return Known(
        fw.Expectation(_missed_mean, _normal),
        fw.Box(0, 1),
        lambda x, w: (w @ x - MEAN) ** 2,
        optimum=SD**2,
        deviation=2**0.5 * SD**2,
        smoothness=1.7,
        noise=2 * SD * (2 / np.pi) ** 0.5,
    )


def concave() -> Known:
    """Minus the calibration objective. Its "error" is the exact gap."""
    return calibration()._replace(
        objective=fw.Expectation(lambda x, w, z: -_missed_mean(x, w, z), _normal),
        error=lambda x, w: 2 * abs(w @ x - MEAN) * abs(float(w @ x > MEAN) - w @ x),
    )


def nearest_point() -> Known:
    """E ∫(x − Z)² dμ, whose only minimiser is the atom at E Z."""
    objective = fw.Expectation(lambda x, w, z: w @ (x[:, 0] - z) ** 2, _normal)
    return Known(objective, fw.Box(0, 1), lambda x, w: w @ (x - MEAN) ** 2)


def histogram() -> Known:
    """The Brier score E ‖μ − δ_Z‖² for Z uniform on many cells.

    Any k atoms leave an error of about 1/k, so the rate of the theorem is attained. In h, the
    terms 2 μ{x} and 2 ‖μ‖² give L = 1 + 2, and E √m ‖p̂ − p‖₂ ≤ 1 gives c₀ = 4.
    """

    def score(atoms: jax.Array, weights: jax.Array, z: jax.Array) -> jax.Array:
        return weights @ (atoms == atoms.T) @ weights - 2 * weights @ (atoms[:, 0] == z) + 1

    def error(x: np.ndarray, w: np.ndarray) -> float:
        return np.sum((np.bincount(x.astype(int), w, CELLS) - 1 / CELLS) ** 2)

    objective = fw.Expectation(score, lambda key: jnp.floor(CELLS * jax.random.uniform(key)))
    return Known(objective, fw.Points(np.arange(CELLS)), error, smoothness=3, noise=4)


def deconvolution() -> Known:
    """The expected log loss of a normal mixture on [−1, 1], when the truth is 0.7 δ₋₁ + 0.3 δ₁."""

    def draw(key: jax.Array) -> jax.Array:
        side, level = jax.random.uniform(key, (2,), minval=1e-16)
        return jnp.where(side < 0.7, -1, 1) + jax.scipy.special.ndtri(level)

    y, step = np.linspace(-10, 10, 2001, retstep=True)

    def log_density(x: Any, w: Any) -> np.ndarray:
        return np.log(scipy.stats.norm.pdf(y[:, None], x) @ w)

    truth = log_density([-1, 1], [0.7, 0.3])
    mass = np.exp(truth) * step
    loss = fw.Composite(
        lambda x, z: jax.scipy.stats.norm.logpdf(z, x[0]), lambda m, z: -m, log=True
    )
    return Known(
        fw.Expectation(loss, draw),
        fw.Box(-1, 1),
        lambda x, w: mass @ (truth - log_density(x, w)),
        optimum=-mass @ truth,
        deviation=np.sqrt(mass @ truth**2 - (mass @ truth) ** 2),
    )


def paths(
    known: Known, solver: Any, steps: int, runs: int, measure: Callable[..., float] | None = None
) -> np.ndarray:
    """`measure` (by default the error) of the iterates 0 to `steps`, with a row for each key."""
    problem, measure = fw.Problem(known.objective, known.domain), measure or known.error
    start = fw.Measure([0.5 if isinstance(known.domain, fw.Box) else 0], [1])
    rows = np.zeros((runs, steps + 1))
    for run in range(runs):
        state = solver.init(problem, start, jax.random.key(run))
        for k in range(steps + 1):
            rows[run, k] = measure(np.asarray(state.atoms)[:, 0], np.asarray(state.weights))
            state = solver.step(problem, solver.make_room(problem, state)) if k < steps else state
    return rows


def growing(known: Known, **options: Any) -> fw.FrankWolfe:
    """The sample sizes that the theorem asks for."""
    factor = (known.noise / (known.smoothness * DIAMETER)) ** 2
    return fw.FrankWolfe(samples=lambda k: factor * (k + 2) ** 2, **options)


def intervals(known: Known, runs: int, max_samples: int) -> tuple[float, np.ndarray]:
    """How often the 95% interval covers J*, and its widths over the limit theorem's.

    The theorem's width is that for all the draws of the run.
    """
    covered, widths = 0, []
    for run in range(runs):
        key = jax.random.key(run)
        sol = fw.minimize(known.objective, known.domain, key=key, max_samples=max_samples)
        lower, upper = sol.confidence_interval(0.95)
        covered += lower <= known.optimum <= upper
        widths.append(
            (upper - lower) / (3.92 * known.deviation / sol.history.num_samples[-1] ** 0.5)
        )
    return covered / runs, np.array(widths)
