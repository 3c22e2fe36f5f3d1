"""When to give up on a solve that has not converged, and which measure to keep."""

from typing import Any

import numpy as np

from .._numerics.precision import difference_step
from .._numerics.sequences import FIXED_SEED, low_discrepancy
from .._numerics.settings import solver_settings
from .._numerics.switch import cond, xp
from .._problem import Problem
from .._solvers import Solver, State
from .._solvers.convergence import IDLE_STEPS
from .._status import Status
from .convexity import is_seen_nonconvex

_FINAL = Status.CONVERGED, Status.UNCONFIRMED, Status.UNPROVED, Status.INFEASIBLE
"""A state with such a status holds the evidence for it."""
_NEAR_ROUNDING = 1e3
"""A solve that stalls within this many rounding errors of h has met the limit of precision."""
_SPREAD_OUT, _STEPS_HELD = 256, 3
"""The atoms that a default run spends on an optimum that wants ever more, and the steps."""
_MOST_USEFUL_ATOMS = 4096
"""A step on more than this takes too long for a default run."""
_MASS_ON_RIDGES = 0.25
"""A stray atom on a kink does not make an optimum spread out. This much mass does."""
_FURTHER, _ABOVE_ROUNDING = 8, 8
"""A kink shows in second differences at two lengths in the first ratio, which must stand the second
times clear of the rounding error."""


def outcome(problem: Problem, solver: Solver, state: State, max_steps: int, steps_held: Any) -> Any:
    """The state's own status if that ends the solve, or else a reason to give up, or `RUNNING`."""
    full = (solver.max_atoms is not None) & state.live.all()
    may_stall = full | (not solver._adds_one_atom) | ~state.feasible
    stalled = may_stall & (state.last_gain.steps_since >= IDLE_STEPS)
    left = state.gap if state.profile is None else xp.maximum(state.gap, state.profile.fall)
    reasons = [  # The first that holds.
        (Status.MAX_STEPS, state.steps >= max_steps),
        (Status.MAX_ATOMS, stalled & full),
        (Status.PRECISION_LIMIT, stalled & (left <= _NEAR_ROUNDING * state.rounding.h_noise)),
        (Status.STALLED, stalled),
        (Status.SPREAD_OUT, (steps_held >= _STEPS_HELD) & (not problem._is_sampled)),
        (Status.RUNNING, True),
    ]
    codes, holds = zip(*reasons, strict=True)
    reason = xp.array([*map(int, codes)], np.int32)[xp.array(holds).argmax()]
    return xp.where(state.status == int(Status.RUNNING), reason, _upheld(problem, state))


def _upheld(problem: Problem, state: State) -> Any:
    """The state's status. A certificate of conflict is void if its constraints are not convex."""
    if not problem._constraints.functionals:
        return state.status
    is_void = cond(
        state.status == int(Status.INFEASIBLE),
        lambda: is_seen_nonconvex(problem, state),
        lambda: np.False_,
    )
    return xp.where(is_void, np.int32(Status.STALLED), state.status)


def is_final(status: Any) -> Any:
    return (status == xp.array([*map(int, _FINAL)])).any()


def is_better(solver: Solver, state: State, best: State, chosen_step: Any) -> Any:
    """Whether to return `state` rather than `best`."""
    replaces = solver._is_better(state, best) if chosen_step is None else state.steps <= chosen_step
    nearer = state.admissible | (state.violation <= best.violation)
    replaces = xp.where(best.admissible, state.admissible & replaces, nearer)
    return is_final(state.status) | (xp.isfinite(state.value) & replaces)


def wants_endless_atoms(problem: Problem, state: State, capacity: int) -> bool:
    """Whether growing to `capacity` is futile: the optimum is spread out, so that the gap falls
    about as 1/n, and no practical number of atoms would reach `tol`."""
    if capacity <= max(len(state.weights), _SPREAD_OUT):
        return False
    hopeless = np.sum(state.live) * state.gap > _MOST_USEFUL_ATOMS * state.tol
    return problem._is_sampled or bool(
        hopeless and _mass_on_ridges(problem, state) > _MASS_ON_RIDGES
    )


@solver_settings()
def _mass_on_ridges(problem: Problem, state: State) -> Any:
    """The mass of the atoms at which h has a concave kink. Splitting one always lowers J."""
    at_atoms, h = problem._derivatives(state.surrogate).influence(state.atoms, state.weights)
    (n, d), domain = state.atoms.shape, problem.domain
    direction = (low_discrepancy(FIXED_SEED, n, d) - 0.5) * domain._unit * domain._continuous
    shifts = difference_step() * np.array([-_FURTHER, -1, 1, _FURTHER])[:, None, None] * direction
    rises = h(domain._retract((state.atoms + shifts).reshape(-1, d))).reshape(4, n) - at_atoms.h
    near, far = rises[1] + rises[2], rises[0] + rises[3]
    # Across a kink the second difference grows like the distance, and otherwise like its square.
    concave = near < -_ABOVE_ROUNDING * state.rounding.h_noise
    on_kink = concave & (far < near) & (far > _FURTHER**1.5 * near)
    return state.weights @ on_kink
