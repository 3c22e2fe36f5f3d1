"""The linear step: the best density if J and the constraints were their tangents."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.precision import finite_or_zero
from .._numerics.switch import XpArray
from .._problem import Problem
from .._state import Duals
from .._weights.constrained.master import Point
from .dual import ByRow, Optimum, Programme, solved
from .penalty import AtNodes, Penalty

_OF_THE_VIOLATION = 0.01
"""The feasibility phase adds a penalty of this part of the violation, to make its step unique."""
_WIDER = (1e6, 1e3, 30.0)
"""Factors on the penalty. Each solve starts the next, if the last multipliers are no guide."""


class LinearStep(NamedTuple):
    programme: Programme
    """Its rows are the total mass, then any cases, and then the constraints' bounds."""
    optimum: Optimum
    sides: Float[np.ndarray, "k m"]
    """Which constraint each bound is on, with −1 for a lower bound."""
    units: Float[Array, " m"]
    seeks_feasibility: bool
    """Whether no weights on these nodes meet the constraints, so that J is set aside."""

    @property
    def _bounds(self) -> slice:
        rows = len(self.programme.targets)
        return slice(rows - len(self.sides), rows)

    def duals(self, optimum: Optimum, cases: int) -> Duals:
        """At an optimum of this programme, or of one with further rows."""
        multipliers: XpArray = optimum.duals[self._bounds] @ self.sides
        shares: XpArray = optimum.duals[1 : self._bounds.start]
        if not len(shares):
            shares = np.full(cases, 1.0 - self.seeks_feasibility)
        return Duals(shares / (shares.sum() or 1), multipliers, self.units)

    def h_and_level(self, weights: AtNodes) -> tuple[AtNodes, float]:
        """The Lagrangian's h at the nodes, and the level that the response is measured from."""
        h = self.programme.cost + self.optimum.duals[1:] @ self.programme.rows[1:]
        return h - h @ weights, -self.optimum.duals[0] - h @ weights

    def weighted_violation(self, weights: AtNodes) -> float:
        """The sum over the bounds of each multiplier times its excess."""
        return float(self.optimum.duals[self._bounds] @ self.programme.rows[self._bounds] @ weights)


def linear_step(
    problem: Problem, at: Point, volumes: AtNodes, penalty: Penalty, last: Duals
) -> LinearStep:
    """If no weights meet the constraints' tangents, it minimises their squared violation."""
    constraints, n = problem.constraints, len(volumes)
    is_equality, units = constraints.lower == constraints.upper, constraints.units(at.sizes)
    sides = np.vstack([np.eye(len(constraints)), -np.eye(len(constraints))])
    bounds = np.append(constraints.upper, -constraints.lower)
    kept = np.isfinite(bounds) & np.append(np.ones_like(is_equality), ~is_equality)
    sides, bounds = sides[kept], bounds[kept]
    is_inequality = abs(sides) @ is_equality == 0
    # Each row is zero on average where it binds, and so far from parallel to the total mass.
    rows = sides @ at.rows.columns[:, :n] + (sides @ at.rows.offsets - bounds)[:, None]

    def posed(penalty: Penalty, cost: XpArray, cases: XpArray, softness: ByRow) -> Programme:
        k = len(cases)
        return Programme(
            penalty,
            volumes,
            cost,
            rows=np.vstack([np.ones(n), cases, rows]),
            targets=np.append(1.0, np.zeros(k + len(rows))),
            is_inequality=np.concatenate([[False], np.ones(k, bool), is_inequality]),
            is_case=np.concatenate([[False], np.ones(k, bool), np.zeros(len(rows), bool)]),
            softness=np.append(np.zeros(1 + k), softness),
        )

    columns, no_cases, hard = at.cases.columns[:, :n], np.zeros((0, n)), np.zeros(len(rows))
    if len(columns) == 1:
        programme, shares = posed(penalty, columns[0], no_cases, hard), []
    else:
        cases = columns + (at.cases.values - at.cases.values.max())[:, None]
        programme, shares = posed(penalty, np.zeros(n), cases, hard), last.of_cases
    warm = sides @ last.multipliers * ~last.seeks_feasibility
    first = np.concatenate([[0], shares, np.where(is_inequality, np.maximum(warm, 0), warm)])
    optimum = solved(programme, first, is_warm=False)
    if not optimum.is_met and len(first) > 1:
        optimum = _by_continuation(programme, np.concatenate([[0], shares, 0 * warm]))
    broken = finite_or_zero(constraints.excess(at.rows.values) / units)
    if optimum.is_met or not broken.any():
        return LinearStep(programme, optimum, sides, units, seeks_feasibility=False)

    l2 = _OF_THE_VIOLATION * (broken @ broken) / (at.weights[:n] ** 2 / volumes).sum()
    programme = posed(Penalty(penalty.cap, l2=l2), np.zeros(n), no_cases, (sides @ units) ** 2)
    optimum = solved(programme, np.zeros(1 + len(rows)), is_warm=False)
    return LinearStep(programme, optimum, sides, units, seeks_feasibility=True)


def _by_continuation(programme: Programme, duals: ByRow) -> Optimum:
    for factor in _WIDER:
        wider = programme._replace(penalty=programme.penalty.scaled(factor))
        optimum = solved(wider, duals, is_warm=False)
        if not optimum.is_met:
            return optimum
        duals = optimum.duals
    return solved(programme, duals, is_warm=False)
