"""What all solvers share: a step is an update of the measure, and then a search."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._capacity import capacity_for
from .._compile import compiled_for_size
from .._inputs import as_key, is_traced
from .._measure import Measure, trimmed
from .._memory import require_room_for_atoms
from .._numerics import eps_of
from .._oracles import Multistart, Oracle
from .._problem import Problem
from .assess import assess
from .multipliers import update_under_constraints
from .sampling import SampleRule, first_size, next_size
from .state import State, is_heavy, resized, unassessed, with_sample


class Solver(eqx.Module):
    """A recursion on measures. `init` and `step` are pure, and `step` keeps the state's shapes."""

    oracle: eqx.AbstractVar[Oracle]
    max_atoms: eqx.AbstractVar[int | None]
    samples: eqx.AbstractVar[SampleRule]
    is_corrective: ClassVar[bool] = False
    """Whether an update optimises over all the weights."""

    def init(
        self, problem: Problem, measure: Measure | None = None, key: PRNGKeyArray | None = None
    ) -> State:
        """The state at `measure`, or at the problem's default start, with its gap."""
        if problem.constraints is not None and not self.is_corrective:
            raise ValueError(
                "Steps towards one point cannot keep constraints to within rounding. "
                "Use fw.FullyCorrective()."
            )
        measure = problem.start if measure is None else problem.admit("init", measure)
        if not is_traced(measure):
            measure = trimmed(measure.atoms, measure.weights)
        size = len(measure.weights)
        if self.max_atoms is not None and size > self.max_atoms:
            raise ValueError(
                f"The start has {size} atoms, but max_atoms is {self.max_atoms}. Raise max_atoms."
            )
        capacity = self.max_atoms or self._first_capacity(size)
        if problem.subsampling and not self.max_atoms and not self.adds_one_atom:
            capacity = min(capacity, max(16, 1 << size.bit_length()))
        if self.is_corrective:
            require_room_for_atoms(capacity)
        draws = first_size(self.samples, problem.max_samples) if problem.is_sampled else None
        surrogate = problem.first_surrogate(as_key(key), draws)
        state = unassessed(
            measure, as_key(key), surrogate, capacity, self._starts(capacity, problem.domain.dim)
        )
        with advance.compiling(self, problem, state, np.True_):
            return assess(problem, self.oracle, state, np.False_)

    def step(self, problem: Problem, state: State) -> State:
        """The next state. With no free slot it adds no atom: see `make_room`."""
        # Two compiled programs, so that `init` and `certify` reuse the second.
        state = advance(self, problem, state, np.True_)
        return assess(problem, self.oracle, state, np.False_)

    def make_room(self, problem: Problem, state: State) -> State:
        """Resize a crowded or mostly empty state. This changes shapes, so cannot be jitted."""
        capacity, live = len(state.live), int(np.sum(np.asarray(state.live)))
        if self.max_atoms is not None:
            return state
        wanted = self._next_capacity(capacity, live, state)
        if problem.subsampling and wanted > capacity:
            wanted = min(wanted, 2 * capacity)  # Here empty slots cost more than compiling does.
        return (
            state
            if wanted == capacity
            else resized(state, wanted, self._starts(wanted, state.atoms.shape[1]))
        )

    def _first_capacity(self, size: int) -> int:
        return capacity_for(size + 1)

    def _next_capacity(self, capacity: int, live: int, state: State) -> int:
        return capacity_for(2 * capacity) if live == capacity else capacity

    def _starts(self, capacity: int, dim: int) -> int:
        chosen = self.oracle.starts if isinstance(self.oracle, Multistart) else None
        # The confirming rounds use this number too, so it has a floor.
        return max(chosen, 8) if chosen else self._default_starts(capacity, dim)

    def _default_starts(self, capacity: int, dim: int) -> int:
        return 32

    @property
    def adds_one_atom(self) -> bool:
        """Whether the recursion is slow by design, so that slow progress is no reason to stop."""
        return True

    @property
    def default_max_steps(self) -> int:
        return 1000

    def chosen_step(self, key: PRNGKeyArray, steps: int) -> Any:
        """The iterate to return, if that is not simply the best."""
        return None

    @abc.abstractmethod
    def update(self, problem: Problem, state: State) -> State:
        """Move the measure, using the minima in the state."""


@compiled_for_size(lambda _, problem, state, *__: is_heavy(problem, state))
def advance(solver: Solver, problem: Problem, state: State, may_pool: np.bool_) -> State:
    """Move the measure and the surrogate on. The result is not yet assessed."""
    if problem.is_smoothed:
        state = _sharpened(state)
    sample, pools = state.surrogate.sample, solver.is_corrective and solver.samples is None
    if sample is not None and pools:
        state = with_sample(state, sample._replace(start=jnp.where(may_pool, 0, sample.start)))
    if problem.constraints is None:
        state = solver.update(problem, state)
    else:
        state = update_under_constraints(solver.update, problem, state)
    if sample is None:
        return state
    size = next_size(solver.samples, pools, problem, with_sample(state, sample))
    return with_sample(state, sample._replace(start=sample.stop, stop=sample.stop + size))


def _sharpened(state: State) -> State:
    """Lower τ once the smoothed problem is solved well enough that smoothing is the obstacle."""
    solved = state.depth < jnp.maximum(jnp.minimum(state.bias, 0.01 * state.h_size), state.tol / 2)
    tau = state.surrogate.smoothing
    due = solved & (state.bias > state.tol / 2) & (tau > eps_of(tau))
    return state._replace(
        surrogate=state.surrogate._replace(smoothing=tau * jnp.where(due, 0.1, 1))
    )
