"""What all solvers share: a step is an update of the measure, and then a search."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._capacity import capacity_for
from .._compile import compiled
from .._inputs import as_key, is_traced
from .._measure import Measure, trimmed
from .._numerics import eps_of
from .._oracles import Multistart, Oracle
from .._problem import Problem
from .assess import assess
from .state import State, resized, unassessed


class Solver(eqx.Module):
    """A recursion on measures. `init` and `step` are pure, and `step` keeps the state's shapes."""

    oracle: eqx.AbstractVar[Oracle]
    max_atoms: eqx.AbstractVar[int | None]
    default_max_steps: ClassVar[int] = 1000

    def init(
        self, problem: Problem, measure: Measure | None = None, key: PRNGKeyArray | None = None
    ) -> State:
        """The state at `measure`, or at the problem's default start, with its gap."""
        measure = problem.start if measure is None else problem.admit("init", measure)
        if not is_traced(measure):
            measure = trimmed(measure.atoms, measure.weights)
        size = len(measure.weights)
        if self.max_atoms is not None and size > self.max_atoms:
            raise ValueError(
                f"The start has {size} atoms, but max_atoms is {self.max_atoms}. Raise max_atoms."
            )
        capacity = self.max_atoms or self._first_capacity(size)
        state = unassessed(measure, as_key(key), capacity, self._starts(capacity))
        return assess(problem, self.oracle, state, np.False_)

    def step(self, problem: Problem, state: State) -> State:
        """The next state. With no free slot it adds no atom: see `make_room`."""
        # Two compiled programs, so that `init` and `certify` reuse the second.
        state = _update(self, problem, state)
        return assess(problem, self.oracle, state, np.False_)

    def make_room(self, state: State) -> State:
        """Resize a crowded or mostly empty state. This changes shapes, so cannot be jitted."""
        capacity, live = len(state.live), int(np.sum(np.asarray(state.live)))
        if self.max_atoms is not None:
            return state
        wanted = self._next_capacity(capacity, live, state)
        return state if wanted == capacity else resized(state, wanted, self._starts(wanted))

    def _first_capacity(self, size: int) -> int:
        return capacity_for(size + 1)

    def _next_capacity(self, capacity: int, live: int, state: State) -> int:
        return capacity_for(2 * capacity) if live == capacity else capacity

    def _starts(self, capacity: int) -> int:
        chosen = self.oracle.starts if isinstance(self.oracle, Multistart) else None
        # The confirming rounds use this number too, so it has a floor.
        return max(chosen, 8) if chosen else self._default_starts(capacity)

    def _default_starts(self, capacity: int) -> int:
        return 32

    @property
    def adds_one_atom(self) -> bool:
        """Whether the recursion is slow by design, so that slow progress is no reason to stop."""
        return True

    @abc.abstractmethod
    def update(self, problem: Problem, state: State) -> State:
        """Move the measure, using the minima in the state."""


@compiled
def _update(solver: Solver, problem: Problem, state: State) -> State:
    return solver.update(problem, _sharpened(state) if problem.is_smoothed else state)


def _sharpened(state: State) -> State:
    """Lower τ once the smoothed problem is solved well enough that smoothing is the obstacle."""
    solved = state.depth < jnp.maximum(jnp.minimum(state.bias, 0.01 * state.h_size), state.tol / 2)
    due = solved & (state.bias > state.tol / 2) & (state.smoothing > eps_of(state.smoothing))
    return state._replace(smoothing=state.smoothing * jnp.where(due, 0.1, 1))
