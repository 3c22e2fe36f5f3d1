"""Probabilities of events, whose h is flat almost everywhere. Each optimum has a closed form."""

import functools
from typing import Any

import numpy as np

import fwprob as fw

from .families import Case, Random, known_optimum

_SLACK = 1e-9
"""By which a constraint may be missed. Beyond it the judge's J is infinite."""
_EDGE = 1e-14
"""By which the judge widens a ball, since it rounds a distance differently."""


def _in_box(x: Any, low: Any, high: Any) -> Any:
    return ((x >= low) & (x <= high)).all(axis=-1)


def _minus_chance_of_box(atoms: Any, weights: Any, low: Any, high: Any) -> Any:
    return -weights @ _in_box(atoms, low, high)


def markov(rng: Random, dim: int) -> Case:
    """The greatest chance of a box, given the mean, is Markov's bound on the worst axis."""
    mean, signs = rng.uniform(-1, 1, dim), rng.choice([-1, 1], dim)
    near = mean + rng.uniform(0.3, 2, dim)
    low, high = np.sort(signs * [near, near + rng.uniform(0.5, 2, dim)], axis=0)
    held = [fw.Moment(lambda x: x, signs * mean, signs * mean)]
    cube = fw.Box(np.full(dim, -5), 5)

    def value(atoms: np.ndarray, weights: np.ndarray) -> float:
        is_feasible = abs(weights @ atoms - signs * mean).max() <= _SLACK
        return _minus_chance_of_box(atoms, weights, low, high) if is_feasible else np.inf

    return known_optimum(
        lambda: fw.minimize(_minus_chance_of_box, cube, args=(low, high), constraints=held),
        value,
        -np.min((mean + 5) / (near + 5)),
    )


def _minus_chance_of_ball(atoms: Any, weights: Any, centre: Any, radius: Any) -> Any:
    return -weights @ (((atoms - centre) ** 2).sum(axis=1) <= radius**2)


def cantelli(rng: Random, dim: int) -> Case:
    """The greatest chance of a ball, given a mean of 0 and a total variance of at most 1.

    It is Cantelli's bound along the line to the ball's nearest point.
    """
    distance, radius, direction = rng.uniform(0.5, 2.5), rng.uniform(0.7, 2), rng.normal(size=dim)
    args = (distance + radius) * direction / np.linalg.norm(direction), np.array(radius)
    held = [fw.Moment(lambda x: x, 0, 0), fw.Moment(lambda x: x @ x, upper=1)]
    cube = fw.Box(np.full(dim, -5), 5)

    def value(atoms: np.ndarray, weights: np.ndarray) -> float:
        missed = max(abs(weights @ atoms).max(), weights @ (atoms**2).sum(axis=1) - 1)
        chance = _minus_chance_of_ball(atoms, weights, args[0], radius + _EDGE)
        return chance if missed <= _SLACK else np.inf

    return known_optimum(
        lambda: fw.minimize(_minus_chance_of_ball, cube, args=args, constraints=held),
        value,
        -1 / (1 + distance**2),
    )


def _mean_square(atoms: Any, weights: Any) -> Any:
    return weights @ (atoms**2).sum(axis=1)


def quotas(rng: Random, dim: int) -> Case:
    """The least mean square with given mass in each of two small boxes, which do not meet.

    The mass goes to their nearest corners. One problem in five asks for more than there is.
    """
    low = rng.uniform(0.1, 0.7, (2, dim))
    low[:, 0] = rng.uniform([0.05, 0.55], [0.2, 0.7])
    high, feasible = low + rng.uniform(0.1, 0.3, (2, dim)), rng.random() > 0.2
    shares = 10 ** rng.uniform(-2, -0.4, 2) if feasible else rng.uniform(0.51, 0.7, 2)
    held = [fw.Moment(lambda x: _in_box(x, low, high), lower=shares)]

    def value(atoms: np.ndarray, weights: np.ndarray) -> float:
        missed = np.max(shares - weights @ _in_box(atoms[:, None], low, high))
        return _mean_square(atoms, weights) if missed <= _SLACK else np.inf

    return known_optimum(
        lambda: fw.minimize(_mean_square, fw.Box(np.zeros(dim), 1), constraints=held),
        value,
        _mean_square(low, shares),
    )._replace(feasible=feasible)


EVENTS = {
    f"event-{pose.__name__}-{dim}d": functools.partial(pose, dim=dim)
    for pose, dims in [(markov, (2, 4, 8)), (cantelli, (2, 5)), (quotas, (3, 6))]
    for dim in dims
}
