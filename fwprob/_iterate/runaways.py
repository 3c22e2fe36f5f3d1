"""Finding atoms of a likelihood's optimum that only an edge of the domain holds back.

A herd with no cases is best explained by a log-odds of −∞. The solve converges all the same, but
where that atom lies, and so the law's mean and variance, are then accidents of the domain.
An edge at a model's own limit, such as a rate of zero, does no harm if the answer has a limit there
too. The law of a zero-truncated Poisson has none: the nearer its atom is to zero, the heavier.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._functionals import Derivatives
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
_OTHER_ODDS = 2.0 ** np.array([0.25, 0.5, 1, 1.5, 2, 3, 4])
"""Factors on the odds of an atom that is moved half-way to a limit. If its share of the data goes
as a power of that distance, one of these keeps that share."""
_LIGHT = 1e-3
"""J is level in the odds of an atom of less weight, whatever holds it."""
_UNABATED = 0.9
"""If a second halving of the distance lowers J by this share of the first, J has no bound."""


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

    J = problem._smooth(state.surrogate)
    at_atoms, h = J.influence(atoms, weights)
    probes = starts + np.array(_SHARES)[:, None, None] * (ends - starts)
    slack = _LEVEL * max(state.gap, state.tol)
    is_flat = (h(probes.reshape(-1, domain.dim)).reshape(len(_SHARES), -1) <= slack).all(axis=0)
    push = -(at_atoms.slope[rows] * across).sum(axis=1)
    most = np.inf if problem._is_mixture else _LEVELLED_OFF * state.rounding.h_size
    is_pressed = (starts == edges).all(axis=1) & (slack < push) & (push < most)
    bounds = (edges * abs(ways)).sum(axis=1)
    limits, has_room = (
        _limits_near(bounds, _NEAR_THE_EDGE),
        np.tile(np.ptp(bounds.reshape(2, -1), 0) > 0, 2),
    )
    for k in np.flatnonzero(is_near & has_room & ~np.isnan(limits)):
        axis, atom = abs(ways[k]).argmax(), starts[k]
        is_moved = atoms[:, axis] == atom[axis]
        if _has_no_limit(J, atoms, weights, is_moved, axis, limits[k], slack):
            return (
                f"The atom at ({_shown(atom)}), of weight {weights[rows[k]]:.3g}, is running off "
                f"to {limits[k]:g}{_in_coordinate(axis, domain.dim)}. Its weight, or the value, is "
                "set by how near to that the domain lets it come, and not by the data. Move that "
                "edge to see, and choose it from what you know of the model."
            )
    is_arbitrary = np.isnan(_limits_near(bounds, _NEAR_A_LIMIT))
    found = np.flatnonzero((is_flat | is_pressed) & is_arbitrary & has_room)
    if not found.size:
        return ""
    way, atom = ways[found[0]], starts[found[0]]
    where = f"{'plus' if way.sum() > 0 else 'minus'} infinity"
    where += _in_coordinate(abs(way).argmax(), domain.dim)
    return (
        f"The atom at ({_shown(atom)}), of weight "
        f"{weights[rows[found[0]]]:.3g}, may be running off to {where}: only "
        f"{'the edge of the domain' if is_near[found[0]] else 'the flatness of J'} stops it. Its "
        "place, and any moment of the measure, depend on the domain. Widen that to see."
    )


def _limits_near(bounds: Float[np.ndarray, " ways"], share: float) -> Float[np.ndarray, " ways"]:
    """Zero or a probability's 1, for the lower edges and then the upper. NaN for any other edge."""
    lower, upper = bounds.reshape(2, -1)
    near = share * (upper - lower)
    is_probability = (lower >= 0) & (abs(upper - 1) <= near)
    limits = np.where(abs(bounds) <= np.tile(near, 2), 0.0, np.nan)
    return np.where(np.append(0 * lower, is_probability), 1.0, limits)


def _has_no_limit(
    J: Derivatives,
    atoms: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    is_moved: Bool[np.ndarray, " n"],
    axis: int,
    limit: float,
    slack: float,
) -> bool:
    """Whether, as these atoms near the limit, J falls without bound or they fit as well with ever
    more weight."""

    def value(nearer: float, odds: float = 1.0) -> float:
        moved, scaled = atoms.copy(), np.where(is_moved, odds * weights, weights)
        moved[is_moved, axis] = limit + (atoms[is_moved, axis] - limit) / nearer
        return J.gradient(moved, scaled / scaled.sum()).value

    here, half, quarter = value(1), value(2), value(4)
    if slack < here - half and _UNABATED * (here - half) < half - quarter:
        return True
    if is_moved.all() or weights[is_moved].sum() < _LIGHT:
        return False
    return any(value(2, odds) <= min(here, half) + slack for odds in _OTHER_ODDS)


def _shown(atom: Float[np.ndarray, " d"]) -> str:
    return ", ".join(f"{x:.4g}" for x in atom)


def _in_coordinate(axis: int, dim: int) -> str:
    return f" in coordinate {axis}" * (dim > 1)
