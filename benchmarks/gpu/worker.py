"""One case in one precision, in a process of its own. It prints each figure as it is found."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp

from ..runs import timed
from ..traffic import counting_traffic
from .cases import CASES, SEED

_WIDTH, _BARE_TERMS = 1024, {"cpu": 2**24, "gpu": 2**31}
"""The columns and the entries of the table that shows the device's limit."""
_CLOSING_SECONDS = 4
"""For a solve that runs out of time to return, and for the figures that follow it."""


def _tell(**figures: Any) -> None:
    print("Found", json.dumps(figures), flush=True)


def _bare_terms_per_second() -> float:
    """Of a sum of Gaussians that reads next to nothing from memory. No likelihood is cheaper."""
    rows = _BARE_TERMS[jax.default_backend()] // _WIDTH
    y, x = jnp.linspace(0, 1, rows), jnp.linspace(0, 1, _WIDTH)
    total = jax.jit(lambda y, x: jnp.exp(-((y[:, None] - x) ** 2)).sum(axis=1))
    return rows * _WIDTH / timed(lambda: total(y, x), 4)


def measure(name: str, size: int, deadline: float) -> None:
    def seconds_left() -> float:
        return max(deadline - _CLOSING_SECONDS - time.time(), 0)

    solve = CASES[name].pose(size, SEED)
    _tell(began=time.time())
    began = time.perf_counter()
    fit = solve(seconds_left())
    _tell(first=time.perf_counter() - began, is_done=fit.is_done, outcome=fit.outcome)
    if fit.is_done:
        with counting_traffic() as traffic:
            began = time.perf_counter()
            again = solve(seconds_left())
            warm = time.perf_counter() - began
        # A traced solve is one program, which calls no kernel of its own.
        host = 1 - traffic.seconds_in_kernels / warm if traffic.round_trips else 0
        if again.is_done:
            _tell(warm=warm, trips=traffic.round_trips or 1, host=host)
    _tell(peak=(jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"))
    one_pass = timed(fit.one_pass, 4)
    _tell(one_pass=one_pass)
    if fit.terms:
        _tell(of_limit=fit.terms / one_pass / _bare_terms_per_second())


if __name__ == "__main__":
    name, size, dtype, deadline = sys.argv[1:]
    jax.config.update("jax_enable_x64", dtype == "float64")
    measure(name, int(size), float(deadline))
