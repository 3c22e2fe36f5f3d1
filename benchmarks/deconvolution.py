"""The paper's first experiment, on three spikes: `python -m benchmarks.deconvolution`."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import fwprob as fw

from . import data, scoring
from .peers import particles
from .report import Report, save, table

ALGORITHM_1 = fw.FullyCorrective(slide=False, max_insert=1, prune=False)
TRUTH = np.array([[-1.0], [1.0], [10.0]])


def _three_atoms(y: np.ndarray) -> str:
    """A run is trapped if it ends 0.001 or more above the same method started at the truth."""

    def end(iterates: Iterator[tuple[np.ndarray, np.ndarray]]) -> float:
        return scoring.mixture_value(y, *next(itertools.islice(iterates, 999, None)))

    methods = {
        "EM": lambda start: particles.em(y[:, None], start),
        "Gradient descent, equal weights": lambda start: particles.wasserstein_fisher_rao(
            y[:, None], start, reweigh=False
        ),
    }
    starts, rows = np.random.default_rng(1).choice(y, (100, 3, 1)), []
    for name, method in methods.items():
        excess = np.array([end(method(start)) for start in starts]) - end(method(TRUTH))
        rows.append([name, f"{np.sum(excess > 1e-3)} of 100", excess.max()])
    return table(["Three atoms, from random observations", "Trapped", "Worst excess in J"], rows)


def _draw_influence(model: fw.objectives.GaussianMixture, domain: fw.Box) -> None:
    """The picture of h in the manual."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    measures = {
        "A guess: mass is wanted where h < 0": fw.Measure([0, 10], [2, 1]),
        "The optimum: h ≥ 0, and h = 0 at the atoms": fw.minimize(model, domain).measure,
    }
    for ax, (title, measure) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        fw.plot.influence(model, measure, domain, ax=ax).set_title(title)
    save(figure, "influence")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    y, report, rows = data.three_spikes(1500), Report("deconvolution"), []
    model, domain = fw.objectives.GaussianMixture(y), fw.Box(-5, 15)
    figure, grid = Figure(figsize=(11, 3.4), layout="constrained"), np.linspace(-5, 15, 600)
    left, right = figure.subplots(1, 2)
    left.fill_between(grid, scipy.stats.norm.pdf(grid, TRUTH).mean(0), color="0.85", label="truth")
    for name, solver in {"Algorithm 1": ALGORITHM_1, "Default": fw.FullyCorrective()}.items():
        trials = []
        for trial in range(20):
            start = fw.Measure(np.random.default_rng(trial).choice(y, 3), np.ones(3))
            key = jax.random.key(trial)
            sol = fw.minimize(model, domain, solver, init=start, key=key, max_steps=200)
            answer = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
            trials.append(
                [
                    sol.converged,
                    sol.steps,
                    scoring.mixture_value(y, *answer),
                    scoring.mixture_gap(y, *answer),
                ]
            )
            if solver is ALGORITHM_1:
                left.plot(
                    grid, model.density(sol.measure, grid), "C0", label=None if trial else "20 fits"
                )
                if trial == 0:
                    fw.plot.influence(model, sol, domain, ax=right).set_title("Influence function")
        done, steps, values, gaps = np.array(trials).T
        steps_range = f"{steps.min():.0f} to {steps.max():.0f}"
        rows.append(
            [
                name,
                f"{done.sum():.0f} of 20",
                steps_range,
                f"{values.mean():.9f}",
                np.ptp(values),
                gaps.max(),
            ]
        )
    left.set(title="Fitted density, Algorithm 1", xlabel="y")
    left.legend()
    save(figure, "deconvolution")
    _draw_influence(model, domain)
    report.add(
        "fwprob",
        table(["Solver", "Converged", "Steps", "Mean J", "Range of J", "Largest gap"], rows),
    )
    report.add("Local methods", _three_atoms(y))


if __name__ == "__main__":
    main()
