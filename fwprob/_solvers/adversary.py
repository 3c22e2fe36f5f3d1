"""Searching the cases of a `WorstCase` for the worst, and keeping those that matter."""

from typing import Any

import numpy as np

from .._functionals import Influence, at_params
from .._functionals.worst_case import influence_on_cases
from .._measure import Measure, trimmed
from .._numerics.distances import squared_distances
from .._numerics.precision import eps, nan_to_inf
from .._numerics.sequences import branch
from .._numerics.switch import known_to_hold, padded, select, xp
from .._oracles import Landmarks, Multistart, Search, search
from .._problem import Problem
from .confirmation import effort_for, may_hide_a_set, with_hidden_point
from .constrained.wells import wells_of
from .correction.merge import absorbed
from .state import State, live_slots

_TRACE = 0.45
"""A power of the rounding error. An interior method leaves so small a share to cases not in use."""
_NEW_SHARE = 4
"""One slot in this many may take a new case at each step."""


def in_use(state: State) -> Any:
    return state.surrogate.prices.shares > eps() ** _TRACE


def adversary(state: State) -> Measure | None:
    """With every share that the gap was found for. To drop even a trace can add more than tol."""
    cases = state.surrogate.cases
    return None if cases is None else trimmed(cases, state.surrogate.prices.of_cases)


def _over_cases(problem: Problem, state: State, mu: Measure, level: Any) -> Influence:
    J = at_params(problem._functional, state.surrogate.params)
    assert problem._over is not None
    return influence_on_cases(J, problem._over, mu.atoms, mu.weights, level, state.surrogate.least)


def with_worst_cases(
    problem: Problem, state: State, mu: Measure, level: Any, precision: Any, confirm_within: Any
) -> tuple[State, Any, Search]:
    """The state with J at the worst case as its value, whether J was NaN at any, and the search.

    The worst cases found join the others, with no share yet. `level` is the mean over those.
    """
    surrogate, over = state.surrogate, problem._over
    cases, shares = surrogate.cases, surrogate.prices.shares
    assert cases is not None and over is not None
    h = _over_cases(problem, state, mu, level)
    order = xp.argsort(-shares, stable=True)
    count = xp.maximum(in_use(state).sum(), 1)
    known = Landmarks(cases[order], count, cases, None, state.rounding.h_size, False, False)
    findings = search(
        Multistart(),
        None,
        h,
        over,
        known,
        branch(state.seed, 3),
        turn=state.steps,
        precision=precision,
        confirm_within=confirm_within,
        effort=effort_for(h, over.dim, state.tol, state.tol),
    )
    if known_to_hold(may_hide_a_set(problem) & (findings.minima.values[0] >= -confirm_within)):
        below = findings.minima.values[0] - state.tol
        findings = with_hidden_point(findings, lambda: h, over, below)[0]
    (points, found), saw_nan, record = findings
    held = nan_to_inf(h(cases))
    state = state._replace(value=level - xp.minimum(found[0], held.min()))

    # The slots that are spare go first, and then those of the mildest cases with no share.
    mildness = xp.where(live_slots(cases, 0 * shares), held, np.inf)
    # Those with a trace give way only while the gap is too large for this adversary to be the last.
    stays = xp.where(state.value - level > state.tol, in_use(state), shares > 0)
    order = xp.lexsort((mildness, -shares * stays))
    cases, shares = cases[order], shares[order]
    is_new = (squared_distances(points, cases).min(axis=1) > 0) & (found < -precision)
    room = xp.minimum(len(cases) // _NEW_SHARE, len(cases) - xp.maximum(stays.sum(), 1))
    replaced = xp.arange(len(cases))[::-1] < xp.minimum(is_new.sum(), room)
    incoming = padded(points[xp.argsort(~is_new, stable=True)], len(cases))[::-1]
    cases = select(replaced, incoming, select(mildness[order] < np.inf, cases, cases[:1]))
    shares = xp.where(replaced, 0, shares)
    prices = surrogate.prices._replace(shares=shares / (shares.sum() + ~shares.any()))
    return state._replace(surrogate=surrogate._replace(cases=cases, prices=prices)), saw_nan, record


def regrets(problem: Problem, state: State) -> Any:
    """At each of the state's cases."""
    mu, surrogate = state.support, state.surrogate
    h = _over_cases(problem, state, mu, 0.0)
    return -h(surrogate.cases)  # pyright: ignore[reportArgumentType]


def with_twins_merged(problem: Problem, state: State) -> State:
    """The adversary with one case for each peak of J. On the way it has several around each."""
    mu, surrogate, over = state.support, state.surrogate, problem._over
    assert surrogate.cases is not None and over is not None
    h = _over_cases(problem, state, mu, state.value)
    shares = surrogate.prices.shares * in_use(state)
    shares /= shares.sum()
    hosts = wells_of(h, over, surrogate.cases, shares, state.rounding.value_noise).hosts
    cases, shares = absorbed(over, surrogate.cases, shares, hosts)
    prices = surrogate.prices._replace(shares=shares)
    return state._replace(surrogate=surrogate._replace(cases=cases, prices=prices))


def with_room_for_cases(state: State) -> State:
    """Twice the slots, if the adversary uses over half of them."""
    surrogate = state.surrogate
    if (
        surrogate.cases is None
        or state.steps == 0
        or 2 * in_use(state).sum() <= len(surrogate.cases)
    ):
        return state
    size = 2 * len(surrogate.cases)
    prices = surrogate.prices._replace(shares=padded(surrogate.prices.shares, size, 0))
    surrogate = surrogate._replace(cases=padded(surrogate.cases, size), prices=prices)
    return state._replace(surrogate=surrogate)
