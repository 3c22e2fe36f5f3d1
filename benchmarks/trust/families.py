"""Families of problems. Each has one shape of data, so that it compiles once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import logsumexp, xlogy

import fwprob as fw
from fwprob.objectives import BinomialMixture, GaussianMixture, OptimalDesign, PoissonMixture

from . import judges, many_rows, models, moments, own_likelihoods, surfaces

ROWS = 150
Random = np.random.Generator


class Case(NamedTuple):
    solve: Callable[[], fw.Solution]
    gap: Callable[[np.ndarray, np.ndarray], float]
    """The judge's, from the atoms and the weights."""
    feasible: bool = True
    size: float = 1.0
    """Of the changes in J that matter. It is 1 for a mean log-likelihood or a log-determinant."""
    value: Callable[[np.ndarray, np.ndarray], float] | None = None
    """The judge's J."""
    optimum: float | None = None
    escapes: bool = False
    """Whether the infimum is only approached, as mass goes to infinity."""
    is_law: bool = True
    """Whether the weights should sum to one. The judges then see them divided by their sum."""


def known_optimum(
    solve: Callable[[], fw.Solution],
    value: Callable[[np.ndarray, np.ndarray], float],
    optimum: float,
    size: float = 1.0,
) -> Case:
    """A case whose true error takes the place of its gap."""
    return Case(solve, lambda *measure: value(*measure) - optimum, True, size, value, optimum)


def _gaussian_nll(atoms: Any, weights: Any, y: Any, scale: Any) -> Any:
    squares = jnp.sum((y[:, None] - atoms) ** 2, axis=2) / scale[:, None] ** 2
    return -jnp.mean(logsumexp(jnp.log(weights) - squares / 2, axis=1))


@jax.jit
def _traced_gaussian(y: Any, scale: Any, lower: Any, upper: Any) -> fw.Solution:
    solver = fw.FullyCorrective(max_atoms=32)
    return fw.minimize(GaussianMixture(y, scale), fw.Box(lower, upper), solver, max_steps=100)


def gaussian_case(y: np.ndarray, scale: np.ndarray, box: np.ndarray, form: str) -> Case:
    if form == "float32":  # The judge must see the data that the solver saw.
        y, scale, box = (x.astype(np.float32).astype(float) for x in (y, scale, box))

    def solve() -> fw.Solution:
        if form == "traced":
            return _traced_gaussian(y, scale, *box).trim()
        if form == "plain":
            return fw.minimize(_gaussian_nll, fw.Box(*box), args=(y, scale))
        dtype = "float32" if form == "float32" else None
        solver = fw.Particles(len(y)) if form == "particles" else None
        return fw.minimize(GaussianMixture(y, scale), fw.Box(*box), solver, dtype=dtype)

    if y.shape[1] > 1:
        return Case(solve, functools.partial(judges.mean_shift_gap, y, scale, *box))
    grid = (y + scale[:, None] * np.linspace(-3, 3, 61)).clip(*box)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -0.5 * ((y - x) / scale[:, None]) ** 2

    return Case(solve, functools.partial(judges.mixture_gap, log_kernel, grid))


def gaussian(rng: Random, dim: int, form: str) -> Case:
    """A random prior, with equal or wild scales, and perhaps an outlier or a box that cuts it."""
    shape, wild = (ROWS, dim), form in ("model", "plain")
    prior = [
        2 * rng.normal(size=shape),
        rng.standard_t(2 if wild else 5, shape),
        rng.normal(0, 4, (3, dim))[rng.integers(3, size=ROWS)],
        np.where(rng.random((ROWS, 1)) < 0.9, 0, rng.normal(0, 5, shape)),
    ][rng.integers(4)]
    decades = rng.choice([0, 1, 5]) if wild else rng.choice([0, 0.5])
    scale = 10 ** (decades * rng.uniform(-0.8, 0.2, ROWS))
    y, twist = prior + scale[:, None] * rng.normal(size=shape), rng.integers(3)
    if twist == 1:  # In some of the coordinates, so that it may stretch the box unevenly.
        y[0, : rng.integers(dim) + 1] = 10 ** rng.uniform(1.5, 4 if wild else 2)
    box = np.array([y.min(axis=0), y.max(axis=0)])
    if twist == 2:
        box = np.array([(y + scale[:, None]).min(axis=0), (y - scale[:, None]).max(axis=0)])
    return gaussian_case(y, scale, np.sort(box, axis=0), form)


def narrow(rng: Random, form: str) -> Case:
    """A kernel so narrow that many observations get an atom of their own."""
    scale = np.full(ROWS, 10 ** rng.uniform(-4, -2))
    return gaussian_case(rng.random((ROWS, 1)), scale, np.array([[0.0], [1.0]]), form)


def _poisson_nll(atoms: Any, weights: Any, counts: Any, exposure: Any) -> Any:
    counts, mean = counts[:, None], exposure[:, None] * atoms[:, 0]
    logs = xlogy(counts, mean / jnp.maximum(counts, 1)) - mean + counts
    return -jnp.mean(logsumexp(logs + jnp.log(weights), axis=1))


def _binomial_nll(atoms: Any, weights: Any, successes: Any, trials: Any) -> Any:
    logs = xlogy(successes[:, None], atoms.T) + xlogy((trials - successes)[:, None], 1 - atoms.T)
    return -jnp.mean(logsumexp(logs + jnp.log(weights), axis=1))


def poisson(rng: Random, form: str) -> Case:
    exposure = 10 ** rng.uniform(-1, rng.choice([0, 2, 4]), ROWS)
    rates = rng.lognormal(0, rng.choice([0.3, 1, 3]), ROWS) * (rng.random(ROWS) < 0.9)
    counts = 1.0 * rng.poisson(rates * exposure)
    top = (counts / exposure).max() + 1e-3
    roots = np.maximum(counts[:, None] ** 0.5 + np.linspace(-2, 2, 61), 0)

    def solve() -> fw.Solution:
        if form == "plain":
            return fw.minimize(_poisson_nll, fw.Box(0, top), args=(counts, exposure))
        return fw.minimize(PoissonMixture(counts, exposure), fw.Box(0, top))

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -scipy.special.kl_div(counts[:, None], exposure[:, None] * x)

    grid = np.minimum(roots**2 / exposure[:, None], top)
    return Case(solve, functools.partial(judges.mixture_gap, log_kernel, grid))


def binomial(rng: Random, form: str) -> Case:
    trials = np.ceil(10 ** rng.uniform(0, rng.choice([1, 2, 4]), ROWS))
    successes = 1.0 * rng.binomial(trials.astype(int), rng.beta(*rng.uniform(0.1, 3, 2), ROWS))
    angles = np.arcsin((successes / trials) ** 0.5)[:, None]
    grid = np.sin(angles + np.linspace(-2, 2, 61) / trials[:, None] ** 0.5) ** 2

    def solve() -> fw.Solution:
        if form == "plain":
            return fw.minimize(_binomial_nll, fw.Box(0, 1), args=(successes, trials))
        return fw.minimize(BinomialMixture(successes, trials), fw.Box(0, 1))

    def log_kernel(x: np.ndarray) -> np.ndarray:
        k, n = successes[:, None], trials[:, None]
        return -scipy.special.kl_div(k, n * x) - scipy.special.kl_div(n - k, n * (1 - x))

    return Case(solve, functools.partial(judges.mixture_gap, log_kernel, np.append(grid, [0, 1])))


def _emax(x: Any, theta: Any) -> Any:
    return theta[0] + theta[1] * x / (theta[2] + x)


def _two_decays(x: Any, theta: Any) -> Any:
    return theta[0] * (jnp.exp(-theta[1] * x) - jnp.exp(-theta[2] * x))


def design(rng: Random, mean: Callable[[Any, Any], Any]) -> Case:
    """A locally D-optimal design, in units that range over eight decades."""
    top, size = 10 ** rng.uniform(-3, 5, 2)
    slow = 10 ** rng.uniform(-0.5, 2.5) / top
    fast = slow * 10 ** rng.uniform(0.3, 2)
    theta = [0, size, 1 / slow] if mean is _emax else [size, slow, fast]

    def regressors(x: np.ndarray) -> np.ndarray:
        if mean is _emax:
            return np.column_stack([x**0, x / (theta[2] + x), x / (theta[2] + x) ** 2])
        first, second = np.exp(-slow * x), np.exp(-fast * x)
        return np.column_stack([first - second, x * first, x * second])

    grid = top * np.append(np.linspace(0, 1, 2000), np.geomspace(1e-7, 1, 2000))
    return Case(
        lambda: fw.minimize(OptimalDesign.nonlinear(mean, theta), fw.Box(0, top)),
        functools.partial(judges.design_gap, regressors, grid),
    )


def surface_case(rng: Random, budgeted: bool) -> Case:
    surface = surfaces.generated(rng, 5, budgeted)
    return Case(surface.solve, surface.gap)


def moment_case(rng: Random, payoff: str) -> Case:
    """One in five has its last moment just below the least that the others allow."""
    problem = moments.generated(rng, payoff, feasible := rng.random() > 0.2)
    return Case(problem.solve, problem.excess, feasible)


FAMILIES: dict[str, Callable[[Random], Case]] = {
    **{
        f"gaussian-{dim}d-{form}": functools.partial(gaussian, dim=dim, form=form)
        for dim in (1, 2, 3, 5)
        for form in ("model", "plain", *["float32"] * (dim <= 2), *["traced"] * (dim == 1))
    },
    **{
        f"gaussian-{dim}d-particles": functools.partial(gaussian, dim=dim, form="particles")
        for dim in (1, 3)
    },
    **{
        f"{family.__name__}-{form}": functools.partial(family, form=form)
        for family in (narrow, poisson, binomial)
        for form in ("model", "plain")
    },
    **{
        f"many-rows-{pose.__name__}": lambda rng, pose=pose: Case(*pose(rng))
        for pose in (many_rows.line, many_rows.counts, many_rows.plane)
    },
    **{
        f"own-{kind.__name__}": lambda rng, kind=kind: Case(*own_likelihoods.posed(kind, rng))
        for kind in own_likelihoods.KINDS
    },
    "design-emax": functools.partial(design, mean=_emax),
    "design-decays": functools.partial(design, mean=_two_decays),
    "surface-free": functools.partial(surface_case, budgeted=False),
    "surface-budget": functools.partial(surface_case, budgeted=True),
    **{f"moments-{name}": functools.partial(moment_case, payoff=name) for name in moments.PAYOFFS},
    **{
        f"effects-{prior}": lambda rng, prior=prior: Case(*models.effects(rng, prior))
        for prior in ("normal", "symmetric", "unimodal")
    },
    "censored": lambda rng: Case(*models.censored(rng)),
    "intercepts": lambda rng: Case(*models.intercepts(rng)),
}
