"""Finding rows among very many others, by hashing."""

import numpy as np
from jaxtyping import Float, Int

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""Odd, and 2⁶⁴ over the golden ratio, so that it stirs every bit into the higher ones."""


def _hashes(rows: Float[np.ndarray, "n d"]) -> np.ndarray:
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes ^= np.add(column, 0.0, dtype=float).view(np.uint64)  # −0 is then 0.
        for _ in range(2):
            hashes = (hashes ^ hashes >> np.uint64(32)) * _MULTIPLIER
    return hashes


def matching_rows(
    points: Float[np.ndarray, "m d"], others: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " m"]:
    """For each point, the first of `others` that equals it, or −1."""
    hashes, firsts = np.unique(_hashes(others), return_index=True)
    rows = firsts[np.minimum(np.searchsorted(hashes, _hashes(points)), len(hashes) - 1)]
    return np.where((others[rows] == points).all(axis=1), rows, -1)
