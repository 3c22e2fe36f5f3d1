"""How many slots a state has for atoms, and how many starts its search has."""

import numpy as np

from .._measure import Measure, trimmed_arrays, unchecked
from .._numerics.memory import require_room_for_atoms
from .._numerics.sizes import power_of_two, size_class
from .._numerics.switch import native
from .._oracles import Multistart
from .._problem import Problem
from .._state import Plan, State, holding, resized

_HEADROOM = 32
"""Free slots for a recursion that is not corrective. It may add that many atoms in a step."""
_STARTS_FOR_ONE_ATOM = 32
"""A recursion that adds one atom at a time needs only the lowest well."""
_FEWEST_CHOSEN_STARTS = 8
"""The thorough search uses a user's number of starts too, so that has a floor."""
_FEWEST_SLOTS = 16
"""Fewer would save no time. A corrective recursion has a start for each slot, since h has about as
many wells as the measure has atoms."""
_MOST_STARTS = 1024
"""Beyond this, a further step is cheaper than further starts."""
_MOST_STARTS_IN_A_PLANE = 2048
"""Descents are short in one or two dimensions, so more are affordable."""
_SPARE_SHARE = 8
"""A state grows if its free slots are fewer than its negative minima, and than one in this many;
or if they are too few for half of those minima."""
_ROOMY = 4
"""A state shrinks if it has more than this many times the slots that it needs."""


def in_first_slots(problem: Problem, blank: State, measure: Measure, plan: Plan) -> State:
    measure = unchecked(*trimmed_arrays(measure.atoms, measure.weights))
    size = len(measure.weights)
    if plan.max_atoms is not None and size > plan.max_atoms:
        raise ValueError(
            f"The start has {size} atoms, but the solver has room for {plan.max_atoms}. Raise "
            "max_atoms, or the count of Particles."
        )
    capacity = plan.max_atoms or _slots_for(problem, plan, size + len(blank.duals.multipliers))
    if plan.slides or not blank.weight_set.allows_every_law:
        require_room_for_atoms(capacity, in_pairs=not blank.weight_set.allows_every_law)
    blank = blank._replace(minima=blank.minima._replace(points=native(measure.atoms)[:1]))
    return holding(resized(blank, capacity, _starts(problem, plan, capacity)), measure, prune=True)


def with_room_for_atoms(problem: Problem, state: State, plan: Plan) -> State:
    capacity = _next_capacity(problem, state, plan)
    if capacity == len(state.weights):
        return state
    return resized(native(state), capacity, _starts(problem, plan, capacity))


def _slots_for(problem: Problem, plan: Plan, size: int) -> int:
    if not plan.is_corrective:
        return size_class(size + _HEADROOM)
    # With many rows, each start and each empty slot costs more than compiling does.
    is_costly = problem.functional.costs.has_many_rows
    return max(power_of_two(size + 1) if is_costly else size_class(size + 1), _FEWEST_SLOTS)


def _next_capacity(problem: Problem, state: State, plan: Plan) -> int:
    capacity, live = len(state.weights), int(np.sum(state.live))
    if not plan.is_corrective:
        return max(capacity, _slots_for(problem, plan, live))
    if state.steps == 0 and live < capacity:
        return capacity  # The first step empties many of the start's slots.
    negative = int(np.sum(np.asarray(state.minima.values) < -state.tol * state.feasible))
    wanted = min(negative, plan.max_insert or negative)
    if capacity - live < max(min(wanted, capacity // _SPARE_SHARE + 1), wanted // 2):
        return _slots_for(problem, plan, max(capacity, live + wanted - 1))
    return min(capacity, _slots_for(problem, plan, _ROOMY * (live + negative)))


def _starts(problem: Problem, plan: Plan, capacity: int) -> int:
    if isinstance(plan.oracle, Multistart) and plan.oracle.starts:
        return max(plan.oracle.starts, _FEWEST_CHOSEN_STARTS)
    if plan.adds_one_atom:
        return _STARTS_FOR_ONE_ATOM
    most = _MOST_STARTS_IN_A_PLANE if problem.domain.dim <= 2 else _MOST_STARTS
    return min(max(capacity, _FEWEST_SLOTS), most)
