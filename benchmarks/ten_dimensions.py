"""The paper's second experiment, a normal mixing law in 10 dimensions."""

import argparse

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fwprob as fw

from . import data
from .deconvolution import ALGORITHM_1
from .report import Report, save, table


def _band(ax: Axes, x: np.ndarray, errors: np.ndarray, label: str) -> None:
    mean, spread = errors.mean(axis=0), errors.std(axis=0)
    (line,) = ax.loglog(x, mean, ".-" if len(x) < 30 else "-", label=label)
    ax.fill_between(
        x, np.maximum(mean - spread, mean / 10), mean + spread, color=line.get_color(), alpha=0.25
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.ten_dimensions", description=__doc__
    )
    parser.add_argument("--steps", type=int, default=4000, help="of Algorithm 1")
    parser.add_argument("--trials", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    y, report = data.ten_dimensions(), Report("ten_dimensions")
    model = fw.objectives.GaussianMixture(y)

    def solve(solver: fw.FullyCorrective, trial: int) -> fw.Solution:
        # Algorithm 1 starts at a few observations and the default at all, randomly weighted.
        rng, size = np.random.default_rng(trial), 60 if solver is ALGORITHM_1 else len(y)
        start = fw.Measure(rng.permutation(y)[:size], rng.uniform(0.5, 1.5, size))
        limits = {"tol": 1e-5, "max_steps": options.steps, "key": jax.random.key(trial)}
        return fw.minimize(model, model.domain(), solver, init=start, **limits)

    solvers = {"Algorithm 1": ALGORITHM_1, "Default": fw.FullyCorrective()}
    runs = {
        name: [solve(s, trial) for trial in range(options.trials)] for name, s in solvers.items()
    }
    best = min(float(sol.value) for sols in runs.values() for sol in sols)
    figure, rows = Figure(figsize=(11, 3.6), layout="constrained"), []
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    for name, sols in runs.items():
        steps = np.arange(1, max(int(sol.steps) for sol in sols) + 1)
        errors = [np.maximum(sol.history.value - best, 1e-9) for sol in sols]
        _band(
            by_step, steps, np.array([np.interp(steps, steps[: len(e)], e) for e in errors]), name
        )
        # The first trial's times include compilation.
        clocks = [(sol.history.seconds, e) for sol, e in zip(sols, errors, strict=True)][-9:]
        times = np.geomspace(max(t[0] for t, _ in clocks), max(t[-1] for t, _ in clocks), 100)
        _band(
            by_time,
            times,
            np.array([e[np.searchsorted(t, times * (1 + 1e-9)) - 1] for t, e in clocks]),
            name,
        )
        values, gaps, atoms = np.array([[s.value, s.gap, len(s.measure.weights)] for s in sols]).T
        seconds = np.median([t[-1] for t, _ in clocks]), sols[0].history.seconds[-1]
        rows.append(
            [
                name,
                steps[-1],
                f"{values.mean():.8f}",
                values.std(),
                gaps.max(),
                round(atoms.mean()),
                *seconds,
            ]
        )
    by_step.set(xlabel="step", ylabel="J − best J (mean ± standard deviation)")
    by_time.set(xlabel="seconds, once compiled")
    by_step.legend()
    save(figure, "ten_dimensions")
    header = [
        "Solver",
        "Most steps",
        "Mean J",
        "Deviation",
        "Largest gap",
        "Atoms",
        "Median seconds",
        "First trial",
    ]
    report.add(f"{options.trials} trials", table(header, rows))


if __name__ == "__main__":
    main()
