"""Convex quadratic programmes with linear rows, by Mehrotra's predictor-corrector method.

An interior method needs no basis, so degenerate and redundant rows cost it nothing. Where the
duals are not unique it finds central ones, which are those that column generation does best with.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .precision import eps, tiny
from .switch import XpScalar, lu_solver, put, select, while_loop, xp

_MOST_ITERATIONS = 80
"""About 15 are usual. Duals near 1e8 take some 40."""
_FIRST_POINT = 30.0
"""Well above any scaled solution, so that the residuals vanish sooner than the barrier does."""
_PROXIMAL_ROUNDINGS = 64
"""A ridge of this many rounding errors damps steps along redundant rows, but moves no solution."""
_FRACTION_TO_BOUNDARY = 0.99
"""A step may go this share of the way to a bound, and further once the predictor nearly does."""
_LEAST_SHORTFALL = 1e-5
"""Every step stops at least this share of the way short of a bound, to stay in the interior."""
_ZERO_ROUNDINGS = 4
"""An entry or a reduced cost within this many rounding errors of zero counts as zero."""


class Programme(NamedTuple):
    """Minimise cost·x + ½ xᵀ hessian x + Σᵢ max(leastᵢ rᵢ, mostᵢ rᵢ), for r = matrix x − target.

    So the dual of row i lies in [leastᵢ, mostᵢ]. A vast range makes it an equality, and one from
    zero an inequality. The first `len(unit)` entries of x are non-negative. Sizes are about 1.
    """

    hessian: Float[Array, "n n"]
    cost: Float[Array, " n"]
    matrix: Float[Array, "m n"]
    target: Float[Array, " m"]
    least: Float[Array, " m"]
    most: Float[Array, " m"]
    unit: Float[Array, " k"]
    """The size against which each bounded entry's reduced cost counts as zero."""


class Optimum(NamedTuple):
    point: Float[Array, " n"]
    """Exactly zero on its bounds."""
    duals: Float[Array, " m"]


class _Path(NamedTuple):
    point: Float[Array, " n"]
    duals: Float[Array, " m"]
    primal: Float[Array, " k+2*m"]
    """The bounded entries, and each row's shortfall and excess."""
    dual: Float[Array, " k+2*m"]
    """Their reduced costs."""
    central_duals: Float[Array, " m"]
    iteration: XpScalar
    done: XpScalar


def interior_point(programme: Programme, margin: XpScalar) -> Optimum:
    """The point is optimal to rounding. The duals are from where the duality gap was `margin`.

    They leave every reduced cost clear of its own rounding error, however large a column is.
    """
    hessian, cost, matrix, target, least, most, unit = programme
    n, m, k, ridge = len(cost), len(target), len(unit), _PROXIMAL_ROUNDINGS * eps()
    system = xp.block([[hessian, matrix.T], [matrix, xp.zeros((m, m))]])
    magnitudes, constant = abs(system[:n]), xp.concatenate([cost, -target])
    floor, pairs = xp.concatenate([unit, xp.ones(n - k)]), k + 2 * m
    # From the pairs' primal entries to the equations, and from the unknowns to the pairs.
    index, zeros = np.arange(n + m), xp.zeros(n - k)
    concatenate, maximum = xp.concatenate, xp.maximum

    def reach(now: _Path, primal: Float[Array, " k+2*m"], dual: Float[Array, " k+2*m"]) -> XpScalar:
        return 1 / maximum(-xp.minimum(primal / now.primal, dual / now.dual).min(), tiny())

    def iterate(now: _Path) -> _Path:
        unknowns, products = concatenate([now.point, now.duals]), now.primal * now.dual
        terms, gap = magnitudes @ abs(unknowns) + abs(cost) + floor, products.sum()
        slack = now.primal[k : k + m] - now.primal[k + m :]
        residual = system @ unknowns + constant + concatenate([-now.dual[:k], zeros, slack])
        ratios = now.primal / now.dual
        diagonal = concatenate(
            [1 / ratios[:k], zeros, -ratios[k : k + m] - ratios[k + m :] - ridge]
        )
        damping = ridge * xp.minimum(terms, 1) / (1 + abs(now.point))
        diagonal += concatenate([damping, xp.zeros(m)])
        scale = 1 / xp.sqrt(maximum(abs(diagonal), 1))
        scaled = put(system, (index, index), system.diagonal() + diagonal) * scale * scale[:, None]
        solve = lu_solver(scaled)

        def direction(
            share: XpScalar, wanted: Float[Array, " k+2*m"]
        ) -> tuple[Array, Array, Array]:
            """Removes that share of the residual, and changes the products by `wanted`."""
            own, of_rows = wanted[:k] / now.primal[:k], wanted[k:] / now.dual[k:]
            right = concatenate([own, zeros, of_rows[m:] - of_rows[:m]]) - share * residual
            step = scale * solve(scale * right)
            of_duals = concatenate([step[n:], -step[n:]])
            primal = concatenate([step[:k], of_rows - ratios[k:] * of_duals])
            return step, primal, concatenate([own - step[:k] / ratios[:k], of_duals])

        _, primal, dual = direction(1, -products)
        length = xp.minimum(reach(now, primal, dual), 1)
        centring = ((now.primal + length * primal) @ (now.dual + length * dual) / gap) ** 3
        centring = xp.minimum(maximum(centring, (gap > margin) * margin / (2 * gap)), 1)
        wanted = centring * gap / pairs - products - length * primal * dual
        step, primal, dual = direction(1 - centring, wanted)
        short = maximum(xp.minimum(1 - _FRACTION_TO_BOUNDARY, 1 - length), _LEAST_SHORTFALL)
        length = xp.minimum((1 - short) * reach(now, primal, dual), 1)
        primal, dual = now.primal + length * primal, now.dual + length * dual
        # Near zero, a dual's distance from its bound has more digits than their sum.
        duals = xp.where(least == 0, dual[k : k + m], now.duals + length * step[n:])
        sizes = concatenate([terms[:k], xp.ones(2 * m)])
        settled = (xp.minimum(primal, dual / sizes) <= _ZERO_ROUNDINGS * eps()).all() & (
            gap <= margin
        )
        central = select(gap > margin, duals, now.central_duals)
        point = now.point + length * step[:n]
        moved = _Path(point, duals, primal, dual, central, now.iteration + 1, settled)
        return select(xp.isfinite(step).all(), moved, now._replace(done=np.True_))

    duals = xp.where(least < 0, 0.0, xp.minimum(most / 2, 1))
    dual = concatenate([xp.ones(k), duals - least, most - duals])
    point = concatenate([xp.full(k, _FIRST_POINT), zeros])
    first = _Path(point, duals, _FIRST_POINT / dual, dual, duals, 0, np.False_)
    last = while_loop(lambda now: ~now.done & (now.iteration < _MOST_ITERATIONS), iterate, first)
    empty = last.primal[:k] <= _ZERO_ROUNDINGS * eps()
    point = concatenate([xp.where(empty, 0, last.primal[:k]), last.point[k:]])
    return Optimum(point, last.central_duals)
