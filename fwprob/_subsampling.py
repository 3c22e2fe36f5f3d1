"""Arranging a large data set so that its first rows are a fair sample of it."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ._binding import Binding
from ._blocks import FEWEST_ROWS
from ._derivatives import differentiate
from ._inputs import on_device
from ._objective import has_structure


class Subsampling(NamedTuple):
    used: Int[Array, ""]
    """How many rows the objective reads. Changing it compiles nothing."""
    hints: Float[Array, "rows d"] | None
    """One for each row, if the objective gives that many."""


def subsampled(binding: Binding, hints: Any) -> tuple[Binding, Subsampling | None]:
    """The same objective with its rows shuffled, if it is a `Composite` with many of them."""
    objective = binding.objective
    columns = jax.tree.leaves(objective.data) if has_structure(objective) else []
    total = len(columns[0]) if columns else 0
    if total < 4 * FEWEST_ROWS or any(len(column.devices()) > 1 for column in columns):
        return binding, None
    # Strides of the golden ratio, which spread evenly through sorted or periodic data.
    stride = next(s for s in range(round(0.618034 * total), 2 * total) if math.gcd(s, total) == 1)
    order = np.arange(total) * stride % total

    def shuffled(column: Any) -> Array:
        return on_device(np.take(np.asarray(column), order, axis=0))

    objective = eqx.tree_at(lambda o: o.data, objective, jax.tree.map(shuffled, objective.data))
    used = on_device(np.int32(total))
    derivatives = differentiate(
        objective, binding.args, binding.derivatives.fingerprint, None, used
    )
    by_row = shuffled(hints) if hints is not None and len(hints) == total else None
    return binding._replace(objective=objective, derivatives=derivatives), Subsampling(used, by_row)


def subsample_sizes(total: int) -> list[int]:
    """Sizes that rise about eightfold, up to an eighth of the total or so."""
    levels = max(round(math.log(total / FEWEST_ROWS, 8)), 1)
    return np.geomspace(FEWEST_ROWS, total, levels + 1)[:-1].round().astype(int).tolist()
