"""Finding atoms of a likelihood's optimum whose true place is at infinity.

A herd with no cases is best explained by a log-odds of −∞. The solve converges all the same, but
where that atom lies, and so the law's mean and variance, are then accidents of the domain.
"""

import numpy as np

from .._functionals import ObjectiveError
from .._numerics.settings import solver_settings
from .._problem import Problem
from .._solvers import State

_INSIDE, _OUTSIDE = (1e-3, 1e-2, 0.1, 1.0), (1.0, 4.0, 16.0)
"""Where h is read: in parts of the way to the domain's edge, and in its widths beyond that."""
_LEVEL = 10
"""Times the gap or the tolerance. If h rises by no more, nothing holds an atom back."""
_LEVELS_OFF = 0.5
"""Each fall in h must be under this part of the one before. Otherwise J has no limit there, and the
edge is a true constraint, as it is for a design."""
_OUTERMOST = 4
"""So many atoms are tried in each direction."""
_FAR = 1e3
"""In widths of the domain. Projecting from there finds its edge."""


@solver_settings()
def runaway_note(problem: Problem, state: State) -> str:
    """What the user must be told, if anything."""
    domain, mu = problem.domain, state.support
    axes = np.flatnonzero(domain._separable)
    if not (problem._is_likelihood and len(axes) and state.gap < np.inf) or problem._has_prices:
        return ""
    ways = np.vstack([sign * np.eye(domain.dim)[axes] for sign in (-1, 1)])
    atoms, weights = (np.asarray(x)[mu.weights > 0] for x in (mu.atoms, mu.weights))
    rows = np.argsort(-ways @ atoms.T, axis=1)[:, :_OUTERMOST]
    ways, rows = ways.repeat(rows.shape[1], axis=0) * domain._unit, rows.ravel()
    starts, edges = atoms[rows], domain._retract(atoms[rows] + _FAR * ways)
    h = problem._smooth(state.surrogate).influence(atoms, weights)[1]
    slack = _LEVEL * max(state.gap, state.tol)

    def heights(points: np.ndarray) -> np.ndarray:
        return h(points.reshape(-1, domain.dim)).reshape(len(points), -1)

    try:
        inside = heights(starts + np.array(_INSIDE)[:, None, None] * (edges - starts))
        if not (free := np.flatnonzero((inside <= slack).all(axis=0))).size:
            return ""
        outside = heights(edges[free] + np.array(_OUTSIDE)[:, None, None] * ways[free])
    except ObjectiveError:  # The model need not be defined off the domain.
        return ""
    falls = -np.diff(np.vstack([inside[-1, free], outside]), axis=0)
    levels_off = (falls >= -slack).all(axis=0) & (falls[-1] <= _LEVELS_OFF * falls[-2] + slack)
    if not (found := free[levels_off & np.isfinite(outside).all(axis=0)]).size:
        return ""
    first = found[0]
    axis, point = abs(ways[first]).argmax(), ", ".join(f"{x:.4g}" for x in starts[first])
    stop = "the domain's edge" if (starts[first] == edges[first]).all() else "the flatness of J"
    return (
        f"The atom at ({point}), of weight {weights[rows[first]]:.3g}, runs off to "
        f"{'plus' if ways[first, axis] > 0 else 'minus'} infinity"
        f"{f' in coordinate {axis}' * (domain.dim > 1)}, and only {stop} stops it. Its place, and "
        "any moment of the measure, depend on the domain."
    )
