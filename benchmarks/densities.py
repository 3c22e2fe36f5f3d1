"""Densities against CVXPY on a grid, and subsampling as the points grow."""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from . import data
from .races import quadratic
from .report import table
from .runs import peak_megabytes, timed

_SEED = 7000
_TICKS = {1: 25 * 2 ** np.arange(12), 2: np.round(12 * 2 ** np.arange(0, 6, 0.5)).astype(int)}
_PATIENCE, _SECONDS = 20, (3, 12)
"""A grid is refined until it is accurate enough, or takes the first times as long as we do,
within those bounds."""


class Race(NamedTuple):
    objective: Any
    domain: Any
    density: fw.Density
    in_cvxpy: Callable[[Any, np.ndarray, Any], Any]
    """J, from the module, a grid and a variable for its weights."""

    def solve(self, **options: Any) -> fw.Solution:
        return fw.minimize(
            self.objective, self.domain, density=self.density, progress=False, **options
        )

    def on_grid(
        self, cvxpy: Any, grid: np.ndarray, total: float, **solver: Any
    ) -> tuple[float, float]:
        """The value and the seconds, with weights that sum to `total` as the variable."""
        began, n, density = time.perf_counter(), len(grid), self.density
        scaled = cvxpy.Variable(n, nonneg=True)
        p, value = scaled * (n / total), self.in_cvxpy(cvxpy, grid, scaled / total)
        if density.entropy:
            value -= density.entropy * cvxpy.sum(cvxpy.entr(p)) / n
        if density.l2:
            value += density.l2 * cvxpy.sum_squares(p) / n
        held = [cvxpy.sum(scaled) == total] + (
            [scaled <= density.max * total / n] if density.max else []
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                found = cvxpy.Problem(cvxpy.Minimize(value), held).solve(**solver)
        except cvxpy.SolverError:
            found = np.inf
        return found, time.perf_counter() - began

    def attempts(self, cvxpy: Any, grid: np.ndarray) -> Iterator[tuple[float, float]]:
        """Clarabel fails under some scalings of the variable, and SCS is tried if under all."""
        has_answer, n = False, len(grid)
        for total in dict.fromkeys([n, 1, n / (self.density.max or 1)]):
            yield (attempt := self.on_grid(cvxpy, grid, total, solver="CLARABEL"))
            has_answer |= np.isfinite(attempt[0])
        if not has_answer:
            yield self.on_grid(
                cvxpy, grid, total, solver="SCS", eps=1e-7, time_limit_secs=_SECONDS[1]
            )

    def best_attempt(
        self, cvxpy: Any, value: float, tol: float, limit: float
    ) -> tuple[float, float, int]:
        """The error, seconds and grid size of the first within `tol`, or else of the nearest."""
        found = []
        for grid in self.grids():
            for theirs, seconds in self.attempts(cvxpy, grid):
                found.append((abs(theirs - value), seconds, len(grid)))
                if found[-1][0] <= tol or seconds > limit:
                    return min(found)
        return min(found)

    def grids(self) -> list[np.ndarray]:
        if isinstance(self.domain, fw.Points):
            return [np.asarray(self.domain.points)]
        lower, upper, d = (
            np.asarray(self.domain.lower),
            np.asarray(self.domain.upper),
            self.domain.dim,
        )
        return [
            lower + (upper - lower) * (np.indices([k] * d).reshape(d, -1).T + 0.5) / k
            for k in _TICKS[d]
        ]


def _d_criterion(regressors: Callable[..., Any]) -> Callable[..., Any]:
    def in_cvxpy(cvxpy: Any, grid: np.ndarray, weights: Any) -> Any:
        f = np.asarray(jax.vmap(regressors)(grid))
        products, p = (f[:, :, None] * f[:, None]).reshape(len(f), -1), f.shape[1]
        return -cvxpy.log_det(cvxpy.reshape(weights @ products, (p, p), order="C"))

    return in_cvxpy


def _with_intercept(x: Any) -> Any:
    return jnp.append(1, x)


def _crowd(atoms: Any, weights: Any) -> Any:
    squares = sum((atoms[:, k, None] - atoms[:, k]) ** 2 for k in range(2))
    return weights @ (atoms**2).sum(axis=1) / 2 + weights @ jnp.exp(-squares / 2) @ weights


def _crowd_in_cvxpy(cvxpy: Any, grid: np.ndarray, weights: Any) -> Any:
    kernel = np.exp(-((grid[:, None] - grid) ** 2).sum(axis=2) / 2)
    return (grid**2).sum(axis=1) @ weights / 2 + cvxpy.quad_form(weights, cvxpy.psd_wrap(kernel))


def _races() -> dict[str, Race]:
    y, interval = data.three_spikes(1500, _SEED), fw.Box(-5, 15)
    model, points = GaussianMixture(y), np.random.default_rng(_SEED).standard_normal((20_000, 10))

    def likelihood(cvxpy: Any, grid: np.ndarray, weights: Any) -> Any:
        kernel = np.exp(-((y[:, None] - grid[:, 0]) ** 2) / 2) / (2 * np.pi) ** 0.5
        return -cvxpy.sum(cvxpy.log(np.where(kernel > 1e-12, kernel, 0) @ weights)) / len(y)

    def linear(f: Callable[[Any], Any], domain: Any, density: fw.Density) -> Race:
        return Race(lambda x, w: w @ f(x[:, 0]), domain, density, lambda _, x, w: f(x[:, 0]) @ w)

    def design(regressors: Callable[..., Any], domain: Any, cap: float) -> Race:
        return Race(OptimalDesign(regressors), domain, fw.Density(cap), _d_criterion(regressors))

    return {
        "∫x²/2, `entropy=1`": linear(lambda x: x**2 / 2, fw.Box(-5, 5), fw.Density(entropy=1)),
        "∫x, `l2=1/8`": linear(lambda x: x, fw.Box(0, 1), fw.Density(l2=1 / 8)),
        "D-optimal line, `max=3.3`": design(_with_intercept, fw.Box(-1, 1), 3.3),
        "Deconvolution, `entropy=0.01`": Race(
            model, interval, fw.Density(entropy=0.01), likelihood
        ),
        "Deconvolution, `l2=0.001`": Race(model, interval, fw.Density(l2=0.001), likelihood),
        "Deconvolution, `max=5`": Race(model, interval, fw.Density(5), likelihood),
        "Mean field in the plane, `entropy=0.1`": Race(
            _crowd, fw.Box([-4, -4], 4), fw.Density(entropy=0.1), _crowd_in_cvxpy
        ),
        "D-optimal quadratic in the plane, `max=4`": design(quadratic, fw.Box([-1, -1], 1), 4),
        "1% of 20,000 points in 10 dimensions": design(_with_intercept, fw.Points(points), 100),
    }


def densities() -> str:
    """Against CVXPY, on the coarsest even grid that comes within our tolerance."""
    try:
        import cvxpy
    except ImportError:
        return "Skipped: this needs CVXPY (pip install cvxpy)."
    rows = []
    for name, race in _races().items():
        first, sol = timed(race.solve), race.solve()
        ours, best = timed(race.solve, 3), race.solve(tol=sol.tol / 10)
        assert sol.converged, name
        limit = np.clip(_PATIENCE * ours, *_SECONDS)
        error, theirs, size = race.best_attempt(cvxpy, best.value, sol.tol, limit)
        errors = (f"{x:.0e}" for x in (sol.tol, abs(sol.value - best.value), error))
        ratio = f"{'over ' * bool(error > sol.tol)}{theirs / ours:.2g}×"
        rows.append([name, ours, first, theirs, size, *errors, ratio])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = "Problem", "fwprob, s", "First call", "CVXPY, s", "Its grid", "tol", "Our error"
    return table([*header, "Its error", "Ratio"], rows)


def _subsample(size: int) -> list[Any]:
    points = np.random.default_rng(_SEED).standard_normal((size, 10))

    def solve() -> tuple[float, bool, int]:
        began, model = time.perf_counter(), OptimalDesign(_with_intercept)
        sol = fw.minimize(model, fw.Points(points), density=fw.Density(max=100), progress=False)
        return time.perf_counter() - began, sol.converged, len(sol.measure.weights)

    (first, _, _), (seconds, converged, used) = solve(), solve()
    assert converged
    return [f"{size:,}", seconds, first, 1e6 * seconds / size, peak_megabytes(), f"{used:,}"]


def subsampling() -> str:
    """The D-optimal 1% of normal points in ten dimensions, each size in a fresh process."""
    command = [sys.executable, "-m", "benchmarks.densities"]
    sizes = 125_000 * 2 ** np.arange(4)
    rows = [json.loads(subprocess.check_output([*command, str(size)])) for size in sizes]
    header = "Points", "Seconds", "First call", "µs for each point", "Peak memory, MB"
    return table([*header, "Points with weight"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_subsample(int(sys.argv[1]))))
