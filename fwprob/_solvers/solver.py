"""What all solvers share: a step is an update of the measure, and then a search."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._functionals.draws import for_restarting
from .._inputs import as_key, count, require
from .._inputs.working_precision import working_precision
from .._measure import Measure, require_measure, trimmed
from .._numerics.memory import require_room_for_atoms
from .._numerics.sequences import Seed, seed_of
from .._numerics.settings import solver_settings
from .._numerics.sizes import size_class
from .._numerics.switch import known_to_hold, native, xp
from .._oracles import Multistart, as_oracle
from .._problem import Problem
from .._status import Status
from .adversary import with_room_for_cases
from .convergence import last_gain
from .correction import reweight
from .far_atoms import with_spread_checked, with_spread_ruled_out
from .far_rounding import with_far_rounding
from .feasibility import with_first_prices
from .gap import with_gap
from .line_search import line_search
from .parameters import with_better_params
from .sampling import first_size, next_size, read_sample_rule
from .smoothing import sharpened
from .state import State, first_state, holding, resized, with_sample

_STARTS, _FEWEST_STARTS = 32, 8
"""A recursion that adds one atom at a time needs only the lowest well."""
_MOST_STEPS = 1000


class Solver(eqx.Module):
    """The base of a recursion on measures. Write `update`; the search and the loop come with it.

    A subclass is an equinox module, whose fields are its settings. It also takes the keyword
    arguments `oracle`, `max_atoms` and `samples`, as `FrankWolfe` does.
    """

    oracle: Any = eqx.field(default=None, kw_only=True, converter=as_oracle)
    max_atoms: int | None = eqx.field(
        default=None,
        kw_only=True,
        static=True,
        converter=lambda n: n if n is None else count("max_atoms", n),
    )
    samples: Any = eqx.field(default=None, kw_only=True, static=True, converter=read_sample_rule)
    _is_corrective: ClassVar[bool] = False
    """Whether an update optimises over all the weights."""

    def __getattribute__(self, name: str) -> Any:
        # equinox wraps each bound method in a module, which takes longer than most of ours to run.
        return (object if name[0] == "_" else eqx.Module).__getattribute__(self, name)

    @abc.abstractmethod
    def update(self, problem: Problem, state: State) -> Measure:
        """The next measure, given the minima of h in `state`. Atoms of zero weight are dropped."""

    def influence(
        self, problem: Problem, state: State, points: Float[Array, "m d"]
    ) -> Float[Array, " m"]:
        """h at these points, for the state's measure."""
        mu = state.support
        return problem._derivatives(state.surrogate).influence(mu.atoms, mu.weights)[1](
            native(xp.asarray(points, float))
        )

    def line_search(
        self, problem: Problem, state: State, measure: Measure, weights: Float[Array, " n"]
    ) -> Measure:
        """The measure of least J between `measure` and these other `weights` on its atoms."""
        return line_search(problem, state, measure, weights)

    def reweight(self, problem: Problem, state: State, measure: Measure) -> Measure:
        """The measure of least J on the atoms of `measure`."""
        return reweight(problem, state, native(measure))

    def init(
        self, problem: Problem, measure: Measure | None = None, key: PRNGKeyArray | None = None
    ) -> State:
        """The state at `measure`, or at the problem's default start, with its gap."""
        with working_precision(problem.dtype), solver_settings():
            return self._searched(problem, self._unsearched(problem, measure, seed_of(as_key(key))))

    def step(self, problem: Problem, state: State) -> State:
        """The next state. With no free slot it adds no atom: see `make_room`."""
        with working_precision(problem.dtype), solver_settings():
            moved = self._moved(problem, native(state))
            return self._searched(problem, moved, may_move=self._slides(problem) and self._prunes)

    def make_room(self, problem: Problem, state: State) -> State:
        """Resize a crowded or mostly empty state. This changes shapes, so cannot be jitted."""
        if self.max_atoms is not None:
            return state
        state, capacity = with_room_for_cases(state), self._next_capacity(problem, state)
        if capacity == len(state.weights):
            return state
        return resized(native(state), capacity, self._starts(capacity, problem.domain.dim))

    def _unsearched(self, problem: Problem, measure: Measure | None, seed: Seed) -> State:
        if problem._has_prices and not self._is_corrective:
            raise ValueError(
                "Steps towards one point cannot keep constraints to within rounding, or balance "
                "the cases of a WorstCase. Use fw.FullyCorrective()."
            )
        is_given = measure is not None
        measure = problem._admit("init", measure) if is_given else problem._start
        measure = trimmed(measure.atoms, measure.weights)
        size = len(measure.weights)
        if self.max_atoms is not None and size > self.max_atoms:
            raise ValueError(
                f"The start has {size} atoms, but max_atoms is {self.max_atoms}. Raise max_atoms."
            )
        capacity = self.max_atoms or self._first_capacity(problem, size + len(problem._constraints))
        if self._is_corrective and (self._slides(problem) or problem._has_prices):
            require_room_for_atoms(capacity)
        draws = first_size(self.samples, problem) if problem._is_sampled else None
        if is_given and problem._is_sampled:
            seed = for_restarting(seed, *native((measure.atoms, measure.weights)))
        surrogate = problem._first_surrogate(seed, draws)
        starts = self._starts(capacity, problem.domain.dim)
        state = first_state(measure, seed, surrogate, capacity, starts)
        return with_first_prices(problem, state) if problem._constraints else state

    def _searched(
        self, problem: Problem, state: State, may_move: bool = False, **effort: Any
    ) -> State:
        oracle, may_stall = as_oracle(self.oracle), not self._adds_one_atom

        def searched(problem: Problem, state: State = state) -> State:
            return with_gap(problem, oracle, state, may_stall=may_stall, **effort)

        first = searched(problem)
        state = with_far_rounding(problem, first, searched)
        if known_to_hold((state.status != int(Status.RUNNING)) & xp.isfinite(state.gap)):
            state = with_spread_checked(problem, first, searched, may_move) or state
        else:
            state = with_spread_ruled_out(problem, state)
        return native(state._replace(last_gain=last_gain(problem, state)))

    def _with_confirmed_gap(self, problem: Problem, state: State, rugged: bool) -> State:
        again = self._searched(problem, state, confirm_within=np.inf, rugged=rugged)
        value = state.value if problem._over is None else xp.maximum(again.value, state.value)
        gap = xp.maximum(again.gap, state.gap)
        return state._replace(value=value, gap=gap, profile=again.profile, search=again.search)

    def _is_better(self, state: State, best: State) -> Any:
        """Constraints aside. The gap decides between equal values."""
        if state.surrogate.sample is not None:
            return state.gap < np.inf  # Values from different samples say less than their order.
        tied = state.value <= best.value + state.rounding.value_noise
        lower = state.value < best.value - state.rounding.value_noise
        return lower | (tied & (state.gap <= best.gap)) | xp.isnan(best.value)

    def _value(self, problem: Problem, state: State) -> Any:
        mu = state.support
        return problem._exact(state.surrogate).gradient(mu.atoms, mu.weights).value

    def _moved(self, problem: Problem, state: State, may_pool: bool = True) -> State:
        """The measure and the surrogate one step on. The result has not been searched."""
        if problem._is_smoothed or problem._constraints.is_smoothed:
            state = sharpened(problem, state)
        sample, pools = state.surrogate.sample, self._is_corrective and self.samples is None
        if sample is not None and pools and may_pool:
            state = with_sample(state, sample._replace(start=0 * sample.start))
        state = self._updated(problem, state)
        if state.profile is not None:
            state = with_better_params(problem, state, self._is_corrective, self._slides(problem))
        state = state._replace(steps=state.steps + 1)
        if sample is None:
            return state
        size = next_size(self.samples, pools, problem, with_sample(state, sample))
        return with_sample(state, sample._replace(start=sample.stop, stop=sample.stop + size))

    def _updated(self, problem: Problem, state: State) -> State:
        measure = self._checked(problem, self.update(problem, state), len(state.weights))
        return holding(state, measure, self._prunes)

    def _checked(self, problem: Problem, measure: Any, capacity: int) -> Measure:
        """A gap would mean nothing for atoms outside the domain, or for negative weights."""
        require_measure("The result of update", measure)
        if str(type(self).update.__module__).startswith(f"{__package__}."):  # Ours need no check.
            return measure
        measure = Measure(measure.atoms, measure.weights)
        if self.max_atoms is None:
            size, rule = (native(measure.weights) > 0).sum(), f"be at most {capacity} at this step"
            cure = "Add fewer at a time, or give the solver max_atoms."
            require("The number of atoms from update", size, size <= capacity, rule, cure)
        return problem._admit("update(problem, state)", measure)

    def _slides(self, problem: Problem) -> bool:
        return False

    def _first_capacity(self, problem: Problem, size: int) -> int:
        return size_class(size + _STARTS)

    def _next_capacity(self, problem: Problem, state: State) -> int:
        return max(len(state.weights), self._first_capacity(problem, int(np.sum(state.live))))

    def _starts(self, capacity: int, dim: int) -> int:
        chosen = self.oracle.starts if isinstance(self.oracle, Multistart) else None
        # The thorough search uses this number too, so it has a floor.
        return max(chosen, _FEWEST_STARTS) if chosen else self._default_starts(capacity, dim)

    def _default_starts(self, capacity: int, dim: int) -> int:
        return _STARTS

    @property
    def _prunes(self) -> bool:
        return True

    @property
    def _adds_one_atom(self) -> bool:
        """Whether the recursion is slow by design, so that slow progress is no reason to stop."""
        return True

    @property
    def _adds_many_atoms(self) -> bool:
        return not self._adds_one_atom

    @property
    def _default_max_steps(self) -> int:
        return _MOST_STEPS

    def _chosen_step(self, seed: Seed, steps: int) -> Any:
        """The iterate to return, if that is not simply the best."""
        return None
