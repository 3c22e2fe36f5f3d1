"""The wells of h, among which are any that are too narrow for a quadrature's nodes to show.

Under a cap, the peaks too: one that passes the level between two full nodes is a hole.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool

from .._domains.descent import Starts, descend
from .._functionals import Influence
from .._gap.confirmation import may_hide_a_set, with_hidden_point
from .._gap.tolerance import search_precision
from .._measure import unchecked
from .._numerics.distances import nearest
from .._numerics.lifting import pytree
from .._numerics.precision import nan_to_inf
from .._numerics.sequences import branch
from .._numerics.switch import XpArray, XpScalar, xp
from .._oracles import Landmarks, Minima, Multistart, search
from .._problem import Problem
from .._state import State, stand_in
from .iterate import fit_of, nodes_of, own_weights
from .nodes import influence_at, quantiles
from .penalty import AtNodes

_LANDMARKS = 16
"""Quantiles of the density, around which the search looks as it does around atoms."""
_MOST_COSTLY_HINTS = 256
"""Where each value of h is a pass over many rows. The nodes have covered the domain already."""
_NEIGHBOURS = 8
"""A dip is lower than up to so many of the nearest nodes, which in the plane surround it."""
_MOST_DIPS = 64
"""Only the lowest are followed down, since a flat h makes a dip of every node."""
_ITERATIONS = 30
"""Of a descent from a dip, which starts near its end."""
_MOST_SEARCHED = 512
"""A plain function takes every node with each move of a descent, so more than this are thinned."""
_THINNED = 192
"""Quantiles of the density that then stand for it. They need only place the wells of h."""
_UNIFORM = 64
"""Quantiles of the uniform law that join them, and fill the smallest size that is compiled."""
_UNIFORM_SHARE = 1e-3
"""The mass of those. It keeps a likelihood finite."""
_HIDDEN_DEPTH = 1e-2
"""Of the size of h. A set too small for the nodes matters only if it is deeper than the rest."""


@pytree
@dataclasses.dataclass(frozen=True)
class _Negated(Influence):
    """−h for a descent, from the kernels of h."""

    def with_slope(self, points: XpArray) -> tuple[XpArray, XpArray]:
        return jax.tree.map(lambda x: -x, Influence.with_slope(self, points))


def wells_of(problem: Problem, state: State, h: Influence) -> tuple[Minima, XpScalar]:
    """Also returns whether h was NaN anywhere."""
    cheaper, precision = _cheaper(problem, state, h), search_precision(state.tol, state.rounding)
    wells, saw_nan = _lowest_wells(problem, state, cheaper, precision)
    # A shallow well holds mass too, if it reaches the level.
    fit, p = fit_of(state), own_weights(state) / nodes_of(state).volumes
    dips = _dips(problem, state, fit.linear.h, p < 1)
    peaks = _dips(problem, state, -fit.linear.h, p > fit.true_penalty.cap / 2)
    seed, enough = branch(state.seed, 2), (precision, 0)
    for f, starts in ((cheaper, dips), (_Negated(**vars(cheaper)), peaks)):
        if len(starts.points):
            found, met_nan = descend(
                f, problem.domain, starts, seed, enough, patient=True, max_iterations=_ITERATIONS
            )
            wells, saw_nan = xp.vstack([wells, found.points]), saw_nan | met_nan
    return Minima(wells, nan_to_inf(h(wells))), saw_nan


def _lowest_wells(
    problem: Problem, state: State, h: Influence, precision: XpScalar
) -> tuple[XpArray, XpScalar]:
    """By the search that serves for atoms. Also returns whether h was NaN anywhere."""
    atoms = state.atoms[np.unique(quantiles(state.weights, _LANDMARKS))]
    hints, is_costly = problem.hints.points, problem.functional.costs.is_costly
    hints = hints[:_MOST_COSTLY_HINTS] if hints is not None and is_costly else hints
    starts, size = state.minima.points, state.rounding.h_size
    findings = search(
        Multistart(),
        None,
        h,
        problem.domain,
        Landmarks(atoms, len(atoms), starts, hints, size, costly=True, has_many_wells=False),
        branch(state.seed, 0),
        turn=state.steps,
        precision=precision,
        confirm_within=np.inf,
    )
    is_wanted = may_hide_a_set(problem, state.duals.seeks_feasibility)
    below = findings.minima.values[0] - max(state.tol, _HIDDEN_DEPTH * size)
    findings, _ = with_hidden_point(
        findings, lambda: h, problem.domain, below, is_wanted=is_wanted, is_likely=True
    )
    (points, values), saw_nan, _ = findings
    return points[: max(np.sum(values < np.inf), 1)], saw_nan


def _dips(
    problem: Problem, state: State, values: AtNodes, is_eligible: Bool[np.ndarray, " n"]
) -> Starts:
    """The eligible nodes whose values are lower than their neighbours'."""
    scaled = problem.domain.embedded(state.atoms[: len(values)], state.atoms[0])
    rows = np.flatnonzero(is_eligible)
    count = min(3 ** nodes_of(state).dim, 1 + _NEIGHBOURS, len(values))
    others = nearest(scaled[rows], scaled, count)
    is_dip = values[rows] <= values[others].min(axis=1)
    # By how low each might go. The rims of wells that the nodes do show would take every place.
    floors = 2 * values[rows] - values[others].max(axis=1)
    lowest = np.flatnonzero(is_dip)[np.argsort(floors[is_dip])[:_MOST_DIPS]]
    spacing: XpArray = np.linalg.norm(scaled[others[lowest, -1]] - scaled[rows[lowest]], axis=1)
    return Starts(state.atoms[rows[lowest]], spacing / 2, spacing > 0)


def _cheaper(problem: Problem, state: State, h: Influence) -> Influence:
    """The h of a thinned measure, if that of all the nodes is slow to search."""
    if not h.functional.costs.revisits_atoms or len(state.weights) <= _MOST_SEARCHED:
        return h
    rows = quantiles(state.weights, _THINNED), quantiles(nodes_of(state).volumes, _UNIFORM)
    shares = (1 - _UNIFORM_SHARE) / _THINNED, _UNIFORM_SHARE / _UNIFORM
    mu = unchecked(state.atoms[np.concatenate(rows)], np.repeat(shares, [_THINNED, _UNIFORM]))
    at_atoms, thinned = influence_at(stand_in(problem, state).lagrangian, mu)
    return thinned if np.isfinite(at_atoms).all() else h
