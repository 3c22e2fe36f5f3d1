"""Problems on a line, a half-line, a plane or a circle, in any units and about any origin."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special

import fwprob as fw

from . import judges
from .families import ROWS, Case, Random, gaussian_case, known_optimum

_LINE, _HALF_LINE = fw.Box(-np.inf, np.inf), fw.Box(0, np.inf)


def _units(rng: Random) -> tuple[float, float]:
    """An origin and a length."""
    length = 10 ** rng.uniform(-6, 6)
    return length * rng.choice([0, 0, 1e3, -1e6]), length


def mixture(rng: Random, dim: int, form: str) -> Case:
    y = rng.normal(0, 3, (3, dim))[rng.integers(3, size=ROWS)] + rng.normal(size=(ROWS, dim))
    y[0] += rng.choice([0, 30, 1e4])
    origin, length = _units(rng)
    whole = np.full((2, dim), np.inf) * [[-1], [1]]
    y, scale = origin + length * y, np.full(ROWS, length)
    # The optimum lies in the box around the data, so the judge searches that.
    judged = gaussian_case(y, scale, np.array([y.min(axis=0), y.max(axis=0)]), form)
    return judged._replace(solve=gaussian_case(y, scale, whole, form).solve)


def _two_wells(xp: Any, atoms: Any, weights: Any, length: Any, far: Any) -> Any:
    x = atoms[:, 0] / length
    return -weights @ (xp.exp(-(x**2)) + 2 * xp.exp(-100 * (x / far - 1) ** 2))


def far_well(rng: Random) -> Case:
    """The deeper of two wells is up to 100,000 times as far off as the other is wide."""
    args = _units(rng)[1], rng.choice([-1, 1]) * 10 ** rng.uniform(1.5, 5)
    return known_optimum(
        lambda: fw.minimize(functools.partial(_two_wells, jnp), _LINE, args=args),
        lambda *measure: _two_wells(np, *measure, *args),
        -2.0,
    )


def _shortfall(xp: Any, atoms: Any, weights: Any, stock: Any) -> Any:
    return -weights @ xp.maximum(atoms[:, 0] - stock, 0)


def _two_moments(x: Any) -> Any:
    return jnp.array([x[0], x[0] ** 2])


def scarf(rng: Random) -> Case:
    """The greatest mean shortfall of a stock, given the mean and the variance of the demand."""
    mean = _units(rng)[1]
    deviation, stock = mean * rng.uniform([0.2, 1.1], [1, 4])
    moments = [mean, mean**2 + deviation**2]
    known = [fw.Moment(_two_moments, lower=moments, upper=moments)]
    J = functools.partial(_shortfall, jnp)
    return known_optimum(
        lambda: fw.minimize(J, _HALF_LINE, args=(stock,), constraints=known),
        lambda *measure: _shortfall(np, *measure, stock),
        (stock - mean - np.hypot(deviation, stock - mean)) / 2,
        deviation,
    )


def _tail(atoms: Any, weights: Any, length: Any, shares: Any) -> Any:
    x = atoms[:, 0] / length
    return weights @ jnp.stack([-x, jnp.exp(-x), 1 / (1 + x), -jnp.log1p(x)], axis=1) @ shares


def _transform(atoms: Any, weights: Any, length: Any) -> Any:
    return -weights @ jnp.exp(-atoms[:, 0] / length)


def _first(x: Any) -> Any:
    return x[0]


def _herds(atoms: Any, weights: Any, cases: Any) -> Any:
    logs = cases[:, None] * atoms[:, 0] - 20 * jnp.logaddexp(0, atoms[:, 0])
    return -jnp.log(jnp.exp(logs) @ weights).mean()


def escape(rng: Random, kind: str) -> Case:
    """No measure attains the infimum."""
    length = _units(rng)[1]

    def solve() -> fw.Solution:
        if kind == "tail":
            return fw.minimize(_tail, _HALF_LINE, args=(length, np.eye(4)[rng.integers(4)]))
        if kind == "moment":  # Ever less mass, ever further out, keeps the mean.
            mean = length * 10 ** rng.uniform(-1, 1)
            known = [fw.Moment(_first, lower=mean, upper=mean)]
            return fw.minimize(_transform, _HALF_LINE, args=(length,), constraints=known)
        # Herds with no cases, and none with just a few, want a log-odds of −∞.
        cases = np.maximum(rng.binomial(20, rng.uniform(0.4, 0.6, ROWS)), 5).clip(max=15)
        cases[: rng.integers(1, 50)] = 0
        return fw.minimize(_herds, _LINE, args=(1.0 * cases,))

    return Case(solve, lambda *_: np.inf, escapes=True)


def _von_mises(atoms: Any, weights: Any, angles: Any, concentration: Any, period: Any) -> Any:
    turns = 2 * np.pi * (angles[:, None] - atoms[:, 0]) / period
    return -jnp.log(jnp.exp(concentration * (jnp.cos(turns) - 1)) @ weights).mean()


def on_the_seam(rng: Random) -> Case:
    """A von Mises mixture. The data are symmetric about the seam, where half of them cluster."""
    (origin, period), concentration = _units(rng), 10 ** rng.uniform(0.5, 2.5)
    half = rng.vonmises(rng.choice([0, rng.uniform(1, 3)], ROWS // 2), concentration) / (2 * np.pi)
    angles = origin + period * (np.append(half, -half) % 1)
    circle, args = fw.Periodic(origin, origin + period), (angles, concentration, period)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return concentration * scipy.special.cosm1(2 * np.pi * (angles[:, None] - x) / period)

    grid = origin + period * np.linspace(0, 1, 2001)
    gap = functools.partial(judges.mixture_gap, log_kernel, grid)
    return Case(lambda: fw.minimize(_von_mises, circle, args=args), gap)


UNBOUNDED = {
    "line-mixture-plain": functools.partial(mixture, dim=1, form="plain"),
    "line-mixture-model": functools.partial(mixture, dim=1, form="model"),
    "plane-mixture-plain": functools.partial(mixture, dim=2, form="plain"),
    "line-far-well": far_well,
    "half-line-moments": scarf,
    "escape-tail": functools.partial(escape, kind="tail"),
    "escape-moment": functools.partial(escape, kind="moment"),
    "escape-mixture": functools.partial(escape, kind="mixture"),
    "circle-mixture-seam": on_the_seam,
}
