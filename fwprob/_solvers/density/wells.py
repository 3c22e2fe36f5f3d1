"""The minima of h, among which are any that are too narrow for a quadrature's nodes to show."""

from typing import Any

import numpy as np

from ..._functionals import Influence
from ..._measure import unchecked
from ..._numerics.precision import nan_to_inf
from ..._numerics.sequences import branch
from ..._oracles import Landmarks, Minima, Multistart, search
from ..._problem import Problem
from ..state import State
from .nodes import influence_at, quantiles
from .tolerance import search_precision

_LANDMARKS = 16
"""Quantiles of the density, around which the search looks as it does around atoms."""
_MOST_COSTLY_HINTS = 256
_MOST_SEARCHED, _THINNED, _UNIFORM = 512, 192, 64
"""A plain function takes every node with each move of a descent. Beyond the first number of them,
the descent sees so many quantiles of the density and of the uniform law."""
_UNIFORM_SHARE = 1e-3
"""It keeps a likelihood finite."""


def wells_of(problem: Problem, state: State, h: Influence) -> tuple[Minima, Any]:
    """Also returns whether h was NaN anywhere."""
    atoms = state.atoms[np.unique(quantiles(state.weights, _LANDMARKS))]
    hints = problem._hints
    hints = hints[:_MOST_COSTLY_HINTS] if hints is not None and problem._is_costly else hints
    starts, size = state.minima.points, state.rounding.h_size
    (points, values), saw_nan = search(
        Multistart(),
        None,
        _cheaper(problem, state, h),
        problem.domain,
        Landmarks(atoms, len(atoms), starts, hints, size, costly=True, rugged=False),
        branch(state.seed, 0),
        turn=state.steps,
        precision=search_precision(state),
        confirm_within=np.inf,
    )
    points = points[: max(np.sum(values < np.inf), 1)]
    return Minima(points, nan_to_inf(h(points))), saw_nan


def _cheaper(problem: Problem, state: State, h: Influence) -> Influence:
    if not h.functional.costs.revisits_atoms or len(state.weights) <= _MOST_SEARCHED:
        return h
    rows = quantiles(state.weights, _THINNED), quantiles(state.density.nodes.volumes, _UNIFORM)
    shares = (1 - _UNIFORM_SHARE) / _THINNED, _UNIFORM_SHARE / _UNIFORM
    mu = unchecked(state.atoms[np.concatenate(rows)], np.repeat(shares, [_THINNED, _UNIFORM]))
    at_atoms, thinned = influence_at(problem._derivatives(state.surrogate), mu)
    return thinned if np.isfinite(at_atoms.h).all() else h
