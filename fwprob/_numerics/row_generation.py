"""A programme with many inequalities, solved on the few that matter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .interior_point import Optimum, Programme, interior_point
from .switch import XpScalar, needed, put, while_loop, xp

_MANY_ROWS = 128
"""With fewer rows, one solve on all of them is sooner."""
_LEAST_ADDED_ROWS = 16
"""A round adds up to this many of the most violated rows, or half as many as are present if that is
more, and about as many others, since neighbours are often alike."""


class _Round(NamedTuple):
    present: Bool[Array, " m"]
    optimum: Optimum
    done: XpScalar


def on_rows(programme: Programme, present: Bool[Array, " m"]) -> Programme:
    """Under a trace the other rows remain, but bind nothing."""
    kept = needed(present)
    return programme._replace(
        matrix=(programme.matrix * present[:, None])[kept],
        target=xp.where(present, programme.target, 0)[kept],
        least=xp.where(present, programme.least, -1)[kept],
        most=xp.where(present, programme.most, 1)[kept],
    )


def by_row_generation(
    programme: Programme, binding: Bool[Array, " m"], margin: XpScalar
) -> Optimum:
    """As `interior_point`. The rows guessed to be `binding` must make the programme bounded."""
    m, n = programme.matrix.shape
    if m <= _MANY_ROWS:
        return interior_point(programme, margin)

    def extended(now: _Round) -> _Round:
        present = now.present
        point, duals = interior_point(on_rows(programme, present), margin)
        excess: Float[Array, " m"] = (programme.matrix @ point - programme.target) * ~present
        broken = excess > 0
        count = xp.maximum(_LEAST_ADDED_ROWS, present.sum() // 2)
        is_worst = xp.argsort(xp.argsort(-excess)) < count
        joins = broken & (is_worst | (broken.cumsum() % (1 + broken.sum() // count) == 0))
        found = Optimum(point, put(xp.zeros(m), needed(present), duals) * present)
        return _Round(present | joins, found, ~joins.any())

    first = _Round(binding | (programme.least < 0), Optimum(xp.zeros(n), xp.zeros(m)), np.False_)
    return while_loop(lambda now: ~now.done, extended, first).optimum
