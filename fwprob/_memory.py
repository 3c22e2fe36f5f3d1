"""Refusing, with advice, work that cannot fit in memory."""

import math
import os

import jax

from ._jax_internals import Program
from ._jaxpr import nested

TRACED_ATOMS = 13
"""An odd number, so that mistaking the atoms' axis for another is likely to fail."""


def _available_bytes() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit or not hasattr(os, "sysconf"):
        return limit or math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _require(needed: float, what: str, cure: str) -> None:
    if needed > _available_bytes():
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.0f} GB, and this device has "
            f"{_available_bytes() / 1e9:,.0f} GB. {cure}"
        )


def require_room_for_probes(traced: Program) -> None:
    """The search evaluates a plain function on some 300 atoms at once, and keeps its arrays."""
    values = (v for part in nested(traced) for e in part.equations for v in e.outputs)
    sizes = [math.prod(v.shape) * v.dtype.itemsize for v in values if TRACED_ATOMS in v.shape]
    _require(
        max(sizes, default=0) / TRACED_ATOMS * 300 * 2,
        "Searching this objective",
        "Write it as fw.Composite(feature, loss, data=...), which visits the rows in blocks, or "
        "sample them with fw.Expectation.from_data.",
    )


def require_room_for_atoms(capacity: int) -> None:
    """Merging holds the distances between all pairs of atoms."""
    _require(
        2 * 8 * capacity**2,
        f"A measure of {capacity:,} atoms",
        "Lower max_atoms, or start from fewer atoms.",
    )
