"""The linear step: the best density if J and the constraints were their tangents."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.precision import finite_or_zero
from ..._problem import Problem
from ..._problem.surrogate import Prices
from ..constrained.master import Point
from .dual import Optimum, Programme, solved
from .penalty import Penalty

_OF_THE_VIOLATION = 0.01
"""While restoring, the penalty that makes the step unique is this part of what is minimised."""
_WIDER = (1e6, 1e3, 30.0, 1.0)
"""Factors on the penalty. Each solve starts the next, for when the last prices are no guide."""


class LinearStep(NamedTuple):
    programme: Programme
    optimum: Optimum
    sides: Float[np.ndarray, "k m"]
    """Which constraint each of the programme's last rows bounds, with −1 for a lower bound."""
    units: Float[Array, " m"]
    is_restoring: bool
    """Whether no weights on these nodes meet the constraints, so that J is set aside."""

    def prices(self, optimum: Optimum, cases: int) -> Prices:
        first = len(self.programme.targets) - len(self.sides)
        multipliers: Any = optimum.prices[first : first + len(self.sides)] @ self.sides
        shares: Any = (
            optimum.prices[1:first] if first > 1 else np.full(cases, 1.0 - self.is_restoring)
        )
        return Prices(shares / (shares.sum() or 1), multipliers, self.units)

    def h_and_level(self, weights: Float[np.ndarray, " n"]) -> tuple[Any, float]:
        """The Lagrangian's h at the nodes, and the level that the response is measured from."""
        h = self.programme.cost + self.optimum.prices[1:] @ self.programme.rows[1:]
        return h - h @ weights, -self.optimum.prices[0] - h @ weights


def linear_step(
    problem: Problem, at: Point, volumes: Float[np.ndarray, " n"], penalty: Penalty, last: Prices
) -> LinearStep:
    constraints, n = problem._constraints, len(volumes)
    is_equality, units = constraints.lower == constraints.upper, constraints.units(at.sizes)
    sides = np.vstack([np.eye(len(constraints)), -np.eye(len(constraints))])
    bounds = np.append(constraints.upper, -constraints.lower)
    kept = np.isfinite(bounds) & np.append(np.ones_like(is_equality), ~is_equality)
    sides, bounds = sides[kept], bounds[kept]
    is_signed = abs(sides) @ is_equality == 0
    # Each row is zero on average where it binds, and so far from parallel to the total mass.
    rows = sides @ at.rows.columns[:, :n] + (sides @ at.rows.offsets - bounds)[:, None]

    def posed(penalty: Penalty, cost: Any, cases: Any, give: Any) -> Programme:
        k = len(cases)
        return Programme(
            penalty,
            volumes,
            cost,
            np.vstack([np.ones(n), cases, rows]),
            np.append(1.0, np.zeros(k + len(rows))),
            np.concatenate([[False], np.ones(k, bool), is_signed]),
            np.concatenate([[False], np.ones(k, bool), np.zeros(len(rows), bool)]),
            np.append(np.zeros(1 + k), give),
        )

    columns, none = at.cases.columns[:, :n], np.zeros((0, n))
    if len(columns) == 1:
        programme, shares = posed(penalty, columns[0], none, 0 * bounds), []
    else:
        cases = columns + (at.cases.values - at.cases.values.max())[:, None]
        programme, shares = posed(penalty, np.zeros(n), cases, 0 * bounds), last.of_cases
    warm = sides @ last.multipliers * ~last.restoring
    first = np.concatenate([[0], shares, np.where(is_signed, np.maximum(warm, 0), warm)])
    optimum = solved(programme, first, is_warm=False)
    if not optimum.is_met and len(first) > 1:
        optimum = _by_narrowing(programme, np.concatenate([[0], shares, 0 * warm]))
    broken = finite_or_zero(constraints.excess(at.rows.values) / units)
    if optimum.is_met or not broken.any():
        return LinearStep(programme, optimum, sides, units, False)
    slight = _OF_THE_VIOLATION * (broken @ broken) / (at.weights[:n] ** 2 / volumes).sum()
    programme = posed(Penalty(penalty.cap, l2=slight), np.zeros(n), none, (sides @ units) ** 2)
    optimum = solved(programme, np.zeros(1 + len(rows)), is_warm=False)
    return LinearStep(programme, optimum, sides, units, True)


def _by_narrowing(programme: Programme, prices: Any) -> Optimum:
    cap, entropy, l2 = programme.penalty
    for factor in _WIDER:
        wider = programme._replace(penalty=Penalty(cap, factor * entropy, factor * l2))
        optimum = solved(wider, prices, is_warm=False)
        if not optimum.is_met:
            break
        prices = optimum.prices
    return optimum  # pyright: ignore[reportPossiblyUnboundVariable]
