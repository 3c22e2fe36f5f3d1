"""Choosing a measure at which the objective is finite, to check it at and to start from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .._domains import Domain
from .._functionals import Derivatives
from .._numerics.clock import time_is_up
from .._numerics.precision import eps
from .._numerics.sequences import Seed
from .._numerics.sizes import size_class
from .._numerics.switch import XpArray, XpScalar, select, xp

_FILLED = 3 / 4
"""Of the start's slots. The others leave the first step room, and the checks some probes."""
_LARGEST_START = 4096
"""An objective that is not finite on this many atoms is taken to be faulty."""
_SECOND_START = 256
"""Beyond three dimensions. Optima there are seldom small, and each size costs a compilation."""
_ROUNDING_ERRORS = 64
"""Of J. An h that varies by less is flat."""
_UNSTEADY = 1e-2
"""If rounding the weights changes h by this much of itself, some matrix is singular."""
_PERTURBATION = 8
"""Rounding errors by which the weights are changed, so that none rounds back to what it was."""
_FRESH_POINTS = 16
"""Further points at which h is read, to tell whether a start is too coarse."""
_NEARLY_ALL = 7 / 8
"""A small start is too coarse if h is well below zero at this share of the fresh points."""
_MOST = 1 / 2
"""The same from the second start on. Growing to a large optimum would take many costly steps."""

_Points = Float[Array, "m d"]


class Trial(NamedTuple):
    """Equal weights on the first `size` points. The others are spare."""

    points: Float[Array, "n d"]
    size: int

    @property
    def weights(self) -> Float[XpArray, " n"]:
        return (np.arange(len(self.points)) < self.size) / self.size


def positive_size(h: Float[Array, " n"]) -> XpScalar:
    """The median of the positive values of h, or zero."""
    positive = (h > 0) & xp.isfinite(h)
    return xp.sort(xp.where(positive, h, 0))[len(h) - 1 - positive.sum() // 2]


def is_constant(h: Float[Array, " n"], value: ScalarLike) -> ScalarLike:
    """Whether h varies by no more than the rounding of J's `value` explains."""
    return xp.ptp(h) <= _ROUNDING_ERRORS * eps() * abs(value)


def best_trial(
    derivatives: Derivatives,
    domain: Domain,
    hints: _Points | None,
    seed: Seed,
    capacity: int,
    size: int = 0,
) -> tuple[Trial, XpScalar, _Points]:
    """The better of even and of hinted points, with J there and some more points of that kind."""
    size = size or max(int(_FILLED * capacity), 1)

    def scored(points: _Points) -> tuple[XpScalar, _Points]:
        trial = Trial(points[:capacity], size)
        at = derivatives.gradient(_without_probes(trial), trial.weights)
        return xp.where(xp.isfinite(at.value) & xp.isfinite(at.h).all(), at.value, np.inf), points

    even = domain.spread(seed, capacity + _FRESH_POINTS)
    best = scored(domain.retract(even))
    if hints is not None:
        hinted = scored(domain.retract(xp.concatenate([hints, even])[: len(even)]))
        best = select(hinted[0] < best[0], hinted, best)
    value, points = best
    return Trial(points[:capacity], size), value, points[size:]


def _without_probes(trial: Trial) -> Float[Array, "n d"]:
    return xp.where(trial.weights[:, None] > 0, trial.points, trial.points[0])


def trials(
    derivatives: Derivatives,
    domain: Domain,
    hints: _Points | None,
    seed: Seed,
    max_atoms: int | None,
) -> list[Trial]:
    """Ever larger trials at which J is finite, up to one that is not far too coarse.

    One at which J is only the rounding error of a singular matrix is kept if there is no other.
    """
    capacity, found, unsteady = max_atoms or size_class(1), [], []
    while True:
        every_hint = hints is not None and not max_atoms and _nearly_holds(capacity, len(hints))
        size = len(hints) if hints is not None and every_hint else 0
        capacity = size_class(size + 1) if every_hint else capacity
        trial, value, fresh = best_trial(derivatives, domain, hints, seed, capacity, size)
        if np.isfinite(value) and not _is_steady(derivatives, trial):
            unsteady = [trial]
        elif np.isfinite(value):
            found.append(trial)
            # Only hints can tell that the optimum is large. Even points would merely spread out.
            is_largest = every_hint or (hints is None and capacity >= _SECOND_START)
            if is_largest or time_is_up() or not _is_too_coarse(derivatives, trial, fresh):
                return found
        if max_atoms is not None:
            return found or _in_every_slot(derivatives, domain, hints, seed, max_atoms) or unsteady
        if capacity >= _LARGEST_START:
            return found or unsteady
        capacity = max(size_class(2 * capacity), _SECOND_START * (domain.dim > 3))


def _in_every_slot(
    derivatives: Derivatives, domain: Domain, hints: _Points | None, seed: Seed, slots: int
) -> list[Trial]:
    """J may need them all, as a saturated design does. The checks get further slots for probes."""
    trial, value, _ = best_trial(derivatives, domain, hints, seed, size_class(slots + 1), slots)
    return [trial] if np.isfinite(value) and _is_steady(derivatives, trial) else []


def trials_holding(
    needed: _Points | None,
    derivatives: Derivatives,
    domain: Domain,
    seed: Seed,
    max_atoms: int | None,
) -> list[Trial]:
    """One trial, on these points and a few even ones, unless J is not finite there."""
    if needed is None:
        return []
    capacity = max_atoms or size_class(len(needed) + 1)
    size = max(len(needed), min(int(_FILLED * capacity), _FRESH_POINTS))
    trial, value, _ = best_trial(derivatives, domain, needed, seed, capacity, min(size, capacity))
    return [trial] if np.isfinite(value) else []


def _nearly_holds(capacity: int, hints: int) -> bool:
    """Whether a large start would hold every hint if it were at most twice as large."""
    return _SECOND_START < _FILLED * capacity < hints <= min(2 * _FILLED * capacity, _LARGEST_START)


def _is_steady(derivatives: Derivatives, trial: Trial) -> bool:
    atoms, weights = _without_probes(trial), trial.weights
    here = derivatives.gradient(atoms, weights)
    changes = _PERTURBATION * eps() * np.cos(np.arange(len(atoms)))
    rounded = derivatives.gradient(atoms, weights * (1 + changes))
    return bool(
        rounded.value == here.value
        or is_constant(xp.append(rounded.h, here.h), here.value)
        or abs(rounded.h - here.h).max() <= _UNSTEADY * abs(here.h).max()
    )


def _is_too_coarse(derivatives: Derivatives, trial: Trial, fresh: _Points) -> bool:
    """Whether fresh points each want an atom of their own, as in a mixture for d = 10."""
    spare, wanted = len(trial.points) - trial.size, []
    if spare == 0:
        return False
    for first in range(0, _FRESH_POINTS, spare):
        atoms = xp.concatenate([trial.points[: trial.size], fresh[first : first + spare]])
        h = derivatives.gradient(atoms, trial.weights).h
        wanted.append(h[trial.size :] < -2 * positive_size(h[: trial.size]))
    return bool(np.mean(wanted) >= (_MOST if len(trial.points) >= _SECOND_START else _NEARLY_ALL))
