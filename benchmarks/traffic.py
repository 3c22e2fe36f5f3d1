"""What passes between the host and the device in a step."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import fwprob as fw
from fwprob._numerics import device, kernels, switch
from fwprob.objectives import GaussianMixture

from . import data
from .report import table

_STEPS = 2


@dataclasses.dataclass
class Traffic:
    round_trips: int = 0
    sent: int = 0
    fetched: int = 0
    """These two are in bytes."""
    seconds_in_kernels: float = 0.0


def _on_host(tree: Any) -> int:
    leaves = jax.tree.leaves(tree)
    return sum(x.nbytes for x in leaves if isinstance(x, np.ndarray))


@contextlib.contextmanager
def counting_traffic() -> Iterator[Traffic]:
    """The host waits once for each kernel. Arrays reach it from a kernel, or through `native`."""
    traffic, call, fetch, send = Traffic(), kernels.Kernel.__call__, switch._on_host, jax.device_put

    def counted_call(kernel: Any, *args: Any, **options: Any) -> Any:
        if not switch.is_eager():  # One kernel inside another.
            return call(kernel, *args, **options)
        began = time.perf_counter()
        result = jax.block_until_ready(call(kernel, *args, **options))
        traffic.seconds_in_kernels += time.perf_counter() - began
        traffic.round_trips += 1
        traffic.sent += _on_host(device.as_sent(jax.tree.leaves(args)))
        traffic.fetched += _on_host(result)
        return result

    def counted_fetch(x: Any) -> Any:
        traffic.fetched += x.nbytes if isinstance(x, jax.Array) else 0
        return fetch(x)

    def counted_send(x: Any, *where: Any, **options: Any) -> Any:
        traffic.sent += _on_host(x)
        return send(x, *where, **options)

    with (
        mock.patch.object(kernels.Kernel, "__call__", counted_call),
        mock.patch.object(switch, "_on_host", counted_fetch),
        mock.patch.object(jax, "device_put", counted_send),
    ):
        yield traffic


def as_on_an_accelerator() -> contextlib.AbstractContextManager[Any]:
    """The library chooses its sizes and kernels as it would there, whatever they then run on."""
    return mock.patch.object(device, "platform", lambda: "gpu")


def as_on_a_cpu() -> contextlib.AbstractContextManager[Any]:
    return mock.patch.object(device, "platform", lambda: "cpu")


def traffic() -> str:
    """The mean over the first steps of `GaussianMixture`, in an accelerator's batches."""
    rows = []
    for dim, size in [(1, 20_000), (1, 200_000), (1, 2_000_000), (4, 20_000), (4, 200_000)]:
        means = data.mixture("three bumps", size, 0)[0]
        y = np.column_stack([means, np.random.default_rng(1).standard_normal((size, dim - 1))])
        model, solver = GaussianMixture(y), fw.FullyCorrective(max_atoms=16)
        with as_on_an_accelerator():
            problem = fw.Problem(model, model.domain(), max_atoms=16, tol=1e-6)
            state = solver.init(problem)
            with counting_traffic() as counted:
                for _ in range(_STEPS):
                    state = solver.step(problem, state)
        trips, *sizes = np.array(dataclasses.astuple(counted)[:3]) / _STEPS
        rows.append([dim, f"{size:,}", f"{trips:.0f}", *(f"{x / 1e3:.0f}" for x in sizes)])
    return table(["d", "N", "Round trips", "Sent, kB", "Fetched, kB"], rows)
