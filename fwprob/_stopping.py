"""When to give up, and which measure to keep. Most rules take NumPy and JAX values alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from ._compile import compiled
from ._inputs import is_traced
from ._numerics import eps_of, low_discrepancy
from ._problem import Problem
from ._solvers import Solver, State
from ._status import Status

_IDLE_STEPS = 6
_MOST_USEFUL_ATOMS = 4096


def is_better(state: State, best: State, chosen_step: Any = None) -> Any:
    """Whether to return `state` rather than `best`. The gap decides between equal values."""
    tied = state.value <= best.value + state.value_noise
    lower = state.value < best.value - state.value_noise
    usable = (state.value > -np.inf) & (state.value < np.inf)
    replaces = lower | (tied & (state.gap <= best.gap)) | (best.value != best.value)
    if state.surrogate.sample is not None:
        replaces = state.gap < np.inf  # Values from different samples say less than their order.
    if chosen_step is not None:
        replaces = state.steps <= chosen_step
    nearer = state.feasible | (~best.feasible & (state.violation <= best.violation))
    replaces = (state.feasible & best.feasible & replaces) | (~best.feasible & nearer)
    return (state.status == int(Status.CONVERGED)) | (usable & replaces)


class Pace(NamedTuple):
    """The steps since the last gain.

    A gain halves the gap or the violation, lowers J by a fair part of the gap, or changes the
    surrogate for a closer one.
    """

    gap: Any
    value: Any
    violation: Any
    closeness: Any
    idle: Any

    @classmethod
    def at(cls, state: State) -> "Pace":
        return cls(*_marks(state), 0 * state.steps)

    def after(self, state: State, share: float) -> "Pace":
        """`share` is the part of the gap that counts as a fair fall."""
        xp = jnp if is_traced(state) else np
        gap, value, violation, closeness = _marks(state)
        fall = state.value_noise + (share * gap if share else 0)
        gained = (gap < self.gap / 2) | (value + fall < self.value) | (closeness > self.closeness)
        gained |= (violation < self.violation / 2) | (
            state.feasible & (state.surrogate.sample is not None)
        )
        return Pace(
            xp.where(gained, xp.minimum(self.gap, gap), self.gap),
            xp.where(gained, xp.minimum(self.value, value), self.value),
            xp.where(gained, xp.minimum(self.violation, violation), self.violation),
            closeness,
            xp.where(gained, 0, self.idle + 1),
        )

    @property
    def stalled(self) -> Any:
        return self.idle >= _IDLE_STEPS


def _marks(state: State) -> tuple[Any, Any, Any, Any]:
    """The gap and the value of an infeasible measure are no marks to beat."""
    xp = jnp if is_traced(state) else np
    return (
        xp.where(state.feasible, state.gap, np.inf),
        xp.where(state.feasible, state.value, np.inf),
        xp.where(state.feasible, 0, state.violation),
        xp.log(state.surrogate.penalty) - xp.log(state.surrogate.smoothing),
    )


def fair_share(max_steps: int | None) -> float:
    """A user who sets `max_steps` gets them, for as long as they gain anything at all."""
    return 0.1 if max_steps is None else 0.0


def gives_up(solver: Solver, state: State, pace: Pace) -> Any:
    full = (solver.max_atoms is not None) & state.live.all()
    return pace.stalled & (full | (not solver.adds_one_atom) | ~state.feasible)


def stall_status(state: State, best: State, capacity_is_fixed: bool) -> Any:
    """The likeliest reason for making no progress."""
    xp = jnp if is_traced(state) else np
    by_rounding = state.gap <= 1e3 * state.h_noise
    status = xp.where(by_rounding, int(Status.PRECISION_LIMIT), int(Status.STALLED))
    status = xp.where(best.feasible, status, int(Status.INFEASIBLE))
    return xp.where(capacity_is_fixed & xp.all(state.live), int(Status.MAX_ATOMS), status)


def wants_endless_atoms(problem: Problem, state: State) -> bool:
    """Whether the optimum is spread out, and no practical number of atoms would reach `tol`.

    The gap of such a problem falls about as 1/n.
    """
    hopeless = np.sum(state.live) * state.gap > _MOST_USEFUL_ATOMS * state.tol
    return bool(hopeless and _mass_on_ridges(problem, state) > 0.25)


@compiled
def _mass_on_ridges(problem: Problem, state: State) -> Scalar:
    """The mass of the atoms at which h has a concave kink. Splitting one always lowers J."""
    _, h = problem.derivatives(state.surrogate).influence(state.atoms, state.weights)
    (n, d), domain = state.atoms.shape, problem.domain
    direction = (low_discrepancy(jax.random.key(1), n, d) - 0.5) * domain.unit * domain.continuous
    shifts = eps_of(direction) ** 0.4 * jnp.array([-8, -1, 1, 8])[:, None, None] * direction
    rises = h(domain.retract((state.atoms + shifts).reshape(-1, d))).reshape(4, n) - state.atom_h
    near, far = rises[1] + rises[2], rises[0] + rises[3]
    # Across a kink the second difference grows like the distance, and otherwise like its square.
    return jnp.sum(state.weights * ((near < -8 * state.h_noise) & (far < near) & (far > 24 * near)))
