"""A programme with many inequalities, solved on the few that matter."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .interior_point import Optimum, Programme, interior_point
from .switch import needed, put, while_loop, xp

_MANY = 128
"""With fewer rows, one solve on all of them is sooner."""
_ADDED = 16
"""The most broken rows join in each round, and as many others, since neighbours are often alike."""


def on_rows(programme: Programme, present: Bool[Array, " m"]) -> Programme:
    """Under a trace the other rows remain, but bind nothing."""
    kept = needed(present)
    return programme._replace(
        matrix=(programme.matrix * present[:, None])[kept],
        target=xp.where(present, programme.target, 0)[kept],
        least=xp.where(present, programme.least, -1)[kept],
        most=xp.where(present, programme.most, 1)[kept],
    )


def by_row_generation(programme: Programme, binding: Bool[Array, " m"], margin: Any) -> Optimum:
    """As `interior_point`. The rows guessed to be `binding` must make the programme bounded."""
    m, n = programme.matrix.shape
    if m <= _MANY:
        return interior_point(programme, margin)

    def extended(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        present = carry[0]
        point, prices = interior_point(on_rows(programme, present), margin)
        excess: Float[Array, " m"] = (programme.matrix @ point - programme.target) * ~present
        broken = excess > 0
        count = xp.maximum(_ADDED, present.sum() // 2)
        is_worst = xp.argsort(xp.argsort(-excess)) < count
        joins = broken & (is_worst | (broken.cumsum() % (1 + broken.sum() // count) == 0))
        found = Optimum(point, put(xp.zeros(m), needed(present), prices) * present)
        return present | joins, found, ~joins.any()

    first = binding | (programme.least < 0), Optimum(xp.zeros(n), xp.zeros(m)), np.False_
    return while_loop(lambda carry: ~carry[2], extended, first)[1]
