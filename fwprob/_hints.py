"""Points worth searching from: the objective's own hints, or data that look like points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._binding import Binding
from ._inputs import is_traced, on_device, rows_of_points

_MOST_HINTS = 16_384


def own_hints(binding: Binding, dim: int) -> Any:
    """What the objective's `hints` returns, if it has one."""
    hints = binding.objective.hints(*binding.args) if hasattr(binding.objective, "hints") else None
    if hints is not None and (hints := rows_of_points("hints()", hints)).shape[1] != dim:
        raise ValueError(
            f"The objective's hints have {hints.shape[1]} coordinates, but the domain has "
            f"{dim}. Give the domain one coordinate for each."
        )
    return hints


def collect_hints(binding: Binding, own: Any, dim: int) -> Float[Array, "m d"] | None:
    """At most `_MOST_HINTS` points, shuffled but for the extremes. They may be off the domain."""
    if own is not None:
        return on_device(_thinned(own))
    # Observations usually lie near the wells of h, and a wrong guess costs only a few probes.
    # On a line, a row may hold a few points, such as the ends of an interval.
    shapes = [(), (1,), (2,), (3,)] if dim == 1 else [(dim,)]
    tables = [
        a for a in binding.arrays if a.ndim and a.shape[1:] in shapes and a.dtype.kind in "fiu"
    ]
    tables = (
        [a for a in tables if getattr(a, "is_fully_addressable", True)]
        if not is_traced(tables)
        else tables
    )
    if not tables:
        return None
    xp = jnp if is_traced(tables) else np
    pooled = xp.concatenate([_thinned(xp.asarray(table).reshape(-1, dim)) for table in tables])
    return on_device(_thinned(xp.where(xp.isfinite(pooled), pooled, 0.0)))


def _thinned(points: Any) -> Any:
    size = min(len(points), _MOST_HINTS)
    rows = np.random.default_rng(0).choice(len(points), size, replace=False)
    if not is_traced(points):
        # Outliers are what a start is most likely to miss.
        rows = np.concatenate([points.argmin(axis=0), points.argmax(axis=0), rows])
        rows = rows[np.sort(np.unique(rows, return_index=True)[1])][:size]
    return points[rows]
