"""What autodiff, batching and proof cost. Each function returns its part of the report."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.__main__ import CHILDREN, SPELLS
from fwprob.objectives import GaussianMixture, OptimalDesign, PoissonMixture

from . import data
from .compiling import floor_seconds, traceable_solve
from .races import nll, quadratic
from .report import table
from .runs import in_a_fresh_process, timed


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


_Sets = list[np.ndarray]
_LOOPED_ONE_IN = 10
"""The loop is timed on one set in this many."""


def _outcomes(solutions: list[fw.Solution]) -> list[list[Any]]:
    return [[sol.value for sol in solutions], [sol.converged for sol in solutions]]


def _together(sets: _Sets) -> Any:
    return _outcomes(fw.minimize_many(nll, fw.Box(-6, 15), args=[(y,) for y in sets], tol=1e-6))


def _looped(sets: _Sets) -> Any:
    return _outcomes([fw.minimize(nll, fw.Box(-6, 15), args=(y,), tol=1e-6) for y in sets])


_vmapped_solve = jax.jit(jax.vmap(traceable_solve))


def _vmapped(sets: _Sets) -> Any:
    return _vmapped_solve(np.stack(sets))


def _twice(way: Callable[[_Sets], Any], sets: _Sets) -> tuple[float, float, float, np.ndarray]:
    """The floor, the first call, the second call, and its values above whether each converged."""
    floor, found = floor_seconds(), []
    first, again = (timed(lambda: found.append(np.array(way(sets), float))) for _ in range(2))
    return floor, first, again, found[-1]


def batch(seeds: Sequence[int], count: int = 1000) -> str:
    """1,000 mixtures of about 100 rows, to a gap of 1e-6. Each way has a fresh process."""
    sizes, some = np.random.default_rng(seeds[0]).integers(50, 151, count), count // _LOOPED_ONE_IN
    ragged = [data.three_spikes(size, count * seeds[0] + k) for k, size in enumerate(sizes)]
    equal, rows = [data.three_spikes(100, count * seeds[0] + k) for k in range(count)], []
    ways = {
        "minimize_many, 50 to 150 rows": (_together, ragged),
        f"Loop over minimize, timed on {some} of those": (_looped, ragged[:some]),
        "jax.jit(jax.vmap(...)) of GaussianMixture, 100 rows": (_vmapped, equal),
    }
    for name, (way, sets) in ways.items():
        floor, first, again, (values, converged) = in_a_fresh_process(_twice, way, sets)
        rest = again * (count / len(sets) - 1)
        times = [first + rest, (first + rest) / floor, again + rest]
        solved = f"{converged.sum():.0f} of {len(sets)}"
        rows.append([name, *times, solved, f"{values[:some].mean():.7f}"])
    header = ["Way", "First call, s", "Floors", "Again, s", "Converged", f"Mean J of {some}"]
    note = "The loop's times are for all the sets: those that it skips count at its second pace."
    return f"{table(header, rows)}\n\n{note}"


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
