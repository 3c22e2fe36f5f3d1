"""The zero measure, and what a comparison with it says about a measure of free mass.

What a measure saves over it is a size of J that no width of the domain inflates.
"""

import numpy as np

from .._functionals import Atoms, Derivatives, Gradient, Weights
from .._functionals.base import negligible_weight
from .._measure import Measure, unchecked
from .._numerics.precision import eps, finite_or_zero
from .._numerics.switch import XpScalar, cond, mapped, select, xp
from .._state import State

_ROUNDING_ERRORS = 64
"""Of J. A smaller difference between two values is none."""
_INERT = 1e-6
"""An atom with more than this part of the mass, but less of its effect on J, is tried without."""


def is_zero(state: State) -> XpScalar:
    return state.weights.max() <= negligible_weight()


def law_or_atom(atoms: Atoms, shares: Weights) -> Measure:
    """A state cannot be empty, so the zero measure keeps its first atom."""
    return unchecked(atoms, select(shares.sum() > 0, shares, 1.0 * (np.arange(len(shares)) == 0)))


def least_difference(value: XpScalar) -> XpScalar:
    return _ROUNDING_ERRORS * eps() * abs(value)


def _emptied(J: Derivatives, mu: Measure) -> Gradient:
    return J.gradient(mu.atoms, xp.full(len(mu.weights), negligible_weight()))


def saving_of(J: Derivatives, mu: Measure, value: XpScalar) -> XpScalar:
    """J at the zero measure less this `value`, or zero if that is not finite or mere rounding."""
    saving = _emptied(J, mu).value - value
    return finite_or_zero(xp.where(abs(saving) > least_difference(value), saving, 0))


def useful_weights(J: Derivatives, mu: Measure) -> Weights:
    """An atom that touches no datum has g = 0 whatever its weight, so no step would remove it."""
    effects = xp.where(mu.weights > 0, abs(mu.weights * _emptied(J, mu).h), 0)
    # Some that do little may be needed after all, so those that do nothing are tried alone too.
    kept = mu.weights * ~(effects < xp.array([[_INERT], [eps()], [0]]) * effects.sum())

    def fewest() -> Weights:
        values = mapped(lambda weights: J.gradient(mu.atoms, weights).value, kept)
        is_no_worse = values <= values[-1] + least_difference(values[-1])
        return kept[xp.append(is_no_worse[:-1], True).argmax()]

    is_heavy = (mu.weights - kept[0]).sum() > _INERT * mu.weights.sum()
    return cond(is_heavy & xp.isfinite(effects).all(), fewest, lambda: mu.weights)
