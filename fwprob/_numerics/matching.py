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


class RowIndex:
    def __init__(self, rows: Float[np.ndarray, "n d"]):
        self._rows = rows
        self._hashes, self._distinct, copies = np.unique(_hashes(rows), True, True)
        self.firsts = self._distinct[copies]
        """For each row, the first that equals it."""

    def rows_of(self, points: Float[np.ndarray, "m d"]) -> Int[np.ndarray, " m"]:
        """For each point, the first row that equals it, or −1."""
        places = np.searchsorted(self._hashes, _hashes(points))
        rows = self._distinct[np.minimum(places, len(self._hashes) - 1)]
        return np.where((self._rows[rows] == points).all(axis=1), rows, -1)
