"""A start for a mixture that is like a histogram of its rows' own estimates.

From atoms far out in the rows' tails, or with weights wrong by orders of magnitude, Newton's method
takes dozens of iterations merely to come near.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.kernels import Kernel
from .._numerics.precision import nan_to_inf
from .._numerics.switch import XpArray, native, padded
from .base import Atoms, Weights
from .row_mean import RowMean

_COVERING_SHORTFALL = 1.0
"""An atom covers a row whose log-likelihood there is within this of that at the row's own hint."""
_CANDIDATES_PER_CALL = 16
"""How many uncovered rows have their hints tried as atoms in one call of the kernel."""


@Kernel
def _shortfalls(J: RowMean, hints: Array, points: Atoms) -> Float[Array, "rows n"]:
    def shortfall(x: Array, hint: Array, row: PyTree) -> Array:
        return (J.terms.log_feature(hint, row) - J.terms.log_feature(x, row)).max()

    return jax.vmap(jax.vmap(shortfall, (0, None, None)), (None, 0, 0))(points, hints, J.rows)


def covering(J: RowMean, hints: XpArray, most: int) -> tuple[Atoms, Weights] | None:
    """At most so many atoms that cover every row, each weighted by the rows that it suits best."""
    used = int(J.used)
    points, shares = native(hints)[:used], 1.0 if J.factors is None else native(J.factors)[:used]
    least, owners, count = np.full(used, np.inf), np.zeros(used, int), 0
    while len(rows := np.flatnonzero(least > _COVERING_SHORTFALL)[:_CANDIDATES_PER_CALL]):
        table = native(_shortfalls(J, hints, padded(points[rows], _CANDIDATES_PER_CALL)))[:used]
        for row, column in zip(rows, table.T, strict=False):
            if least[row] > _COVERING_SHORTFALL:
                column = nan_to_inf(column)
                column[row] = 0
                owners[column < least], least, count = count, np.minimum(least, column), count + 1
        if count > most:
            return None
    sums = np.array([np.bincount(owners, shares * x) for x in (np.ones(used), *points.T)]).T
    sums = sums[sums[:, 0] > 0]
    return sums[:, 1:] / sums[:, :1], sums[:, 0] / sums[:, 0].sum()  # pyright: ignore
