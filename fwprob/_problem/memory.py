"""Refusing, with advice, work that cannot fit in memory."""

import math
import os

import jax

_PROBED_ATOMS = 600
"""The search evaluates a plain function on some 300 atoms at once, and its gradient as well."""
_BYTES = 8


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


def require_room_for_probes(entries_per_atom: int) -> None:
    _require(
        _BYTES * entries_per_atom * _PROBED_ATOMS,
        "Searching this objective",
        "Write it as fw.Composite(feature, loss, data=...), which visits the rows in blocks, or "
        "sample them with fw.Expectation.from_data.",
    )


def require_room_for_atoms(capacity: int) -> None:
    """Merging holds the distances between all pairs of atoms."""
    _require(
        2 * _BYTES * capacity**2,
        f"A measure of {capacity:,} atoms",
        "Lower max_atoms, or start from fewer atoms.",
    )
