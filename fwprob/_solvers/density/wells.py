"""The wells of h, among which are any that are too narrow for a quadrature's nodes to show.

Under a cap, the peaks too: one that passes the level between two full nodes is a hole.
"""

from typing import Any

import numpy as np

from ..._domains.descent import Starts, descend
from ..._functionals import Influence
from ..._measure import unchecked
from ..._numerics.distances import nearest
from ..._numerics.precision import nan_to_inf
from ..._numerics.sequences import branch
from ..._oracles import Landmarks, Minima, Multistart, search
from ..._problem import Problem
from ..confirmation import may_hide_a_set, with_hidden_point
from ..state import State
from ..tolerance import search_precision
from .nodes import Negated, influence_at, quantiles

_LANDMARKS = 16
"""Quantiles of the density, around which the search looks as it does around atoms."""
_MOST_COSTLY_HINTS = 256
_NEIGHBOURS, _MOST_DIPS, _ITERATIONS = 8, 64, 30
"""Of a dip; of the lowest dips, which are followed down; and of each descent, which starts near."""
_MOST_SEARCHED, _THINNED, _UNIFORM = 512, 192, 64
"""A plain function takes every node with each move of a descent. Beyond the first number of them,
the descent sees so many quantiles of the density and of the uniform law."""
_HIDDEN_DEPTH = 1e-2
"""Of the size of h. A set too small for the nodes matters only if it is deeper than the rest."""
_UNIFORM_SHARE = 1e-3
"""It keeps a likelihood finite."""


def wells_of(problem: Problem, state: State, h: Influence) -> tuple[Minima, Any]:
    """Also returns whether h was NaN anywhere."""
    atoms = state.atoms[np.unique(quantiles(state.weights, _LANDMARKS))]
    hints = problem._hints
    hints = hints[:_MOST_COSTLY_HINTS] if hints is not None and problem._is_costly else hints
    starts, size = state.minima.points, state.rounding.h_size
    cheaper, precision = _cheaper(problem, state, h), search_precision(state.tol, state.rounding)
    findings = search(
        Multistart(),
        None,
        cheaper,
        problem.domain,
        Landmarks(atoms, len(atoms), starts, hints, size, costly=True, rugged=False),
        branch(state.seed, 0),
        turn=state.steps,
        precision=precision,
        confirm_within=np.inf,
    )
    if may_hide_a_set(problem, state.surrogate.prices.restoring):
        below = findings.minima.values[0] - max(state.tol, _HIDDEN_DEPTH * size)
        findings = with_hidden_point(findings, lambda: cheaper, problem.domain, below)[0]
    (points, values), saw_nan, _ = findings
    wells: Any = points[: max(np.sum(values < np.inf), 1)]
    it, seed, enough = state.density, branch(state.seed, 2), (precision, 0)
    # The search seeks the lowest wells, but a shallow one holds mass too if it reaches the level.
    p = state.weights[: len(it.h)] / it.nodes.volumes
    for f, dips in (
        (cheaper, _dips(problem, state, it.h, p < 1)),
        (Negated.of(cheaper), _dips(problem, state, -it.h, p > it.penalty.cap / 2)),
    ):
        if len(dips.points):
            found, met_nan = descend(f, problem.domain, dips, seed, enough, True, _ITERATIONS)
            wells, saw_nan = np.vstack([wells, found.points]), saw_nan | met_nan
    return Minima(wells, nan_to_inf(h(wells))), saw_nan


def _dips(problem: Problem, state: State, values: Any, is_eligible: Any) -> Starts:
    """The eligible nodes whose values are lower than their neighbours'."""
    scaled, rows = state.atoms[: len(values)] / problem.domain._unit, np.flatnonzero(is_eligible)
    count = min(1 + min(3**state.density.nodes.mesh.atlas.dim - 1, _NEIGHBOURS), len(values))
    others = nearest(scaled[rows], scaled, count)
    is_dip = values[rows] <= values[others].min(axis=1)
    # By how low each might go. The rims of wells that the nodes do show would take every place.
    floors = 2 * values[rows] - values[others].max(axis=1)
    lowest = np.flatnonzero(is_dip)[np.argsort(floors[is_dip])[:_MOST_DIPS]]
    spacing: Any = np.linalg.norm(scaled[others[lowest, -1]] - scaled[rows[lowest]], axis=1)
    return Starts(state.atoms[rows[lowest]], spacing / 2, spacing > 0)


def _cheaper(problem: Problem, state: State, h: Influence) -> Influence:
    if not h.functional.costs.revisits_atoms or len(state.weights) <= _MOST_SEARCHED:
        return h
    rows = quantiles(state.weights, _THINNED), quantiles(state.density.nodes.volumes, _UNIFORM)
    shares = (1 - _UNIFORM_SHARE) / _THINNED, _UNIFORM_SHARE / _UNIFORM
    mu = unchecked(state.atoms[np.concatenate(rows)], np.repeat(shares, [_THINNED, _UNIFORM]))
    at_atoms, thinned = influence_at(problem._derivatives(state.surrogate), mu)
    return thinned if np.isfinite(at_atoms.h).all() else h
