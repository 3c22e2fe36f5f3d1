"""Better starts than `Solver.init` alone gives, for a solve that runs from Python."""

import dataclasses
import itertools

import numpy as np

from .._functionals.covering import covering
from .._functionals.many_rows import ManyRows
from .._functionals.row_layout import selected
from .._functionals.shortcuts import is_faithful
from .._measure import Measure
from .._numerics.sequences import Seed
from .._numerics.settings import solver_settings
from .._numerics.switch import native
from .._solvers import Recursion
from .._state import State, resized, stand_in
from .._status import Status

_STEPS_PER_SUBSAMPLE = 12
"""Each only starts the next, so a slow solve on one is cut short."""
_WITHIN_SAMPLING_ERROR = 0.1
"""A subsample's optimum is off by its sampling error, so finding it more exactly gains nothing."""
_CROWDED = 1 / 4
"""Atoms for each row. Such an optimum grows with the rows, as a mixture's does in ten dimensions.
One step merges an atom for each row down to it, whereas searches take dozens to add what lacks."""
_MOST_OWN_ATOMS = 2**16
"""A gradient with an atom for each of so many rows takes a GPU a tenth of a second."""
_STEPS_ON_A_SUMMARY = 100
"""A summary's optimum is often the answer, and its steps are cheap."""
_IDLE_STEPS = 2
"""After more, the true rows are likelier to help than further steps on fewer."""
_OF_THE_TOLERANCE = 0.5
"""The rest of the gap is left for the summary's error."""
_MOST_BINS = 256
"""With more, as in many dimensions, a histogram is no better than the default start."""
_FEW_STARTS = 32
"""Enough for a search that only shows the size of h."""
_ROUGHLY_BALANCED = 0.1
"""Of that size, for h on a histogram's atoms. Weights that are so near show which atoms to keep."""
_FLAT = 1e-6
"""Of h at the default start. A smaller h at `init` may be a stationary point that is no optimum."""
_VAST = 1e8
"""Times h at the default start. From a deeper well, Newton's method takes dozens of steps."""
_SHARES = (0.5, 1e-2, 1e-4)
"""Of the default start. The largest that lowers J is taken."""


@solver_settings()
def first_state(
    recursion: Recursion, start: State, init: Measure | None, seed: Seed, max_steps: int | None
) -> tuple[State, str]:
    """The state at `init`, mixed with the default start if nothing can be learnt from it.

    `start` is the recursion's own, not yet searched. Also returns what the user must be told.
    """
    if init is not None:
        return _usable(recursion, init, seed)
    budget = np.inf if max_steps is None else max_steps
    if (found := _from_fewer_rows(recursion.planning(confirms=False), seed, budget)) is None:
        return recursion.assessed(start), ""
    state = _usable(recursion, found, seed)[0]
    # If that was the whole solve it counts as a step, so that the history has its result.
    return state._replace(steps=np.int32(state.status != Status.RUNNING)), ""


def _usable(recursion: Recursion, init: Measure, seed: Seed) -> tuple[State, str]:
    state, start = recursion.first(init, seed), recursion.problem.start
    is_broken = state.status == Status.NOT_FINITE or state.depth == np.inf
    if is_broken:
        reason = "J or h is not finite there"
    elif not state.weight_set.allows_every_law:  # h means little before a step finds the duals.
        return state, ""
    elif state.depth > _VAST * start.size_on_atoms > 0:
        reason = "h is vast there, as beside an observation that no atom explains"
    elif state.status == Status.CONVERGED and state.rounding.h_size < _FLAT * start.size_on_atoms:
        reason = "h is flat there although J can fall"
    else:
        return state, ""
    given = state.measure
    room = (recursion.plan.max_atoms or np.inf) - len(given.weights)
    extra = start.measure.atoms[: int(min(room, len(start.measure.weights)))]
    for share in _SHARES if len(extra) else ():
        weights = (1 - share) * np.asarray(given.weights), np.full(len(extra), share / len(extra))
        mixed = Measure(np.concatenate([given.atoms, extra]), np.concatenate(weights))
        trial = recursion.first(mixed, seed)
        if is_broken or trial.value < state.value - state.rounding.value_noise:
            note = f"A share {share:g} of the default start was mixed into init, because {reason}."
            return trial, note
    return state, ""


def _from_fewer_rows(recursion: Recursion, seed: Seed, budget: float) -> Measure | None:
    """The optimum on a summary of the rows, if that is faithful, or else on ever more of them.

    These stages together take no more steps than the `budget`.
    """
    problem, J, measure = recursion.problem, recursion.problem.functional, None
    is_studied = recursion.plan.adds_one_atom or recursion.plan.own_start is not None
    if not isinstance(J, ManyRows) or is_studied or problem.density is not None:
        return None
    if J.shorter is not None and budget > 0:
        smaller = recursion.on(problem.replace(functional=J.shorter))
        start = _like_a_histogram(smaller, J.shorter, seed)
        state = _roughly(smaller, start, seed, int(min(budget, _STEPS_ON_A_SUMMARY)), 0.0)
        budget -= int(state.steps)
        measure = state.measure if state.gap < np.inf else None
        exact, mu = stand_in(problem, state, unbiased=True).objective, state.support
        if measure is not None and is_faithful(exact, mu.atoms, mu.weights, state.rounding.h_size):
            return measure
    for subsample, larger in itertools.pairwise([*J.subsamples(), J]):
        if budget <= 0:
            break
        smaller = recursion.on(problem.replace(functional=subsample))
        measure = measure or _like_a_histogram(smaller, subsample, seed)
        share = _WITHIN_SAMPLING_ERROR / subsample.total**0.5
        steps, crowd = int(min(budget, _STEPS_PER_SUBSAMPLE)), _crowd(recursion, subsample, larger)
        state = _roughly(smaller, measure, seed, steps, share, crowd)
        budget -= int(state.steps)
        measure = state.measure if state.gap < np.inf else measure
        if larger.hints is not None and state.live.sum() >= crowd:
            hints = problem.domain.retract(native(larger.hints)[: larger.total])
            measure = Measure(hints, np.ones(larger.total))
    return measure


def _crowd(recursion: Recursion, rows: ManyRows, larger: ManyRows) -> float:
    """From how many atoms for these `rows`, the `larger` set should start with one for each row."""
    problem, plan = recursion.problem, recursion.plan
    has_room = larger.total <= min(plan.max_atoms or np.inf, _MOST_OWN_ATOMS)
    can_merge = plan.slides and problem.traits.takes_logs and not problem.features
    return _CROWDED * rows.total if has_room and can_merge and larger.hints is not None else np.inf


def _like_a_histogram(recursion: Recursion, rows: ManyRows, seed: Seed) -> Measure | None:
    problem, J, hints = recursion.problem, rows.mean, rows.hints
    if hints is None or not problem.traits.takes_logs:
        return None
    if J.factors is None:  # A subsample, beyond which the kernel must not look.
        first, used, hints = selected(J.rows, hints, np.arange(rows.total))
        J = dataclasses.replace(J, rows=first, used=used)
    found = covering(J, hints, min(recursion.plan.max_atoms or _MOST_BINS, _MOST_BINS))
    return found and _thinned(recursion, Measure(problem.domain.retract(found[0]), found[1]), seed)


def _thinned(recursion: Recursion, histogram: Measure, seed: Seed) -> Measure:
    """Each search has a start for each of the first slots, though re-weighting empties most."""
    if len(histogram.weights) <= _FEW_STARTS or recursion.problem.features:
        return histogram
    state = recursion.start(histogram, seed)
    state = recursion.assessed(resized(state, len(state.weights), _FEW_STARTS))
    if state.gap == np.inf:
        return histogram
    target = _ROUGHLY_BALANCED * state.rounding.h_size
    refitted = state.weight_set.refitted
    return refitted(recursion.problem, state, slide=False, target=target, iterations=0).measure


def _roughly(
    recursion: Recursion,
    init: Measure | None,
    seed: Seed,
    steps: int,
    share: float,
    crowd: float = np.inf,
) -> State:
    """Until a quick search finds the gap within the tolerance or within a `share` of h's size, or
    there is such a `crowd` of atoms."""
    state = recursion.first(init, seed)
    for _ in range(steps):
        close = state.gap < max(share * state.rounding.h_size, _OF_THE_TOLERANCE * state.tol)
        if close or state.status != Status.RUNNING or state.last_gain.steps_since > _IDLE_STEPS:
            break
        state = recursion.step(recursion.with_room(state))
        if state.live.sum() >= crowd:
            break
    return state
