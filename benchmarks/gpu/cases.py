"""The problems of the GPU suite, each at its full size and at one for a machine without a GPU."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob._numerics.jax_internals import COMPILER_OPTIONS
from fwprob.objectives import GaussianMixture, OneHiddenLayer, OptimalDesign

from .. import data
from ..races import nll

SEED = 340_001
"""Not for use in tuning."""
_BOOTSTRAP_ROWS, _BOOTSTRAP_ATOMS, _BOOTSTRAP_STEPS = 300, 16, 30
_TEACHER_NEURONS, _ROWS_PER_PARTICLE = 4, 3


class Fit(NamedTuple):
    outcome: str
    is_done: bool
    one_pass: Callable[[], Any]
    """Evaluates the objective once: at the answer, or on all of a finite domain."""
    terms: int
    """How many exponentials that takes."""


Solve = Callable[[float], Fit]
"""From the seconds allowed. It builds the model, from data on the host."""


def jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a GPU, with the option that the manual advises for a user's own `jax.jit`."""
    options = COMPILER_OPTIONS["gpu"] if jax.default_backend() == "gpu" else None
    return jax.jit(function, compiler_options=options)


def _tolerance(tol: float) -> float | None:
    """Float32 cannot reach the figure that float64 is given, so it gets its default."""
    return tol if jax.config.jax_enable_x64 else None


def _solving(build: Callable[[], tuple[Any, Any]], rows: int, **options: Any) -> Solve:
    def solve(seconds: float) -> Fit:
        objective, domain = build()
        sol = fw.minimize(
            objective,
            domain,
            max_seconds=seconds,
            progress=False,
            dtype=jnp.zeros(()).dtype,
            **options,
        )
        status, atoms = fw.Status(int(sol.status)), len(sol.measure.weights)
        outcome = f"{status.name}, gap {sol.gap:.0e}, J {sol.value:.7g}, {atoms:,} atoms"
        one_pass = _pass_of(
            objective, sol.measure.atoms, sol.measure.weights, *options.get("args", ())
        )
        return Fit(outcome, status != fw.Status.MAX_SECONDS, one_pass, rows * atoms)

    return solve


def _pass_of(function: Any, *arguments: Any) -> Callable[[], Any]:
    @functools.cache
    def prepared() -> Callable[[], Any]:
        arrays, rest = eqx.partition((function, *arguments), eqx.is_array)
        run = jitted(lambda arrays: operator.call(*eqx.combine(arrays, rest)))
        return functools.partial(run, jax.tree.map(jnp.asarray, arrays))

    return lambda: prepared()()


def _with_domain(model: Any, *bounds: float) -> tuple[Any, Any]:
    return model, model.domain(*bounds)


def own_function(size: int, seed: int) -> Solve:
    y = data.three_spikes(size, seed)
    return _solving(lambda: (nll, fw.Box(-5, 15)), size, args=(y,), tol=_tolerance(1e-6))


def line(size: int, seed: int) -> Solve:
    y = data.three_spikes(size, seed)
    return _solving(lambda: (GaussianMixture(y), fw.Box(-5, 15)), size, tol=_tolerance(1e-6))


def plane(size: int, seed: int) -> Solve:
    rng = np.random.default_rng(seed)
    factors = np.tril(rng.uniform(-0.5, 0.5, (size, 2, 2))) + np.eye(2)
    y = rng.choice([-1.0, 1.0, 10.0], (size, 2)) + (factors @ rng.normal(size=(size, 2, 1)))[..., 0]
    cov = factors @ factors.mT
    return _solving(lambda: _with_domain(GaussianMixture(y, cov=cov)), size, tol=_tolerance(1e-6))


def ten(size: int, seed: int) -> Solve:
    y = 2**0.5 * np.random.default_rng(seed).standard_normal((size, 10))
    return _solving(lambda: _with_domain(GaussianMixture(y)), size, tol=1e-3)


def bootstrap(size: int, seed: int) -> Solve:
    y = data.three_spikes(_BOOTSTRAP_ROWS, seed)
    resamples = np.random.default_rng(seed).choice(y, (size, len(y)))

    @jitted
    @jax.vmap
    def fits(y: jax.Array) -> fw.Solution:
        solver = fw.FullyCorrective(max_atoms=_BOOTSTRAP_ATOMS)
        return fw.minimize(GaussianMixture(y), fw.Box(-5, 15), solver, max_steps=_BOOTSTRAP_STEPS)

    def solve(_: float) -> Fit:
        sol = fits(resamples)
        outcome = f"{int(np.sum(sol.converged)):,} CONVERGED, mean J {np.mean(sol.value):.7g}"
        one_pass = _pass_of(jax.vmap(nll), sol.measure.atoms, sol.measure.weights, resamples)
        return Fit(outcome, True, one_pass, resamples.size * _BOOTSTRAP_ATOMS)

    return solve


def subsample(size: int, seed: int) -> Solve:
    points = np.random.default_rng(seed).standard_normal((size, 10))

    model = OptimalDesign(lambda x: jnp.append(1, x))
    on_all = _pass_of(model, points, np.full(size, 1 / size))
    solve = _solving(lambda: (model, fw.Points(points)), 0, density=fw.Density(max=100))
    return lambda seconds: solve(seconds)._replace(one_pass=on_all)


def network(size: int, seed: int) -> Solve:
    rng, rows = np.random.default_rng(seed), _ROWS_PER_PARTICLE * size
    inputs = rng.standard_normal((rows, 100))
    slopes = rng.standard_normal((100, _TEACHER_NEURONS)) / 10
    targets = np.tanh(inputs @ slopes).mean(axis=1)
    return _solving(
        lambda: _with_domain(OneHiddenLayer(inputs, targets), 2, 1),
        rows,
        solver=fw.Particles(size),
        tol=1e-3,
    )


class Case(NamedTuple):
    title: str
    pose: Callable[[int, int], Solve]
    size: int
    small_size: int
    shares: tuple[float, float]
    """Of the time, beside the others: on the device, and on its host's CPU."""


CASES = {
    case.pose.__name__: case
    for case in (
        Case("The best 1% of {:,} points", subsample, 10**7, 20_000, (25, 45)),
        Case("`GaussianMixture` on a line, N = {:,}", line, 10**8, 10**5, (18, 25)),
        Case("The README's function, N = {:,}", own_function, 10**8, 3000, (18, 33)),
        Case("The plane, a covariance for each of {:,} rows", plane, 10**6, 2000, (20, 60)),
        Case("{:,} bootstrap fits", bootstrap, 10_000, 20, (36, 40)),
        Case("d = 10, N = {:,}", ten, 30_000, 300, (80, 11)),
        Case("A network in d = 100, with {:,} particles", network, 10_000, 50, (28, 11)),
    )
}
"""The longest come last, and take the time that the others leave."""
