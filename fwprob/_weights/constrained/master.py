"""The problem restricted to the atoms so far, and how good a measure on them is."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._functionals import Atoms, Derivatives, Weights
from ..._numerics.precision import eps, finite_or_zero, nan_to_inf
from ..._numerics.switch import XpArray, XpScalar, select, xp
from ..._problem import Constraints, Problem, Rows
from ..._state import Duals, StandIn, State, stand_in

_SLACK_POWER = 0.4
"""A power of the rounding error. A bound that is further off, relatively, does not bind."""
_ROUNDING_ERRORS = 8
"""The error of a sum is taken to be this many, relative to the size of its terms."""


class Point(NamedTuple):
    """A measure on the master's atoms."""

    atoms: Atoms
    weights: Weights
    cases: Rows
    """Of the objective: one row, unless it is a `WorstCase`."""
    rows: Rows
    """Of the constraints."""
    sizes: Float[Array, " m"]
    """Of each constraint's terms. Its tolerance and its unit follow from this."""

    @property
    def value(self) -> XpScalar:
        return nan_to_inf(self.cases.values).max()

    def mean(self, duals: Duals) -> XpScalar:
        """Of J over the adversary's cases."""
        return _combined(duals.of_cases, self.cases.values)

    def weighted(self, duals: Duals, field: Literal["values", "columns", "slopes"]) -> XpArray:
        """That field of the Lagrangian: the cases by their shares, and the rows by multipliers."""
        return _combined(duals.shares, getattr(self.cases, field)) + _combined(
            duals.multipliers, getattr(self.rows, field)
        )

    def h(self, duals: Duals) -> Float[Array, " n"]:
        columns = self.weighted(duals, "columns")
        return columns - xp.where(self.weights > 0, columns, 0) @ self.weights

    def terms(self, duals: Duals) -> Float[Array, " n"]:
        """The size of what is summed to give h at each atom."""
        terms = _combined(duals.shares, abs(self.cases.columns))
        terms += _combined(abs(duals.multipliers), abs(self.rows.columns))
        return terms + finite_or_zero(terms) @ self.weights


def _combined(factors: Float[Array, " m"], rows: Float[Array, "m ..."]) -> Float[Array, "..."]:
    """A row whose factor is zero may be infinite."""
    return (xp.where(factors != 0, rows.T, 0) @ factors).T


class Master(NamedTuple):
    problem: Problem
    state: State
    posed: StandIn
    live: Bool[Array, " n"]
    target: XpScalar
    """Stop when the gap on these atoms is within this."""
    resolution: XpScalar
    """Differences in J below this are not worth acting on."""
    value_noise: XpScalar

    @property
    def live_cases(self) -> Bool[Array, " cases"]:
        return xp.asarray(self.posed.live_cases)

    def at(self, atoms: Atoms, weights: Weights) -> Point:
        cases, rows = self.posed.rows(atoms, weights)
        sizes = self.posed.constraints.sizes(rows, atoms, weights, self.problem.domain.unit)
        return Point(atoms, weights, cases, rows, sizes)

    def lagrangian(self, duals: Duals) -> Derivatives:
        return stand_in(self.problem, self.state._replace(duals=duals)).lagrangian

    def excess(self, at: Point) -> Float[Array, " m"]:
        return self.posed.constraints.excess(at.rows.values)

    def tolerance(self, at: Point) -> Float[Array, " m"]:
        return self.posed.constraints.tolerance(at.sizes)

    def is_within_tolerance(self, at: Point) -> XpScalar:
        return (abs(self.excess(at)) <= self.tolerance(at)).all()

    def is_feasible(self, at: Point) -> XpScalar:
        return self.is_within_tolerance(at) & xp.isfinite(at.value)

    def noise(self, at: Point, duals: Duals) -> XpScalar:
        """The rounding error of the Lagrangian."""
        of_objective = xp.where(duals.seeks_feasibility, 0, abs(at.value))
        size = of_objective + abs(duals.multipliers) @ at.sizes
        return _ROUNDING_ERRORS * eps() * size + self.value_noise * ~duals.seeks_feasibility

    def gap(self, at: Point, duals: Duals) -> XpScalar:
        """On these atoms alone, and beyond the rounding error of h."""
        h = at.h(duals) + _ROUNDING_ERRORS * eps() * at.terms(duals)
        slackness = self.posed.constraints.slackness(at.rows.values, duals.multipliers)
        of_cases = at.value - at.mean(duals)
        others = xp.where(duals.seeks_feasibility, 0, of_cases + abs(slackness.sum()))
        return xp.where(self.live & xp.isfinite(h), -h, 0).max() + others

    def refreshed(self, at: Point, duals: Duals) -> Duals:
        """The duals with units that suit this measure, and with J again once it is feasible."""
        units = self.posed.constraints.units(at.sizes)
        # In the feasibility phase they only shrink, so that the violation being minimised settles.
        shrunk = xp.where(at.sizes > 0, xp.minimum(units, duals.units), duals.units)
        kept = duals._replace(
            units=xp.where(duals.seeks_feasibility & (shrunk < np.inf), shrunk, units)
        )
        worst = 1.0 * (xp.arange(len(duals.shares)) == at.cases.values.argmax())
        resumed = Duals(worst, 0 * duals.multipliers, units)
        return select(duals.seeks_feasibility & self.is_feasible(at), resumed, kept)

    def violation_duals(self, at: Point, duals: Duals) -> Duals:
        """Duals that start the feasibility phase: a scaled multiplier of ±1 on each broken row."""
        without_objective = self.refreshed(at, duals._replace(shares=0 * duals.shares))
        broken = xp.sign(self.excess(at)) * (abs(self.excess(at)) > self.tolerance(at))
        broken = broken * self.posed.constraints.priorities
        return without_objective._replace(multipliers=broken / without_objective.units)


def are_slack(
    constraints: Constraints, rows: Float[Array, " m"], sizes: Float[Array, " m"], duals: Duals
) -> Bool[Array, " m"]:
    """Which rows have a multiplier and yet are short of their bound. An interior method leaves a
    trace of one on every bound."""
    near = eps() ** _SLACK_POWER * constraints.units(sizes)
    return constraints.slackness(rows, duals.multipliers) > near * abs(duals.multipliers)
