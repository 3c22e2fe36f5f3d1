"""How a state stands with its constraints."""

from typing import NamedTuple

import numpy as np

from ..._measure import Measure
from ..._numerics.switch import XpScalar, cond, select, xp
from ..._problem import Problem
from ..._state import Feasibility, State, stand_in
from ..._status import Status
from .master import Master, Point, are_slack

_UNINVOLVED = 1e-6
"""In the feasibility phase a broken row has a scaled multiplier of one. One below this is in no
conflict."""


def _master(problem: Problem, state: State, mu: Measure) -> Master:
    return Master(problem, state, stand_in(problem, state), mu.weights > 0, 0.0, 0.0, 0.0)


def measured(problem: Problem, state: State, mu: Measure) -> Point:
    """The measure, with the objective's cases and the constraints evaluated at it."""
    return _master(problem, state, mu).at(mu.atoms, mu.weights)


def with_first_duals(problem: Problem, state: State) -> State:
    """A start that breaks the constraints begins with the multipliers of its violation."""
    master = _master(problem, state, mu := state.support)
    at, duals = master.at(mu.atoms, mu.weights), state.duals
    is_met = master.is_within_tolerance(at)
    duals = select(is_met, master.refreshed(at, duals), master.violation_duals(at, duals))
    return state._replace(duals=duals)


class Slackness(NamedTuple):
    term: XpScalar
    """Of the gap. It is negative where bounds are broken."""
    excusable: XpScalar
    """How much of it the tolerances on the constraints could explain."""

    @property
    def conflict(self) -> XpScalar:
        """In the feasibility phase: no measure is allowed, unless h is lower than minus this.

        Every measure's weighted violation is at least this one's less the gap.
        """
        return -self.term / 2 - self.excusable


def with_feasibility(problem: Problem, state: State, at: Point) -> tuple[State, Slackness]:
    """The state with its `feasibility` at this point, and the complementary slackness there."""
    posed, duals = stand_in(problem, state), state.duals
    constraints, multipliers = posed.constraints, duals.multipliers
    broken, tolerance = abs(constraints.excess(at.rows.values)), constraints.tolerance(at.sizes)
    slackness = constraints.slackness(at.rows.values, multipliers)
    is_slack = are_slack(constraints, at.rows.values, at.sizes, duals)
    is_slack |= duals.seeks_feasibility & (abs(multipliers) * duals.units < _UNINVOLVED)
    feasible = (broken <= tolerance).all() & ~duals.seeks_feasibility
    reported = xp.where(is_slack, 0, multipliers)[constraints.given_order]
    feasibility = Feasibility(reported, broken.max(initial=0), feasible, feasible)
    excusable = abs(multipliers) @ (tolerance + posed.margins)
    return state._replace(feasibility=feasibility), Slackness(slackness.sum(), excusable)


def upheld_status(problem: Problem, state: State) -> XpScalar:
    """A certificate of infeasibility is void if its constraints are not convex."""
    is_void = cond(
        len(problem.constraints.functionals) > 0 and state.status == int(Status.INFEASIBLE),
        lambda: state.weight_set.is_seen_nonconvex(problem, state),
        lambda: np.False_,
    )
    return xp.where(is_void, np.int32(Status.STALLED), state.status)
