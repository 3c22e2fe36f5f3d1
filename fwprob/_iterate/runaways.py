"""Finding atoms of a likelihood's optimum whose true place may be at infinity.

A herd with no cases is best explained by a log-odds of −∞. The solve converges all the same, but
where that atom lies, and so the law's mean and variance, are then accidents of the domain.
"""

from typing import Any

import numpy as np

from .._numerics.settings import solver_settings
from .._problem import Problem
from .._solvers import State

_SHARES = (1e-3, 1e-2, 0.1, 1.0)
"""Of the way from an atom to the domain's edge, at which h is read."""
_NEAR_THE_EDGE, _NEAR_A_LIMIT = 1e-2, 1e-3
"""Of the domain's width."""
_LEVEL = 10
"""Times the gap or the tolerance. If h rises by no more, nothing holds an atom back."""
_LEVELLED_OFF = 0.1
"""Of the size of h, for its slope across the domain. Unless the objective is surely a mixture, a
steeper slope means that the edge is a true constraint, as the amplitude is for a channel."""
_FAR = 1e3
"""In widths of the domain. Projecting from there finds its edge."""


@solver_settings()
def runaway_note(problem: Problem, state: State) -> str:
    """What the user must be told, if anything."""
    if state.density is not None:
        return ""
    domain, mu = problem.domain, state.support
    axes = np.flatnonzero(domain._separable)
    # A model that offers a domain knows its optimum to lie in it.
    is_exempt = problem._has_prices or hasattr(problem.objective, "domain")
    if is_exempt or not (problem._takes_logs and len(axes)):
        return ""
    ways = np.vstack([sign * np.eye(domain.dim)[axes] for sign in (-1, 1)])
    atoms, weights = (np.asarray(x)[mu.weights > 0] for x in (mu.atoms, mu.weights))
    rows, widths = (ways @ atoms.T).argmax(axis=1), abs(ways) @ domain._unit
    starts, across = atoms[rows], ways * domain._unit
    edges = domain._retract(starts + _FAR * across)
    is_near = ((edges - starts) * ways).sum(axis=1) < _NEAR_THE_EDGE * widths
    ends = np.where(is_near[:, None], domain._retract(edges - _NEAR_THE_EDGE * across), edges)

    at_atoms, h = problem._smooth(state.surrogate).influence(atoms, weights)
    probes = starts + np.array(_SHARES)[:, None, None] * (ends - starts)
    slack = _LEVEL * max(state.gap, state.tol)
    is_flat = (h(probes.reshape(-1, domain.dim)).reshape(len(_SHARES), -1) <= slack).all(axis=0)
    push = -(at_atoms.slope[rows] * across).sum(axis=1)
    most = np.inf if problem._is_mixture else _LEVELLED_OFF * state.rounding.h_size
    is_pressed = (starts == edges).all(axis=1) & (slack < push) & (push < most)
    found = np.flatnonzero((is_flat | is_pressed) & _is_arbitrary((edges * abs(ways)).sum(axis=1)))
    if not found.size:
        return ""
    way, atom = ways[found[0]], starts[found[0]]
    where = f"{'plus' if way.sum() > 0 else 'minus'} infinity"
    where += f" in coordinate {abs(way).argmax()}" * (domain.dim > 1)
    return (
        f"The atom at ({', '.join(f'{x:.4g}' for x in atom)}), of weight "
        f"{weights[rows[found[0]]]:.3g}, may be running off to {where}: only "
        f"{'the edge of the domain' if is_near[found[0]] else 'the flatness of J'} stops it. Its "
        "place, and any moment of the measure, depend on the domain. Widen that to see."
    )


def _is_arbitrary(edges: Any) -> np.ndarray:
    """For the lower edges and then the upper. Zero and a probability's 1 are a model's limits."""
    lower, upper = edges.reshape(2, -1)
    near = _NEAR_A_LIMIT * (upper - lower)
    is_probability = (lower >= 0) & (abs(upper - 1) <= near)
    return (np.append(abs(lower) > near, (abs(upper) > near) & ~is_probability)) & np.tile(
        near > 0, 2
    )
