"""One case in one precision, in a process of its own. It prints each figure as it is found."""

import contextlib
import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ..runs import timed
from ..traffic import counting_traffic
from .cases import CASES, SEED, jitted

_WIDTH, _BARE_TERMS = 1024, {"cpu": 2**24, "gpu": 2**31}
"""The columns and the entries of the table that shows the device's limit."""
_CLOSING_SECONDS = 2
"""For a solve that runs out of time to return."""
_TICK_SECONDS = 0.25
"""How often a first call says how far it has come, since it may be ended at any moment."""


def _tell(**figures: Any) -> None:
    os.write(1, f"Found {json.dumps(figures)}\n".encode())  # In one piece, from any thread.


@contextlib.contextmanager
def _telling_the_time() -> Iterator[None]:
    """The seconds so far, those in which JAX was not tracing, lowering or compiling, and how many
    cores were busy on average."""
    worked = time.process_time()
    began = since = time.perf_counter()
    depth, solving, is_over = 0, 0.0, threading.Event()

    def count(change: int, event: str, *_: Any, **__: Any) -> None:
        nonlocal depth, solving, since
        if event.startswith("/jax/core/compile/"):
            now = time.perf_counter()
            depth, solving, since = depth + change, solving + (now - since) * (depth == 0), now

    def tell() -> None:
        now = time.perf_counter()
        cores = (time.process_time() - worked) / (now - began)
        _tell(first=now - began, solving=solving + (now - since) * (depth == 0), cores=cores)

    def tick() -> None:
        while not is_over.wait(_TICK_SECONDS):
            tell()

    # JAX records the time at which each stage starts, and then how long it took.
    jax.monitoring.register_scalar_listener(lambda *args, **_: count(1, *args))
    jax.monitoring.register_event_duration_secs_listener(lambda *args, **_: count(-1, *args))
    (ticking := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        ticking.join()
    tell()


def _bare_terms_per_second() -> float:
    """Of a sum of Gaussians that reads next to nothing from memory. No likelihood is cheaper."""
    rows = _BARE_TERMS[jax.default_backend()] // _WIDTH
    y, x = jnp.linspace(0, 1, rows), jnp.linspace(0, 1, _WIDTH)
    total = jitted(lambda y, x: jnp.exp(-((y[:, None] - x) ** 2)).sum(axis=1))
    return rows * _WIDTH / timed(lambda: total(y, x), 4)


def measure(name: str, size: int, is_peer: bool) -> None:
    """The CPU, as a GPU's peer, gives only its times."""

    solve = CASES[name].pose(size, SEED)
    jax.device_put(0).block_until_ready()  # Starting the device is no part of a solve.
    deadline = float(sys.stdin.read())

    def seconds_left() -> float:
        return max(deadline - _CLOSING_SECONDS - time.time(), 0)

    with _telling_the_time():
        fit = solve(seconds_left())
    _tell(is_done=fit.is_done, outcome=fit.outcome)
    if is_peer:
        return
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
    name, size, dtype, role = sys.argv[1:]
    jax.config.update("jax_enable_x64", dtype == "float64")
    measure(name, int(size), role == "peer")
