"""The paper's second experiment, a normal mixing law in 10 dimensions."""

import argparse
import concurrent.futures
import multiprocessing
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fwprob as fw

from . import data, scoring
from .deconvolution import ALGORITHM_1
from .report import Report, save, table

SOLVERS = {"Algorithm 1": ALGORITHM_1, "Default": fw.FullyCorrective()}


class Trial(NamedTuple):
    values: np.ndarray
    seconds: np.ndarray
    """These two have one entry for each step."""
    converged: bool
    gap: float
    scored_value: float
    scored_gap: float
    atoms: int
    compiled: bool
    """Whether this was its process's first run of the solver."""


_solvers_run: set[str] = set()


def _take_a_core(cores: Any) -> None:
    """Small steps gain little from a second core, so each trial keeps to one."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    jax.config.update("jax_enable_x64", True)


def _run(name: str, trial: int, steps: int) -> Trial:
    y, rng = data.ten_dimensions(), np.random.default_rng(trial)
    model, compiled = fw.objectives.GaussianMixture(y), name not in _solvers_run
    _solvers_run.add(name)
    # Algorithm 1 starts at a few observations and the default at all, randomly weighted.
    size = 60 if SOLVERS[name] is ALGORITHM_1 else len(y)
    start = fw.Measure(rng.permutation(y)[:size], rng.uniform(0.5, 1.5, size))
    options = {"tol": 1e-5, "max_steps": steps, "key": jax.random.key(trial), "progress": False}
    sol = fw.minimize(model, model.domain(), SOLVERS[name], init=start, **options)
    history, answer = sol.history, jax.device_get((sol.measure.atoms, sol.measure.weights))
    scores = scoring.mixture_value(y, *answer), scoring.mixture_gap(y, *answer)
    print(
        f"{name}, trial {trial}: {sol.steps} steps, {history.seconds[-1]:.0f} s, "
        f"J {scores[0]:.8f}, gap {sol.gap:.1e}, scored {scores[1]:.1e}",
        flush=True,
    )
    found = history.value, history.seconds, sol.converged, float(sol.gap)
    return Trial(*found, *scores, len(answer[1]), compiled)


def _timed(trials: list[Trial]) -> list[Trial]:
    return [trial for trial in trials if not trial.compiled] or trials


def _band(ax: Axes, x: np.ndarray, errors: np.ndarray, label: str) -> None:
    mean, spread = errors.mean(axis=0), errors.std(axis=0)
    (line,) = ax.loglog(x, mean, ".-" if len(x) < 30 else "-", label=label)
    lower = np.maximum(mean - spread, errors.min(axis=0))
    ax.fill_between(x, lower, mean + spread, color=line.get_color(), alpha=0.25)


def _draw(runs: dict[str, list[Trial]]) -> Figure:
    floor = min(trial.values.min() for trials in runs.values() for trial in trials) - 1e-9
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    for name, trials in runs.items():
        steps = np.arange(1, max(len(trial.values) for trial in trials) + 1)
        values = [t.values[np.minimum(steps, len(t.values)) - 1] for t in trials]
        _band(by_step, steps, np.array(values) - floor, name)
        first, last = (max(t.seconds[i] for t in _timed(trials)) for i in (0, -1))
        times = np.geomspace(first, last, 200)
        values = [t.values[np.searchsorted(t.seconds, times + 1e-9) - 1] for t in _timed(trials)]
        _band(by_time, times, np.array(values) - floor, name)
    by_step.set(xlabel="step", ylabel="J − best J (mean ± standard deviation)")
    by_time.set(xlabel="seconds on one core, once compiled")
    by_step.legend()
    return figure


def _summary(trials: list[Trial]) -> dict[str, Any]:
    steps, values = [len(t.values) for t in trials], np.array([t.scored_value for t in trials])
    return {
        "Converged": f"{sum(t.converged for t in trials)} of {len(trials)}",
        "Steps": f"{min(steps)} to {max(steps)}",
        "Mean J": f"{values.mean():.8f}",
        "Deviation": values.std(),
        "Largest gap": max(t.gap for t in trials),
        "Largest scored gap": max(t.scored_gap for t in trials),
        "Atoms": round(np.mean([t.atoms for t in trials])),
        "Median seconds": np.median([t.seconds[-1] for t in _timed(trials)]),
        "First trial": trials[0].seconds[-1],
    }


def main() -> None:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.ten_dimensions", description=__doc__
    )
    parser.add_argument("--steps", type=int, default=4000, help="the most in a trial")
    parser.add_argument("--trials", type=int, default=10)
    options, report = parser.parse_args(), Report("ten_dimensions")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    free = context.SimpleQueue()
    for core in cores:
        free.put(core)
    # Processes cannot share an accelerator's memory.
    workers = min(len(cores), 4) if jax.default_backend() == "cpu" else 1
    with concurrent.futures.ProcessPoolExecutor(workers, context, _take_a_core, (free,)) as pool:
        jobs = {
            name: [pool.submit(_run, name, trial, options.steps) for trial in range(options.trials)]
            for name in SOLVERS
        }
    runs = {name: [job.result() for job in trials] for name, trials in jobs.items()}
    summaries = [{"Solver": name} | _summary(trials) for name, trials in runs.items()]
    rows = [list(summary.values()) for summary in summaries]
    report.add(f"{options.trials} trials", table(list(summaries[0]), rows))
    save(_draw(runs), "ten_dimensions")


if __name__ == "__main__":
    main()
