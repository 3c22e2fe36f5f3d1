"""Finding atoms of a likelihood's optimum that only an edge of the domain holds back.

A herd with no cases is best explained by a log-odds of −∞. The solve converges all the same, but
where that atom lies, and so the law's mean and variance, are then accidents of the domain.
An edge at a model's own limit, such as a rate of zero, does no harm if the answer has a limit there
too. The law of a zero-truncated Poisson has none: the nearer its atom is to zero, the heavier.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .._functionals import Derivatives
from .._numerics.settings import solver_settings
from .._numerics.switch import xp
from .._problem import Problem
from .._state import State, stand_in

_Approach = Callable[[float, float], float]
"""J, given factors on an atom's distance from a limit and on its odds."""

_SHARES = (1e-3, 1e-2, 0.1, 1.0)
"""Of the way from an atom to the domain's edge, at which h is read."""
_NEAR_THE_EDGE = 1e-2
"""Of the domain's width. An atom within this of an edge may be held by it."""
_NEAR_A_LIMIT = 1e-3
"""Of that width. An edge within this of a model's own limit is no arbitrary choice."""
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

_SET_BY_THE_EDGE = (
    "Its weight, or the value, is set by how near to that the domain lets it come, and not by the "
    "data. Move that edge to see, and choose it from what you know of the model."
)
_UNDEFINED_THERE = (
    "where the objective is undefined. Whatever grows without bound there, as the number unseen "
    "does under a truncated law, is set by the edge of the domain and not by the data."
)


def may_run_away(problem: Problem, state: State) -> bool:
    # A model that offers a domain knows its optimum to lie in it.
    if hasattr(problem.objective, "domain") or not state.weight_set.allows_every_law:
        return False
    return problem.traits.takes_logs and bool(problem.domain.separable.any())


@solver_settings()
def runaway_note(problem: Problem, state: State) -> str:
    """What the user must be told, if anything."""
    domain, mu = problem.domain, state.support
    axes = np.flatnonzero(domain.separable)
    ways = np.vstack([sign * np.eye(domain.dim)[axes] for sign in (-1, 1)])
    atoms, weights = (np.asarray(x)[mu.weights > 0] for x in (mu.atoms, mu.weights))
    rows, widths = (ways @ atoms.T).argmax(axis=1), abs(ways) @ domain.unit
    starts, across = atoms[rows], ways * domain.unit
    edges = domain.retract(starts + _FAR * across)
    is_near = ((edges - starts) * ways).sum(axis=1) < _NEAR_THE_EDGE * widths
    ends = np.where(is_near[:, None], domain.retract(edges - _NEAR_THE_EDGE * across), edges)

    J = stand_in(problem, state).objective
    at_atoms, h = J.influence(atoms, weights)
    probes = starts + np.array(_SHARES)[:, None, None] * (ends - starts)
    slack = _LEVEL * max(state.gap, state.tol)
    is_flat = (h(probes.reshape(-1, domain.dim)).reshape(len(_SHARES), -1) <= slack).all(axis=0)
    push = -(at_atoms.slope[rows] * across).sum(axis=1)
    most = np.inf if problem.traits.is_mixture else _LEVELLED_OFF * state.rounding.h_size
    is_pressed = (starts == edges).all(axis=1) & (slack < push) & (push < most)
    bounds = np.asarray(edges * abs(ways)).sum(axis=1)
    limits, has_room = (
        _limits_near(bounds, _NEAR_THE_EDGE),
        np.tile(np.ptp(bounds.reshape(2, -1), 0) > 0, 2),
    )
    for k in np.flatnonzero(is_near & has_room & ~np.isnan(limits)):
        axis, atom = abs(ways[k]).argmax(), starts[k]
        nearer = _approach(J, atoms, weights, atoms[:, axis] == atom[axis], axis, limits[k])
        opening = (
            f"The atom at ({_shown(atom)}), of weight {weights[rows[k]]:.3g}, is running off to "
            f"{limits[k]:g}{_in_coordinate(problem, axis)}"
        )
        if _falls_without_bound(nearer, slack) or _gains_weight(nearer, weights[rows[k]], slack):
            return f"{opening}. {_SET_BY_THE_EDGE}"
        if h(edges)[k] <= slack and np.isnan(nearer(0, 1)):
            return f"{opening}, {_UNDEFINED_THERE}"
    is_arbitrary = np.isnan(_limits_near(bounds, _NEAR_A_LIMIT))
    found = np.flatnonzero((is_flat | is_pressed) & is_arbitrary & has_room)
    if not found.size:
        return ""
    way, atom = ways[found[0]], starts[found[0]]
    where = f"{'plus' if way.sum() > 0 else 'minus'} infinity"
    where += _in_coordinate(problem, int(abs(way).argmax()))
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


def _approach(
    J: Derivatives,
    atoms: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    is_moved: Bool[np.ndarray, " n"],
    axis: int,
    limit: float,
) -> _Approach:
    def value(distance: float, odds: float) -> float:
        moved, scaled = atoms.copy(), np.where(is_moved, odds * weights, weights)
        moved[is_moved, axis] = limit + distance * (atoms[is_moved, axis] - limit)
        # If all the atoms move, their odds cannot.
        is_void = odds != 1 and is_moved.all()
        return np.inf if is_void else J.gradient(xp.asarray(moved), scaled / scaled.sum()).value

    return value


def _falls_without_bound(nearer: _Approach, slack: float) -> bool:
    first, second = -np.diff([nearer(distance, 1) for distance in (1, 1 / 2, 1 / 4)])
    return slack < first and _UNABATED * first < second


def _gains_weight(nearer: _Approach, weight: float, slack: float) -> bool:
    """Whether, nearer to the limit, the atom fits at least as well with more weight."""
    enough = min(nearer(1, 1), nearer(1 / 2, 1)) + slack
    return weight > _LIGHT and any(nearer(1 / 2, odds) <= enough for odds in _OTHER_ODDS)


def _shown(atom: Float[np.ndarray, " d"]) -> str:
    return ", ".join(f"{x:.4g}" for x in atom)


def _in_coordinate(problem: Problem, axis: int) -> str:
    if problem.view.named is not None:
        return f" in {problem.view.named.labels()[axis]}"
    return f" in coordinate {axis}" * (problem.domain.dim > 1)
