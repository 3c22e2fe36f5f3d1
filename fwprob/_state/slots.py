"""Putting a measure in a state's slots, whose number fixes the shapes of a step."""

import numpy as np

from .._measure import Measure
from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar, native, padded, select, xp
from .._oracles import Minima, Search
from .._status import Status
from .records import Duals, Feasibility, LastGain, Rounding
from .state import Approximation, State, WeightSet, live_slots


def blank_state(
    measure: Measure,
    seed: Seed,
    weight_set: WeightSet,
    approximations: tuple[Approximation, ...],
    duals: Duals,
) -> State:
    """At one of the measure's atoms, before any search."""
    atom, infinity = native(measure.atoms)[:1], np.float64(np.inf)
    state = State(
        atoms=atom,
        weights=xp.ones(1),
        steps=np.int32(0),
        seed=seed,
        weight_set=weight_set,
        approximations=approximations,
        duals=duals,
        value=infinity,
        gap=infinity,
        gap_bound=infinity,
        depth=infinity,
        residual=np.float64(0),
        tol=np.float64(0),
        status=np.int32(Status.RUNNING),
        minima=Minima(atom, xp.full(1, np.inf)),
        search=Search(),
        feasibility=Feasibility(duals.multipliers),
        rounding=Rounding(),
        shortcut_error=infinity,
        last_gain=LastGain(),
    )
    return native(state)


def holding(state: State, measure: Measure, prune: XpScalar) -> State:
    """The state with another measure in its slots, unless that has too many atoms with weight."""
    atoms, weights = native((measure.atoms, measure.weights))
    live, capacity = xp.where(prune, weights > 0, live_slots(atoms, weights)), len(state.weights)
    order = xp.argsort(1 * ~live + (weights <= 0), stable=True)
    atoms = xp.where(live[order, None], atoms[order], atoms[order[0]])
    packed = padded(atoms, capacity), padded(weights[order] / weights.sum(), capacity, 0)
    atoms, weights = select((weights > 0).sum() <= capacity, packed, state[:2])
    return state._replace(atoms=atoms, weights=weights)


def resized(state: State, capacity: int, starts: int) -> State:
    """The same state in `capacity` slots, which must hold all its live atoms."""
    points, values = state.minima
    return state._replace(
        atoms=padded(state.atoms, capacity),
        weights=padded(state.weights, capacity, 0),
        minima=Minima(padded(points, starts), padded(values, starts, np.inf)),
    )
