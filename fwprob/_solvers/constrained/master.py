"""The problem restricted to the atoms so far, and how good a measure on them is."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._functionals import Atoms, Derivatives, Weights
from ..._numerics.precision import eps, finite_or_zero, nan_to_inf
from ..._numerics.switch import select, xp
from ..._problem import Prices, Problem, Rows, Surrogate
from ..state import live_slots

_ROUNDING_ERRORS = 8
"""In a sum, relative to the size of its terms."""


class Point(NamedTuple):
    """A measure on the master's atoms."""

    atoms: Atoms
    weights: Weights
    cases: Rows
    """Of the objective: one row, unless it is a `WorstCase`."""
    rows: Rows
    """Of the constraints."""
    sizes: Float[Array, " m"]

    @property
    def value(self) -> Any:
        return nan_to_inf(self.cases.values).max()

    def mean(self, prices: Prices) -> Any:
        """Of J over the adversary's cases."""
        return _combined(prices.of_cases, self.cases.values)

    def priced(self, prices: Prices, field: str) -> Any:
        """The Lagrangian's `values`, `columns` or `slopes`."""
        return _combined(prices.shares, getattr(self.cases, field)) + _combined(
            prices.multipliers, getattr(self.rows, field)
        )

    def h(self, prices: Prices) -> Float[Array, " n"]:
        columns = self.priced(prices, "columns")
        return columns - xp.where(self.weights > 0, columns, 0) @ self.weights

    def terms(self, prices: Prices) -> Float[Array, " n"]:
        """The size of what is summed to give h at each atom."""
        terms = _combined(prices.shares, abs(self.cases.columns))
        terms += _combined(abs(prices.multipliers), abs(self.rows.columns))
        return terms + finite_or_zero(terms) @ self.weights


def _combined(factors: Float[Array, " m"], rows: Float[Array, "m ..."]) -> Any:
    """A row whose factor is zero may be infinite."""
    return (xp.where(factors != 0, rows.T, 0) @ factors).T


class Master(NamedTuple):
    problem: Problem
    surrogate: Surrogate
    live: Bool[Array, " n"]
    target: Any
    """Stop when the gap on these atoms is within this."""
    resolution: Any
    """Differences in J below this are not worth acting on."""
    value_noise: Any

    @property
    def live_cases(self) -> Bool[Array, " cases"]:
        cases, shares = self.surrogate.cases, self.surrogate.prices.shares
        return xp.ones(1, bool) if cases is None else live_slots(cases, 0 * shares)

    def at(self, atoms: Atoms, weights: Weights) -> Point:
        problem, count = self.problem, len(self.surrogate.prices.shares)
        found = problem._rows(self.surrogate, atoms, weights)
        cases, rows = found.part(slice(count)), found.part(slice(count, None))
        sizes = problem._constraints.sizes(rows, atoms, weights, problem.domain._unit)
        return Point(atoms, weights, cases, rows, sizes)

    def lagrangian(self, prices: Prices) -> Derivatives:
        return self.problem._derivatives(self.surrogate._replace(prices=prices))

    def excess(self, at: Point) -> Float[Array, " m"]:
        return self.problem._constraints.excess(at.rows.values)

    def tolerance(self, at: Point) -> Float[Array, " m"]:
        return self.problem._constraints.tolerance(at.sizes)

    def is_feasible(self, at: Point) -> Any:
        return (abs(self.excess(at)) <= self.tolerance(at)).all() & xp.isfinite(at.value)

    def noise(self, at: Point, prices: Prices) -> Any:
        """The rounding error of the Lagrangian."""
        size = xp.where(prices.restoring, 0, abs(at.value)) + abs(prices.multipliers) @ at.sizes
        return _ROUNDING_ERRORS * eps() * size + self.value_noise * ~prices.restoring

    def gap(self, at: Point, prices: Prices) -> Any:
        """On these atoms alone, and beyond the rounding error of h."""
        h = at.h(prices) + _ROUNDING_ERRORS * eps() * at.terms(prices)
        slackness = self.problem._constraints.slackness(at.rows.values, prices.multipliers)
        of_cases = at.value - at.mean(prices)
        others = xp.where(prices.restoring, 0, of_cases + abs(slackness.sum()))
        return xp.where(self.live & xp.isfinite(h), -h, 0).max() + others

    def refreshed(self, at: Point, prices: Prices) -> Prices:
        """With units that suit this measure, and the objective back in once it is feasible."""
        units = self.problem._constraints.units(at.sizes)
        # While restoring they only shrink, so that the violation being minimised settles.
        shrunk = xp.where(at.sizes > 0, xp.minimum(units, prices.units), prices.units)
        kept = prices._replace(units=xp.where(prices.restoring & (shrunk < np.inf), shrunk, units))
        worst = 1.0 * (xp.arange(len(prices.shares)) == at.cases.values.argmax())
        resumed = Prices(worst, 0 * prices.multipliers, units)
        return select(prices.restoring & self.is_feasible(at), resumed, kept)

    def restoring_prices(self, at: Point, prices: Prices) -> Prices:
        """Those of the violation itself, as a start."""
        restoring = self.refreshed(at, prices._replace(shares=0 * prices.shares))
        broken = xp.sign(self.excess(at)) * (abs(self.excess(at)) > self.tolerance(at))
        return restoring._replace(multipliers=broken / restoring.units)
