"""Timing solvers, and keeping their answers to be scored afterwards."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import fwprob as fw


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
