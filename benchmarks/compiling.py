"""What compilation costs. Each case runs in a fresh process, with no persistent cache."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from . import data
from .races import nll, quadratic
from .report import table
from .runs import in_a_fresh_process, peak_megabytes, timed

Y, LINE = data.three_spikes(1500), (-5.0, 15.0)


def _solved(objective: Any, domain: Any, **options: Any) -> None:
    if not fw.minimize(objective, domain, **options).converged:
        raise RuntimeError("A solve did not converge, so its time means nothing.")


def _mixture(y: np.ndarray) -> None:
    model = GaussianMixture(y)
    _solved(model, model.domain())


def _design(factors: int) -> None:
    _solved(OptimalDesign(quadratic), fw.Box(-np.ones(factors), 1))


def traceable_solve(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """J, and whether it converged."""
    solver = fw.FullyCorrective(max_atoms=16)
    sol = fw.minimize(GaussianMixture(y), fw.Box(-6, 15), solver, tol=1e-6, max_steps=30)
    return sol.value, sol.converged


def _under_jit() -> None:
    if not jax.jit(traceable_solve)(data.three_spikes(100))[1]:
        raise RuntimeError("The jitted solve did not converge, so its time means nothing.")


def _fresh_lambda() -> None:
    _solved(lambda atoms, weights: nll(atoms, weights, Y), fw.Box(*LINE))


def _twelve() -> None:
    for seed, size in enumerate(np.linspace(40, 400, 12).astype(int)):
        _mixture(data.three_spikes(size, seed))


_WORK: dict[str, Callable[[], None]] = {
    "A plain mixture likelihood": lambda: _solved(nll, fw.Box(*LINE), args=(Y,)),
    "GaussianMixture": lambda: _mixture(Y),
    **{f"D-optimal quadratic, {k} factors": lambda k=k: _design(k) for k in (2, 5, 7)},
    "A whole solve of 100 rows under jax.jit": _under_jit,
    "The same code again, as a fresh lambda": _fresh_lambda,
    "Twelve data sets of 40 to 400 rows": _twelve,
}


def floor_seconds() -> float:
    """The first call of the jitted value and gradient of the README's objective."""
    first_call = jax.jit(jax.value_and_grad(lambda *args: nll(*args)))
    return timed(lambda: first_call(Y[:16, None], np.ones(16) / 16, Y))


def _measure(name: str) -> list[float]:
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    floor = floor_seconds()
    if _WORK[name] is _fresh_lambda:
        _fresh_lambda()
    compiled.clear()
    return [timed(_WORK[name]), floor, sum(compiled)]


def _in_floors(names: list[str], processes: int) -> str:
    rows = []
    for name in names:
        runs = np.array([in_a_fresh_process(_measure, name) for _ in range(processes)])
        seconds, floor, compiled = np.median(runs, axis=0)
        rows.append([name, seconds, floor, np.median(runs[:, 0] / runs[:, 1]), int(compiled)])
    return table(["Work", "Seconds", "Floor, s", "Floors", "Programs compiled"], rows)


def first(seeds: Sequence[int]) -> str:
    """The first call, beside the floor: the first call of `jit(value_and_grad(nll))`."""
    return _in_floors(list(_WORK)[:-2], len(seeds))


def reuse(seeds: Sequence[int]) -> str:
    """Work that can share compiled code, beside the same floor."""
    return _in_floors(list(_WORK)[-2:], len(seeds))


def _many_objectives() -> list[list[int]]:
    rows, maps = [], Path("/proc/self/maps")
    for k in range(1, 1001):
        objective = lambda x, w, k=k: w @ (x[:, 0] - 1 / k) ** 2  # noqa: E731
        fw.minimize(objective, fw.Box(0, 1), max_steps=0)
        if k in (1, 250, 500, 1000):
            rows.append([k, peak_megabytes(), maps.read_text().count("\n") if maps.exists() else 0])
    return rows


def memory() -> str:
    """Distinct objectives, one after another in one process."""
    return table(
        ["Objectives", "Peak memory, MB", "Memory maps"], in_a_fresh_process(_many_objectives)
    )
