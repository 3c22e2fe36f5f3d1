"""Refusing, with advice, work that cannot fit in memory."""

import contextlib
import functools
import math
import os
import re
from pathlib import Path

import jax

from .device import Device, working_device

_COMPARED = 2048
"""About the most points that a search compares with every atom at once."""
_BYTES_PER_NUMBER = 8
"""The host works in float64, whatever the working precision."""
_SEARCHED_POINTS = 2048
"""A thorough search holds about this many points and slopes, however small the measure."""


def container_limit(root: Path = Path("/")) -> float:
    """The least limit of this process's control groups and their parents, in version 1 or 2."""
    limits = [math.inf]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                    path = root / "sys/fs/cgroup" / controllers / group / file
                    limits.append(int(path.read_text()))
    return min(limits)


def room_under_ulimit(root: Path = Path("/")) -> float:
    """What `ulimit -v` and `ulimit -d` leave. JAX's threads alone map gigabytes of that."""
    room = [math.inf]
    with contextlib.suppress(OSError):
        limits = (root / "proc/self/limits").read_text()
        for name, field in (("address space", "VmSize"), ("data size", "VmData")):
            for limit in re.findall(rf"Max {name}\s+(\d+)", limits):
                used = re.findall(rf"{field}:\s+(\d+) kB", (root / "proc/self/status").read_text())
                room.append(max(int(limit) - 1024 * sum(map(int, used)), 0))
    return min(room)


@functools.cache
def _own_bytes(device: Device) -> int | None:
    """None for a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit")


@functools.cache
def _installed_bytes() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), container_limit())


def host_bytes() -> float:
    return min(_installed_bytes(), room_under_ulimit())


def device_bytes() -> float:
    return _own_bytes(working_device()) or host_bytes()


def _require(needed: float, available: float, what: str, cure: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are "
            f"available. {cure}"
        )


def require_room_for_kernel(compiled: jax.stages.Compiled) -> None:
    if (sizes := compiled.memory_analysis()) is not None:
        _require(
            sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes,
            device_bytes(),
            "Evaluating this objective",
            "Rows are visited in blocks only where they are found, and fw.check_objective says "
            "what stood in the way. Mend that, declare them with fw.Composite(..., data=...), "
            "or sample them with fw.Expectation.from_data.",
        )


def require_room_for_atoms(capacity: int, in_pairs: bool = False) -> None:
    """A search compares each atom with some minima. A programme may hold the atoms `in_pairs`."""
    _require(
        2 * _BYTES_PER_NUMBER * capacity * (capacity if in_pairs else min(capacity, _COMPARED)),
        host_bytes(),
        f"A measure of {capacity:,} atoms",
        "Lower max_atoms, or start from fewer atoms.",
    )


def require_room_for_starts(starts: int) -> None:
    """A thorough search compares all pairs among twice as many minima."""
    _require(
        2 * _BYTES_PER_NUMBER * (2 * starts) ** 2,
        host_bytes(),
        f"A search from {starts:,} starts",
        "Lower starts. A few hundred are many, since each is chosen from a wider screen.",
    )


def require_room_for_points(dim: int) -> None:
    _require(
        2 * _BYTES_PER_NUMBER * _SEARCHED_POINTS * dim,
        host_bytes(),
        f"Searching a domain of {dim:,} dimensions",
        "A domain has one dimension for each coordinate of an atom. For a list of candidate "
        "atoms, use fw.Points.",
    )
