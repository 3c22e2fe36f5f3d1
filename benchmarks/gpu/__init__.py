"""Large problems on a GPU and on the same machine's CPU, within a fixed time."""

import concurrent.futures
import itertools
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from ..report import table
from .cases import CASES

SECONDS = 450
"""Which leaves the whole command within 8 minutes."""
DTYPES = "float64", "float32"
_NO_GPU = "JAX finds no GPU, so these are small problems on the CPU alone."
_HEADER = [
    *("Case", "dtype", "First, s", "Warm, s", "CPU first, s", "CPU solving, s", "CPU cores"),
    *("Ratio", "Passes", "Pass / limit", "Round trips", "Host", "Peak, GB", "Outcome"),
]

Figures = dict[str, Any]


def started(name: str, size: int, dtype: str, on_cpu: bool = False) -> subprocess.Popen[str]:
    """A fresh process, which makes its data and then waits to be `measured`."""
    command = [sys.executable, "-m", "benchmarks.gpu.worker", name, str(size), dtype]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(
        [*command, "peer" if on_cpu else "ours"],
        cwd=Path(__file__).parents[2],
        env=environment | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def measured(worker: subprocess.Popen[str], seconds: float) -> Figures:
    """What it has found by the time that it ends, or is ended."""
    with worker:
        try:
            printed, errors = worker.communicate(str(time.time() + seconds), timeout=seconds)
        except subprocess.TimeoutExpired:
            worker.kill()
            printed, errors = worker.communicate()[0], "out of time"
    figures: Figures = {}
    for line in re.findall(r"^Found (.*)", printed, re.MULTILINE):
        figures |= json.loads(line)
    if "outcome" not in figures:
        figures["outcome"] = (re.findall(r"\w+Error: .*", errors) or [errors[-200:]])[-1][:200]
    return figures


def _at_least(figures: Figures, key: str, unit: float = 1) -> str:
    """A solve that was cut short gives only a bound."""
    if key not in figures:
        return ""
    return f"{'over ' * (not figures.get('is_done'))}{float(f'{figures[key] / unit:.3g}'):g}"


def _row(title: str, dtype: str, ours: Figures, cpu: Figures) -> list[Any]:
    def shown(key: str, form: str, unit: float = 1) -> str:
        return "" if ours.get(key) is None else format(ours[key] / unit, form)

    return [
        *(title, dtype, _at_least(ours, "first"), shown("warm", ".3g")),
        *(_at_least(cpu, "first"), _at_least(cpu, "solving")),
        f"{cpu['cores']:.1f}" if "cores" in cpu else "",
        f"{_at_least(cpu, 'solving', ours['warm'])}×" if "warm" in ours and "first" in cpu else "",
        shown("warm", ",.0f", ours["one_pass"]) if "one_pass" in ours else "",
        *(shown("of_limit", ".0%"), shown("trips", ",.0f"), shown("host", ".0%")),
        *(shown("peak", ".2g", 1e9), ours.get("outcome", "")),
    ]


def gpu(
    names: Sequence[str] = tuple(CASES), dtypes: Sequence[str] = DTYPES, seconds: float = SECONDS
) -> Iterator[str]:
    """Large problems on a GPU. The CPU solves the same meanwhile, and gets the same time."""
    has_gpu, deadline = jax.default_backend() != "cpu", time.time() + seconds
    sizes = {name: case.size if has_gpu else case.small_size for name, case in CASES.items()}
    runs = [(name, dtype) for name in names for dtype in dtypes]
    ours, cpu = ({run: {} for run in runs} for _ in range(2))

    def in_turn(results: dict[Any, Figures], on_cpu: bool) -> None:
        workers = (started(name, sizes[name], dtype, on_cpu) for name, dtype in runs)
        # Each gets ready while the one before it is timed.
        for number, (worker, _) in enumerate(itertools.pairwise(itertools.chain(workers, [None]))):
            name, dtype = runs[number]
            # What one case does not use goes to those after it.
            shares = [CASES[later].shares[on_cpu] for later, _ in runs[number:]]
            allowed = shares[0] / sum(shares) * max(deadline - time.time(), 0)
            results[name, dtype] = measured(worker, allowed)

    def text() -> str:
        rows = [
            _row(CASES[name].title.format(sizes[name]), dtype, ours[name, dtype], cpu[name, dtype])
            for name, dtype in runs
            if ours[name, dtype]
        ]
        return f"{_NO_GPU}\n\n" * (not has_gpu) + table(_HEADER, rows)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        lanes = [pool.submit(in_turn, ours, False)]
        lanes += [pool.submit(in_turn, cpu, True)] if has_gpu else []
        shown = text()
        while concurrent.futures.wait(lanes, timeout=1).not_done:
            if (latest := text()) != shown:
                yield (shown := latest)
        for lane in lanes:
            lane.result()
    yield text()
