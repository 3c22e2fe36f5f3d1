"""The fitted law of one observed column, averaged over whatever else the rows hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

_MOST_ROWS = 512
"""The average is over a sample of at most this many rows, to bound its cost."""
_MOST_ENTRIES = 2**22
"""The grid is taken in parts, so that a table of densities has about this many entries at most."""


class Marginal(NamedTuple):
    observed: Float[np.ndarray, " N"]
    weights: Float[np.ndarray, " N"]
    name: str
    is_count: bool
    density: Callable[[np.ndarray], np.ndarray]


def averaged(
    density: Callable[[np.ndarray, np.ndarray], Any], weights: np.ndarray, atoms: int
) -> Callable[[np.ndarray], np.ndarray]:
    """From `density(values, rows)`, with each value in place of that row's own."""
    rows, shares = np.arange(len(weights)), weights / weights.sum()
    if len(rows) > _MOST_ROWS:
        rows = np.searchsorted(shares.cumsum(), (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS)
        shares = np.full(_MOST_ROWS, 1 / _MOST_ROWS)

    def mean(grid: np.ndarray) -> np.ndarray:
        parts = np.array_split(
            grid, min(1 + len(grid) * len(rows) * atoms // _MOST_ENTRIES, len(grid))
        )
        found = [density(part.repeat(len(rows)), np.tile(rows, len(part))) for part in parts]
        return np.concatenate(found).reshape(len(grid), -1) @ shares

    return mean


def pick(
    rows: PyTree, column: int | str | None, names: tuple[str, ...]
) -> tuple[np.ndarray, str, Callable[[PyTree, np.ndarray], PyTree]]:
    """That column, its name, and a function that puts other values in its place."""
    if isinstance(rows, np.ndarray):
        columns: PyTree = rows.reshape(len(rows), -1).T
    else:
        columns, names = ([*rows.values()], tuple(rows)) if isinstance(rows, dict) else (rows, ())
    keys: list[Any] = [*names] or [*range(len(columns))]
    place: Any = keys.index(column) if column in keys else column
    place = 0 if place is None and len(keys) == 1 else place
    if place not in range(len(keys)) or np.ndim(columns[place]) != 1:
        raise ValueError(
            f"column must name the observed one, a number for each row, from among {keys}, but it "
            f"is {column!r}."
        )
    key = keys[place]

    def with_values(rows: PyTree, values: np.ndarray) -> PyTree:
        if isinstance(rows, np.ndarray):
            changed = rows.reshape(len(rows), -1).copy()
            changed[:, place] = values
            return changed.reshape(rows.shape)
        if isinstance(rows, dict):
            return rows | {key: values}
        parts = [values if i == key else x for i, x in enumerate(rows)]
        return rows._make(parts) if hasattr(rows, "_make") else type(rows)(parts)

    return columns[place], key if isinstance(key, str) else "y", with_values
