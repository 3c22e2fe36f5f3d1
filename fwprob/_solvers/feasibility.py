"""How a state stands with its constraints."""

from typing import Any

from .._measure import Measure
from .._numerics.precision import eps
from .._numerics.switch import select, xp
from .._problem import Problem
from .constrained.master import Master, Point
from .state import State

_SLACK = 0.4
"""A power of the rounding error. A bound that is further off, relatively, does not bind."""
_UNINVOLVED = 1e-6
"""While restoring, a broken row has a scaled price of one. One below this is in no conflict."""


def _master(problem: Problem, state: State, mu: Measure) -> Master:
    return Master(problem, state.surrogate, mu.weights > 0, 0.0, 0.0, 0.0)


def measured(problem: Problem, state: State, mu: Measure) -> Point:
    return _master(problem, state, mu).at(mu.atoms, mu.weights)


def with_first_prices(problem: Problem, state: State) -> State:
    """A start that breaks the constraints is first priced by its violation."""
    mu, prices = state.support, state.surrogate.prices
    master, at = _master(problem, state, mu), measured(problem, state, mu)
    is_met = (abs(master.excess(at)) <= master.tolerance(at)).all()
    prices = select(is_met, master.refreshed(at, prices), master.restoring_prices(at, prices))
    return state._replace(surrogate=state.surrogate._replace(prices=prices))


def with_feasibility(problem: Problem, state: State, at: Point) -> tuple[State, Any, Any]:
    """The state with its violation and multipliers; the slackness term of the gap; and how much of
    that term the tolerances on the constraints could explain."""
    constraints, multipliers = problem._constraints, state.surrogate.prices.multipliers
    broken, tolerance = abs(constraints.excess(at.rows.values)), constraints.tolerance(at.sizes)
    slackness = constraints.slackness(at.rows.values, multipliers)
    # An interior method leaves a trace of a price on every bound.
    is_slack = slackness > eps() ** _SLACK * abs(multipliers) * constraints.units(at.sizes)
    prices = state.surrogate.prices
    is_slack |= prices.restoring & (abs(multipliers) * prices.units < _UNINVOLVED)
    feasible = (broken <= tolerance).all() & ~prices.restoring
    state = state._replace(
        violation=broken.max(initial=0),
        feasible=feasible,
        admissible=feasible,
        multipliers=xp.where(is_slack, 0, multipliers)[constraints.given_order],
    )
    return state, slackness.sum(), abs(multipliers) @ (tolerance + state.surrogate.margins)


def margin_of_infeasibility(problem: Problem, state: State) -> Any:
    """While restoring: no measure meets the constraints, unless h is lower than minus this."""
    _, slackness, excusable = with_feasibility(
        problem, state, measured(problem, state, state.support)
    )
    return certain_violation(state, -slackness, excusable)


def certain_violation(state: State, violation: Any, excusable: Any) -> Any:
    """Every measure's priced violation is at least this one's less the gap."""
    return violation / 2 - excusable - state.rounding.h_noise
