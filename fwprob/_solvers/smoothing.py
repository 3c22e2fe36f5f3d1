"""Closing in on a kinked objective or `Constraint` through `smoothed(τ)`, which lies below it."""

from typing import Any

from .._measure import Measure
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.switch import xp
from .._problem import Problem, Rows
from .feasibility import measured
from .state import State

_SHARPENING, _SOLVED = 0.1, 0.01
"""τ falls by the first once the smoothed gap is within the second of the size of h."""
_SAFETY, _OF_THE_TOLERANCE, _OF_THE_ROW = 2, 0.45, 1e-4
"""A smoothed row is tightened by the first times its distance below the true one. That may cost the
second part of the tolerance, and be the third part of the row's size."""


def _shortfall(problem: Problem, state: State, mu: Measure) -> tuple[Any, Any]:
    """The true rows, and how far the smoothed ones are below them."""
    exact, smooth = (
        Rows.joined(rows.rows(mu.atoms, mu.weights)).values
        for rows in (problem._constraints, problem._smooth_constraints(state.surrogate))
    )
    return exact, xp.fmax(exact - smooth, 0)


def sharpened(problem: Problem, state: State) -> State:
    """Lower τ once the smoothed problem is solved well enough that smoothing is the obstacle."""
    enough = xp.minimum(state.smoothing_gap, _SOLVED * state.rounding.h_size)
    solved, tau = state.surrogate_gap < xp.maximum(enough, state.tol / 2), state.surrogate.smoothing
    due = solved & (state.smoothing_gap > state.tol / 2) & (tau > eps())
    factor = xp.where(due, _SHARPENING, 1)
    surrogate = state.surrogate._replace(smoothing=tau * factor)
    if problem._constraints.is_smoothed:
        prices, shortfall = surrogate.prices, factor * _shortfall(problem, state, state.support)[1]
        affordable = _OF_THE_TOLERANCE * state.tol / (abs(prices.multipliers).sum() + tiny())
        margins = xp.minimum(
            xp.minimum(_SAFETY * shortfall, affordable), _OF_THE_ROW * prices.units
        )
        surrogate = surrogate._replace(margins=finite_or_zero(margins) * state.feasible)
    return state._replace(surrogate=surrogate)


def with_true_constraints(problem: Problem, state: State, mu: Measure) -> State:
    """Judge the measure by the constraints as given. While it breaks one, smoothing is to blame."""
    constraints, surrogate = problem._constraints, state.surrogate
    exact, shortfall = _shortfall(problem, state, mu)
    broken = abs(constraints.excess(exact))
    tolerance = constraints.tolerance(measured(problem, state, mu).sizes)
    admissible = state.feasible & (broken <= tolerance).all()
    prices = abs(surrogate.prices.multipliers)
    blame = xp.maximum(prices @ finite_or_zero(shortfall), state.tol) * ~admissible
    # The lower bound is for the true bounds, and so is looser by what the margins cost.
    gap = state.smoothing_gap + prices @ surrogate.margins + blame
    return state._replace(violation=broken.max(), admissible=admissible, smoothing_gap=gap)
