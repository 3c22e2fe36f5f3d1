"""Each stochastic theorem beside its measurement: `python -m benchmarks.stochastic`."""

import argparse
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fwprob as fw

from . import sampled_problems as problems
from .report import Report, save, table
from .runs import peak_megabytes
from .sampled_problems import DIAMETER, MEAN, growing, intervals, paths

SQUARES = fw.FrankWolfe(samples=lambda k: (k + 2) ** 2)


def slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def rate(ax: Axes) -> str:
    rows, k = [], np.arange(1, 101)
    for name, runs in [("histogram", 5), ("calibration", 20)]:
        known = getattr(problems, name)()
        errors = paths(known, growing(known, max_atoms=128), 100, runs)[:, 1:]
        bound, mean = 4 * known.smoothness * DIAMETER**2 / (k + 2), errors.mean(axis=0)
        scaled = errors * k**0.5
        shrinkage = (scaled[:, 75:].max(axis=1) / scaled[:, 5:25].max(axis=1)).max()
        rows.append([name, runs, (mean / bound).max(), slope(k[9:], mean[9:]), shrinkage])
        (line,) = ax.loglog(k, mean, label=name)
        ax.loglog(k, bound, "--", color=line.get_color())
    ax.set(title="Growing samples (bounds dashed)", xlabel="step", ylabel="mean J − J*")
    header = [
        "Problem",
        "Runs",
        "Largest mean error / bound",
        "Slope",
        "√k · error, late / early, worst run",
    ]
    return table(header, rows)


def convergence(ax: Axes) -> str:
    distances = paths(problems.nearest_point(), SQUARES, 100, 5, lambda x, w: w @ abs(x - MEAN))
    ax.loglog(np.arange(1, 101), distances[:, 1:].T, label=[f"key {i}" for i in range(5)])
    ax.set(title="The measure converges", xlabel="step", ylabel="Wasserstein distance to μ*")
    return table(
        ["Step", "Largest distance, 5 runs"], [[k, distances[:, k].max()] for k in (1, 10, 100)]
    )


def fixed_step(ax: Axes) -> str:
    known, rows, k = problems.calibration(), [], np.arange(1, 151)
    for eta in (0.2, 0.05):
        solver = fw.FrankWolfe.fixed_step(eta, smoothness=known.smoothness, noise=known.noise)
        mean = paths(known, solver, 150, 10).mean(axis=0)[1:]
        plateau, decay = known.smoothness * DIAMETER**2 * eta, (1 - eta) ** (k - 1)
        bound = decay * mean[0] + (1 - decay) * plateau
        rows.append([eta, solver.samples, (mean / bound)[1:].max(), mean[75:].mean(), plateau])
        (line,) = ax.semilogy(k, mean, label=f"η = {eta}")
        ax.semilogy(k, bound, "--", color=line.get_color())
    ax.set(title="Fixed step (bounds dashed)", xlabel="step", ylabel="mean J − J*")
    return table(["η", "Draws a step", "Largest mean error / bound", "Plateau", "L R² η"], rows)


def nonconvex(ax: Axes) -> str:
    known, sizes = problems.concave(), np.array([16, 64, 256, 1024])
    excess = (1 - MEAN) ** 2 - (0.5 - MEAN) ** 2
    gaps = []
    for T in sizes:
        solver = fw.FrankWolfe.nonconvex(T, smoothness=known.smoothness, excess=excess)
        gaps.append(paths(known, solver, T - 1, 5).mean())  # The mean over the random iterate.
    bounds = DIAMETER / sizes**0.5 * (known.noise + (2 * known.smoothness * excess) ** 0.5)
    ax.loglog(sizes, gaps, "o-", label="measured")
    ax.loglog(sizes, bounds, "--", label="bound")
    ax.set(title="Non-convex", xlabel="T", ylabel="mean gap")
    rows = list(zip(sizes, gaps, bounds, strict=True))
    return (
        table(["T", "Mean gap", "Bound"], rows) + f"\n\nSlope {slope(sizes, np.array(gaps)):.2f}."
    )


def normal_limit(ax: Axes) -> str:
    known, scores = problems.calibration(), []
    problem = fw.Problem(known.objective, known.domain)
    for run in range(200):
        state = SQUARES.init(problem, key=jax.random.key(run))
        for _ in range(50):
            state = SQUARES.step(problem, state)
        scores.append(52 * (float(state.value) - known.optimum) / known.deviation)
    grid = np.linspace(-4, 4, 200)
    ax.hist(scores, 20, density=True, label="200 runs of 50 steps")
    ax.plot(grid, scipy.stats.norm.pdf(grid), label="limit")
    ax.set(title="The normal limit", xlabel="√m (Jₘ(μₖ) − J*) / σ")
    row = [np.mean(scores), np.std(scores), scipy.stats.kstest(scores, "norm").pvalue]
    return table(["Mean", "Standard deviation", "Kolmogorov-Smirnov p"], [row])


def coverage() -> str:
    rows = []
    for name in ("calibration", "deconvolution"):
        covered, widths = intervals(getattr(problems, name)(), 1000, 6000)
        rows.append([name, f"{covered:.1%}", widths.mean(), np.quantile(widths, 0.95)])
    return table(["Problem", "Coverage, 1,000 runs", "Mean width ratio", "95th percentile"], rows)


def economy() -> str:
    rows, draws = [], int(np.sum(np.arange(2, 202) ** 2))
    for name, runs in [("calibration", 10), ("nearest_point", 5), ("deconvolution", 5)]:
        known = getattr(problems, name)()
        plain, ours = paths(known, SQUARES, 200, runs)[:, -1].mean(), []
        for run in range(runs):
            key = jax.random.key(run)
            sol = fw.minimize(known.objective, known.domain, key=key, max_samples=draws // 10)
            error = known.error(
                np.asarray(sol.measure.atoms)[:, 0], np.asarray(sol.measure.weights)
            )
            ours.append([error, sol.history.num_samples[-1] / draws])
        rows.append([name, runs, plain, *np.mean(ours, axis=0)])
    return table(["Problem", "Runs", "Error, 200 steps", "Error, default", "Share of draws"], rows)


def one_step(size: int) -> int:
    """The process's peak memory, in MB, after one step with this many draws."""
    problem = fw.Problem(problems.calibration().objective, fw.Points([0, 1]))
    solver = fw.FrankWolfe(samples=lambda k: jnp.where(k == 0, 1, size), max_atoms=4)
    jax.block_until_ready(solver.step(problem, solver.init(problem)))
    return peak_megabytes()


def memory() -> str:
    command = [sys.executable, "-m", "benchmarks.stochastic", "--one-step"]
    rows = [[f"{n:.0e}", int(subprocess.check_output([*command, str(n)]))] for n in (10**6, 10**8)]
    return table(["Draws in one step", "Peak memory, MB"], rows)


def theorems() -> str:
    figure, parts = Figure(figsize=(13, 7), layout="constrained"), []
    for i, experiment in enumerate([rate, convergence, fixed_step, nonconvex, normal_limit]):
        ax = figure.add_subplot(2, 3, i + 1)
        parts.append(f"### {experiment.__name__}\n\n{experiment(ax)}")
        ax.legend()
    save(figure, "stochastic")
    return "\n\n".join(parts)


def main() -> None:
    experiments = {f.__name__: f for f in (memory, theorems, coverage, economy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=experiments, default=list(experiments))
    parser.add_argument("--one-step", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one_step:
        print(one_step(options.one_step))
        return
    report = Report("stochastic")
    for name in options.only:
        report.add(name, experiments[name]())


if __name__ == "__main__":
    main()
