"""Timing solvers, and keeping their answers to be scored afterwards."""

import concurrent.futures
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import fwprob as fw

T = TypeVar("T")


class MissingPeer(Exception):
    """A peer is not installed. The message says how to install it."""


class Run(NamedTuple):
    name: str
    answers: list[tuple[float, np.ndarray, np.ndarray]]
    """Seconds, atoms and weights."""
    first_call: float | None = None
    """The time with compilation, for a solver that compiles."""

    @property
    def seconds(self) -> float:
        return self.answers[-1][0]


def timed(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median of the times."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def peak_megabytes() -> int:
    # On Linux a child inherits its parent's peak in `ru_maxrss`, but not in VmHWM.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20


def _start_process() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.numpy.zeros(()).block_until_ready()  # Starts the backend, which is no part of any time.


def in_a_fresh_process(function: Callable[..., T], *args: Any) -> T:
    """In float64, and with no persistent cache."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, _start_process) as pool:
        return pool.submit(function, *args).result()


def run_peer(name: str, iterates: Iterator[tuple[np.ndarray, np.ndarray]], limit: float) -> Run:
    """Keeps answers at times about 10% apart, and the last."""
    began, answers = time.perf_counter(), []
    for atoms, weights in iterates:
        seconds = time.perf_counter() - began
        if len(answers) > 1 and answers[-1][0] < 1.1 * answers[-2][0]:
            answers.pop()
        answers.append((seconds, atoms.copy(), weights.copy()))
        if seconds > limit:
            break
    return Run(name, answers)


def run_fwprob(state: Callable[[], tuple[Any, Any]], repeats: int, **options: Any) -> Run:
    """The median run. `state` builds the objective and the domain, which is part of the time."""

    def once() -> Run:
        began, answers = time.perf_counter(), []

        def keep(sol: fw.Solution) -> None:
            atoms, weights = jax.device_get((sol.measure.atoms, sol.measure.weights))
            answers.append((time.perf_counter() - began, atoms, weights))

        sol = fw.minimize(*state(), callback=keep, progress=False, **options)
        keep(sol)
        return Run("fwprob" if sol.converged else "fwprob (not converged)", answers)

    jax.clear_caches()
    first = once().seconds
    runs = sorted((once() for _ in range(repeats)), key=lambda run: run.seconds)
    return runs[repeats // 2]._replace(first_call=first)
