"""What autodiff, batching and proof cost. Each function returns its part of the report."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.__main__ import CHILDREN, SPELLS
from fwprob.objectives import GaussianMixture, OptimalDesign, PoissonMixture

from . import data
from .races import nll, quadratic
from .report import table
from .runs import timed


def _distances(y: jax.Array, x: jax.Array) -> jax.Array:
    if y.shape[1] == 1:
        return (y - x.T) ** 2
    return (y**2).sum(axis=1)[:, None] - 2 * y @ x.T + (x**2).sum(axis=1)


def _plain(atoms: jax.Array, weights: jax.Array, y: jax.Array) -> jax.Array:
    return -jnp.mean(jnp.log(jnp.exp(-_distances(y, atoms) / 2) @ weights))


def _by_hand(
    points: jax.Array, y: jax.Array, inverse_density: jax.Array
) -> tuple[jax.Array, jax.Array]:
    moments = (inverse_density * jnp.vstack([jnp.ones(len(y)), y.T])) @ jnp.exp(
        -_distances(y, points) / 2
    )
    return 1 - moments[0], moments[0][:, None] * points - moments[1:].T


def influence() -> str:
    """h and ∇h by autodiff, against hand-derived JAX with cached densities. All under `jax.jit`."""
    rows = []
    for y, size, starts in [
        (data.three_spikes(1500)[:, None], 16, 64),
        (data.ten_dimensions(), 256, 64),
        (data.ten_dimensions(), 256, 256),
    ]:
        mu, points = fw.Measure(y[:size], np.ones(size)), jnp.asarray(y[-starts:])
        inverse_density = 1 / (len(y) * jnp.exp(-_distances(y, mu.atoms) / 2) @ mu.weights)
        ways = [jax.jit(lambda x, y=y, v=inverse_density: _by_hand(x, y, v))]
        for objective, args in [(GaussianMixture(y), ()), (_plain, (y,))]:
            ways.append(jax.jit(fw.influence(objective, mu, args=args).with_slope))
            for found, truth in zip(ways[-1](points), ways[0](points), strict=True):
                np.testing.assert_allclose(found, truth, rtol=1e-8, atol=1e-9)
        times = np.median(
            [[timed(lambda f=f, x=points: f(x), 30) for f in ways] for _ in range(15)], 0
        )
        label = f"d = {y.shape[1]}, {size} atoms, {starts} points"
        rows.append([label, 1e3 * times[0], *(f"{t / times[0]:.2f}×" for t in times[1:])])
    return table(["N = 1,500", "By hand, ms", "Composite", "Plain function"], rows)


def batch(count: int = 1000) -> str:
    """Mixtures of 100 observations each, in one `jax.vmap` and in loops."""
    sets = jnp.asarray(np.stack([data.three_spikes(100, seed) for seed in range(count)]))

    def solve(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        solver = fw.FullyCorrective(max_atoms=16)
        sol = fw.minimize(GaussianMixture(y), fw.Box(-6, 15), solver, tol=1e-6, max_steps=30)
        return sol.value, sol.converged

    together, alone, rows = jax.jit(jax.vmap(solve)), jax.jit(solve), []
    ways = {
        "jax.vmap": lambda: together(sets),
        "Loop over minimize": lambda: np.array([solve(y) for y in np.asarray(sets)]).T,
        "Loop over a jitted solve": lambda: np.array(jax.device_get([alone(y) for y in sets])).T,
    }
    for name, way in ways.items():
        results: list[jax.Array] = []
        first, second = (
            timed(lambda w=way, r=results: r.append(np.asarray(w()))) for _ in range(2)
        )
        values, converged = results[-1]
        rows.append(
            [name, second, first, f"{converged.sum():.0f} of {count}", f"{values.mean():.7f}"]
        )
    return table(["Way", "Seconds", "First call", "Converged", "Mean J"], rows)


def proof() -> str:
    """`certify(prove=True)` beside the solve, both once compiled."""
    y, rows = data.three_spikes(1500), []
    in_space = GaussianMixture(data.ten_dimensions()[:100, :3])
    problems = {
        "Gaussian mixture, N = 1,500": (GaussianMixture(y), fw.Box(-5, 15)),
        "The same as a plain function": (lambda x, w: nll(x, w, y), fw.Box(-5, 15)),
        "Poisson mixture, illness spells": (
            PoissonMixture(SPELLS, sample_weight=CHILDREN),
            fw.Box(0, 24),
        ),
        "D-optimal quintic": (OptimalDesign(lambda x: x ** jnp.arange(6)), fw.Box(-1, 1)),
        "D-optimal quadratic, two factors": (OptimalDesign(quadratic), fw.Box([-1, -1], 1)),
        "The same in three factors": (OptimalDesign(quadratic), fw.Box([-1, -1, -1], 1)),
        "Gaussian mixture, d = 3, N = 100": (in_space, in_space.domain()),
    }
    for name, (objective, domain) in problems.items():
        measure = fw.minimize(objective, domain).measure
        prove = partial(fw.certify, objective, measure, domain, prove=True, max_boxes=10**6)
        bound = prove().gap_bound
        solving = timed(lambda o=objective, d=domain: fw.minimize(o, d).value, 3)
        proving = timed(lambda p=prove: p().gap, 3)
        rows.append([name, f"{bound:.1e}", solving, proving, f"{proving / solving:.1f}×"])
    return table(["Problem", "Proved gap", "Solve, s", "Proof, s", "Ratio"], rows)
