"""What compilation costs. Each case runs in a fresh process, with no persistent cache."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from . import data
from .peers.release_worker import peak_megabytes
from .races import nll, quadratic
from .report import table
from .runs import timed

Y, LINE = data.three_spikes(1500), (-5.0, 15.0)
_PROCESSES = 3


def _solved(objective: Any, domain: Any, **options: Any) -> None:
    if not fw.minimize(objective, domain, **options).converged:
        raise RuntimeError("A solve did not converge, so its time means nothing.")


def _mixture(y: np.ndarray) -> None:
    model = GaussianMixture(y)
    _solved(model, model.domain())


def _design(factors: int) -> None:
    _solved(OptimalDesign(quadratic), fw.Box(-np.ones(factors), 1))


def _fresh_lambda() -> None:
    _solved(lambda atoms, weights: nll(atoms, weights, Y), fw.Box(*LINE))


def _twelve() -> None:
    for seed, size in enumerate(np.linspace(40, 400, 12).astype(int)):
        _mixture(data.three_spikes(size, seed))


_WORK: dict[str, Callable[[], None]] = {
    "A plain mixture likelihood": lambda: _solved(nll, fw.Box(*LINE), args=(Y,)),
    "GaussianMixture": lambda: _mixture(Y),
    **{f"D-optimal quadratic, {k} factors": lambda k=k: _design(k) for k in (2, 5, 7)},
    "The same code again, as a fresh lambda": _fresh_lambda,
    "Twelve data sets of 40 to 400 rows": _twelve,
}


def _floor() -> float:
    """The first call of the jitted value and gradient of the README's objective."""
    first_call = jax.jit(jax.value_and_grad(lambda *args: nll(*args)))
    return timed(lambda: first_call(Y[:16, None], np.ones(16) / 16, Y))


def _measure(name: str) -> list[float]:
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    jnp.zeros(()).block_until_ready()  # Starts the backend, which is no part of either time.
    floor = _floor()
    if _WORK[name] is _fresh_lambda:
        _fresh_lambda()
    compiled.clear()
    return [timed(_WORK[name]), floor, sum(compiled)]


def _in_a_fresh_process(name: str) -> Any:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "benchmarks.compiling", name]
    return json.loads(subprocess.check_output(command, env=environment))


def _in_floors(names: list[str]) -> str:
    rows = []
    for name in names:
        runs = np.array([_in_a_fresh_process(name) for _ in range(_PROCESSES)])
        seconds, floor, compiled = np.median(runs, axis=0)
        rows.append([name, seconds, floor, np.median(runs[:, 0] / runs[:, 1]), int(compiled)])
    return table(["Work", "Seconds", "Floor, s", "Floors", "Programs compiled"], rows)


def first() -> str:
    """The first call, beside the floor: the first call of `jit(value_and_grad(nll))`."""
    return _in_floors(list(_WORK)[:-2])


def reuse() -> str:
    """Work that can share compiled code, beside the same floor."""
    return _in_floors(list(_WORK)[-2:])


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
    return table(["Objectives", "Peak memory, MB", "Memory maps"], _in_a_fresh_process("memory"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_many_objectives() if sys.argv[1] == "memory" else _measure(sys.argv[1])))
