"""Choosing a shortlist, judging it, exchanging its points, and giving it up for the whole list."""

import numpy as np

from .._measure import unchecked
from .._numerics.bulk import taken
from .._problem import Problem
from .._state import State, stand_in
from .iterate import Grid, fit_of, nodes_of, own_weights, with_fit, with_grid
from .nodes import TYPICAL_NODES, listed_nodes
from .penalty import Penalty
from .refinement import OF_THE_TOLERANCE
from .shortlist import Shortlist
from .tangent import finite_start, is_finite, tangent

_MOST_EXCHANGES = 8
"""One or two are usual. The need for more shows that h is nearly flat over much of the list."""
_CROWDED = 0.9
"""If this share of a shortlist has mass, an exchange has too little room to help."""


def on_a_shortlist(problem: Problem, state: State, even: Shortlist) -> State | None:
    """The start on the points where h is lowest, unless evenly spread points do as well."""
    nodes = nodes_of(state)
    mu = nodes.measure(nodes.volumes)
    if not is_finite(spread := tangent(problem, state, mu)):
        return None
    if (h := even.influence(stand_in(problem, state).lagrangian, mu)) is None:
        return None
    shortlist = even.exchanged(h, np.zeros(len(even.rows)))
    nodes, h = shortlist.nodes(problem), taken(h, shortlist.rows)
    level_set = nodes.volumes * (h <= shortlist.penalty.level(h, nodes.volumes))
    weights = nodes.under_cap(level_set, shortlist.penalty.cap)
    at = tangent(problem, state, nodes.measure(weights))
    if not (is_finite(at) and at.value < spread.value):
        return None
    state = with_grid(state, nodes=nodes, shortlist=shortlist)
    state = with_fit(state, point=at, true_penalty=shortlist.penalty)
    return state._replace(atoms=at.atoms, weights=at.weights)


def judged(state: State, shortlist: Shortlist) -> State:
    """With the part of the gap from the points that are left out."""
    fit, mu = fit_of(state), unchecked(state.atoms, state.weights)
    level = fit.true_penalty.level(fit.linear.h, nodes_of(state).volumes)
    h = shortlist.influence(fit.linear.posed.lagrangian, mu)
    return with_grid(state, shortlist=shortlist.judged(h, level))


def exchanged(problem: Problem, state: State, shortlist: Shortlist) -> State:
    """The same measure on other nodes, if the points that are left out keep the gap up."""
    fit, weights = fit_of(state), own_weights(state)
    if shortlist.omitted <= max(OF_THE_TOLERANCE * state.tol, fit.linear.softening_gap):
        return state
    is_crowded = (weights[TYPICAL_NODES:] > 0).mean() > _CROWDED
    if shortlist.h is None or is_crowded or shortlist.exchanges > _MOST_EXCHANGES:
        nodes = listed_nodes(shortlist.points, problem.domain)
        at = finite_start(problem, state, nodes, shortlist.on_all(weights), shortlist.cap)
        state = with_fit(with_grid(state, shortlist=None), true_penalty=Penalty(shortlist.cap))
    else:
        shortlist = shortlist.exchanged(shortlist.h, weights)
        nodes = shortlist.nodes(problem)
        at = tangent(problem, state, nodes.measure(weights))
        state = with_grid(state, shortlist=shortlist)
    state = with_fit(state, point=at, is_solved=False, idle_steps=0)
    return Grid.of(state).changed(state, nodes=nodes)._replace(atoms=at.atoms, weights=at.weights)
