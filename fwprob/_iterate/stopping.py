"""When to give up on a solve that has not converged, and which measure to keep."""

import numpy as np

from .._gap.convergence import IDLE_STEPS, first_that_holds
from .._gap.kinks import SecondDifferences, around
from .._numerics.precision import difference_step
from .._numerics.sequences import FIXED_SEED, low_discrepancy
from .._numerics.switch import XpScalar, xp
from .._problem import Problem
from .._solvers import Recursion
from .._state import State, stand_in
from .._status import Status

_FINAL = Status.CONVERGED, Status.UNCONFIRMED, Status.UNPROVED, Status.INFEASIBLE, Status.ESCAPED
"""A state with such a status holds the evidence for it."""
_NEAR_ROUNDING = 1e3
"""A solve that stalls within this many rounding errors of h has met the limit of precision."""
_SPREAD_OUT = 256
"""The atoms that a default run spends on an optimum that wants ever more."""
_STEPS_HELD = 3
"""The steps that it then takes on those atoms, to put them to the best use."""
_MOST_USEFUL_ATOMS = 4096
"""A step on more than this takes too long for a default run."""
_MASS_ON_RIDGES = 0.25
"""A stray atom on a kink does not make an optimum spread out. This much mass does."""


def outcome(recursion: Recursion, state: State, max_steps: int, steps_held: XpScalar) -> XpScalar:
    """The state's own status if that ends the solve, or else a reason to give up, or `RUNNING`."""
    plan = recursion.plan
    is_full = plan.max_atoms is not None and state.live.all()
    may_stall = is_full | (not plan.adds_one_atom) | ~state.feasible
    is_stalled = may_stall & (state.last_gain.steps_since >= IDLE_STEPS)
    left = xp.maximum(state.gap, state.residual)
    status = first_that_holds(
        (state.status, state.status != int(Status.RUNNING)),
        (Status.MAX_STEPS, state.steps >= max_steps),
        (Status.MAX_ATOMS, is_stalled & is_full),
        (Status.PRECISION_LIMIT, is_stalled & (left <= _NEAR_ROUNDING * state.rounding.h_noise)),
        (Status.STALLED, is_stalled),
        (Status.SPREAD_OUT, (steps_held >= _STEPS_HELD) & state.yardstick.is_repeatable),
        (Status.RUNNING, True),
    )
    return state.weight_set.upheld(recursion.problem, state._replace(status=status))


def is_final(status: XpScalar) -> XpScalar:
    return (status == xp.array([*map(int, _FINAL)])).any()


def has_stalled(status: XpScalar) -> XpScalar:
    return (status == int(Status.STALLED)) | (status == int(Status.PRECISION_LIMIT))


def explained(status: XpScalar, found: State) -> XpScalar:
    """A solve that has stalled may have done so because mass escapes, as its last search shows."""
    has_escaped = has_stalled(status) & (found.status == int(Status.ESCAPED))
    return xp.where(has_escaped, found.status, status)[()]


def is_better(state: State, best: State, chosen_step: XpScalar | None) -> XpScalar:
    """Whether to return `state` rather than `best`."""
    if chosen_step is None:
        replaces = state.weight_set.is_better(state, best)
    else:
        replaces = state.steps <= chosen_step
    nearer = state.admissible | (state.feasibility.violation <= best.feasibility.violation)
    replaces = xp.where(best.admissible, state.admissible & replaces, nearer)
    return is_final(state.status) | (xp.isfinite(state.value) & replaces)


def wants_endless_atoms(problem: Problem, state: State, capacity: int) -> bool:
    """Whether growing to `capacity` is futile: the optimum is spread out, so that the gap falls
    about as 1/n, and no practical number of atoms would reach `tol`. So it is when h is noise."""
    if capacity <= max(len(state.weights), _SPREAD_OUT):
        return False
    if not state.yardstick.is_repeatable:
        return True
    is_hopeless = np.sum(state.live) * state.gap > _MOST_USEFUL_ATOMS * state.tol
    return bool(is_hopeless and _share_on_ridges(problem, state) > _MASS_ON_RIDGES)


def _share_on_ridges(problem: Problem, state: State) -> XpScalar:
    """Of the mass, on atoms at which h has a concave kink. Splitting one always lowers J."""
    at_atoms, h = stand_in(problem, state).lagrangian.influence(state.atoms, state.weights)
    (n, d), domain = state.atoms.shape, problem.domain
    direction = (low_discrepancy(FIXED_SEED, n, d) - 0.5) * domain.unit * domain.continuous
    points = around(state.atoms, difference_step() * direction).reshape(-1, d)
    found = SecondDifferences.of(at_atoms.h, h(domain.retract(points)).reshape(-1, n))
    is_concave = (found.near < 0) & (found.far < found.near)
    on_ridge = is_concave & found.show_kink(state.rounding.h_noise)
    return state.weights @ on_ridge / state.weights.sum()
