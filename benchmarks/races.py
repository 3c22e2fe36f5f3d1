"""The error of fwprob and of other solvers against time, on one data set each."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import fwprob as fw

from . import data, scoring
from .peers import grids, particles
from .peers.mixsqp import mixsqp
from .peers.rex import rex
from .report import save, table
from .runs import MissingPeer, Run, run_fwprob, run_peer

_Score = Callable[[np.ndarray, np.ndarray], float]


def _race(
    name: str,
    ours: Run,
    peers: Sequence[Callable[[], Run]],
    value: _Score,
    gap: _Score | None = None,
    within: float | None = None,
) -> str:
    """Ratios are of whole runs, or of the times to come `within` this of the best value seen."""
    runs, notes = [ours], ""
    for peer in peers:
        try:
            runs.append(peer())
        except MissingPeer as missing:
            notes += f"\n\nNot installed: {missing}."
    values = [np.array([value(*answer[1:]) for answer in run.answers]) for run in runs]
    best, figure, rows = min(map(min, values)), Figure(figsize=(6, 3.6), layout="constrained"), []
    ax, finishes = figure.subplots(), []
    for run, errors in zip(runs, (v - best for v in values), strict=True):
        times = np.array([answer[0] for answer in run.answers])
        style = {"marker": "."} if len(times) > 1 else {"marker": "D", "zorder": 3}
        ax.loglog(times, np.maximum(errors, 1e-11), label=run.name, **style)
        reached = times[errors <= within] if within else times[-1:]
        finishes.append(reached[0] if len(reached) else times[-1])
        over = "" if len(reached) else "> "
        rows.append(
            [
                run.name,
                f"{over}{finishes[-1]:.3g}",
                f"{over}{finishes[-1] / finishes[0]:.1f}×",
                run.seconds,
                run.first_call or "",
                f"{errors[-1]:.1e}",
                f"{gap(*run.answers[-1][1:]):.1e}" if gap else "",
            ]
        )
    ax.set(title=name, xlabel="seconds, without compilation", ylabel="J − best J (at least 1e-11)")
    ax.legend()
    save(figure, name)
    finish = f"Seconds to best J + {within:.2g}" if within else "Seconds"
    header = ["Solver", finish, "Ratio", "Whole run", "First call", "J − best J", "Gap"]
    return f"{table(header, rows)}\n\nBest J: {best:.10f}.{notes}"


def _scores(y: np.ndarray) -> tuple[_Score, _Score]:
    return functools.partial(scoring.mixture_value, y), functools.partial(scoring.mixture_gap, y)


def _gaussian(y: np.ndarray) -> tuple[fw.objectives.GaussianMixture, fw.Box]:
    model = fw.objectives.GaussianMixture(y)
    return model, model.domain()


def nll(atoms: jax.Array, weights: jax.Array, y: jax.Array) -> jax.Array:
    kernel = jax.scipy.stats.norm.pdf(y[:, None], atoms[:, 0])
    return -jnp.mean(jnp.log(kernel @ weights))


def _small() -> str:
    """d = 1, N = 1,500, as a plain function, to a gap of 1e-6."""
    y = data.three_spikes(1500)
    start = np.linspace(y.min(), y.max(), 50)[:, None]
    peers = [
        lambda: mixsqp(y, 1.0, 300, 9),
        lambda: run_peer("CVXPY, 300 points", grids.conic(y, 300), np.inf),
        lambda: run_peer("EM, 50 atoms", particles.em(y[:, None], start), 2),
        lambda: run_peer("WFR, 50 atoms", particles.wasserstein_fisher_rao(y[:, None], start), 2),
    ]
    ours = run_fwprob(lambda: (nll, fw.Box(-5.0, 15.0)), 9, args=(y,), tol=1e-6)
    return _race("small", ours, peers, *_scores(y))


def _ten() -> str:
    """`GaussianMixture`, d = 10, N = 1,500, to a gap of 1e-5. The peers start at the data."""
    y = data.ten_dimensions()
    peers = [
        lambda: run_peer("EM", particles.em(y, y), 25),
        lambda: run_peer("WFR", particles.wasserstein_fisher_rao(y, y), 15),
    ]
    ours = run_fwprob(lambda: _gaussian(y), 1, tol=1e-5)
    return _race("ten", ours, peers, *_scores(y), within=1e-6)


def _plane() -> str:
    """`GaussianMixture`, d = 2, N = 100,000, to a gap of 1e-6. The peer stops at 12× our time."""
    y = data.ring(100_000)
    ours = run_fwprob(lambda: _gaussian(y), 1, tol=1e-6)
    peer = run_peer(
        "Accelerated EM, 100 × 100 points", grids.accelerated_em(y, 100), 12 * ours.seconds
    )
    thinned = peer._replace(answers=peer.answers[::-8][::-1])  # Scoring 10,000 atoms is slow.
    return _race("plane", ours, [lambda: thinned], *_scores(y))


def quadratic(x: jax.Array) -> jax.Array:
    first, second = np.triu_indices(len(x))
    return jnp.concatenate([jnp.ones(1), x, x[first] * x[second]])


def _design() -> str:
    """The D-optimal full quadratic model in five factors, to a certified efficiency of 0.999999."""
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 11), repeat=5)))
    domain = fw.Box(-np.ones(5), np.ones(5))
    ours = run_fwprob(lambda: (fw.objectives.OptimalDesign(quadratic), domain), 7, tol=21e-6)
    peers = [lambda: run_peer("REX, 11⁵ points", rex(grid, scoring.quadratic_rows, 0.999999), 60)]
    return _race("design", ours, peers, scoring.design_value)


def curves() -> str:
    """Races on single data sets, each with a picture."""
    return "\n\n".join(f"{race.__doc__}\n\n{race()}" for race in (_small, _ten, _plane, _design))
