"""The size of h, its rounding error, and whether it is consistent."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Derivatives, Gradient, Influence
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure
from .._numerics.precision import eps, finite_or_zero
from .._numerics.switch import XpScalar, put, while_loop, xp
from .._problem import Problem
from .._state import Rounding

_MOST_ATOMS = 512
"""At how many atoms the rounding error is measured."""
_PAST_THE_JUMP = 64
"""In rounding errors: far enough to have crossed any jump of h on which an atom sits."""
_HEAVIER_PROBES = 100.0
"""The factor on the probes' weight, in the test that h ignores it."""
_PROBE_DRIFT = 1e-3
"""A sound h then changes by less than this part of itself."""
_LESS_MASS = 1e-3
"""The step of a difference that finds the mean of J's derivative in the weights."""
_FAR_BEYOND = 1e3
"""A value this many times an error is not of that error's making."""
_ERRORS_IN_A_MEAN = 16
"""The rounding errors that the mean of h over the atoms may hold unseen."""
_ERRORS_IN_A_VALUE = 8
"""The rounding errors that J may hold unseen."""
_ONE_TRIAL = 4
"""A margin on the error in J that was seen, since one trial may happen to show little."""
_NOT_ROUNDING = 1e-2
"""An error above this part of the size of h has some other cause."""
_HEAVIEST = 16
"""Atoms beside which the kernel's own rounding is measured."""
_POINTS_IN_A_ROW = 8
"""Beside each of those. On both sides they give ten third differences, and a jump spoils three."""
_SPACING = 8
"""Of those points, in rounding errors."""


class _Trials(NamedTuple):
    tried: XpScalar
    values: Float[Array, " variants"]
    means: Float[Array, " variants"]
    """Of h over the atoms, as the gradient has it."""
    h: Float[Array, "variants m"]


def _mean(mu: Measure, h: Float[Array, " n"]) -> XpScalar:
    return xp.where(mu.weights > 0, h * mu.weights, 0).sum()


def kernel_rounding(h: Influence, domain: Domain, mu: Measure) -> XpScalar:
    """A bound on the error that cancellation inside the objective leaves in h near the atoms.

    Moving an atom does not show it, since h is zero on a lone atom however it is rounded.
    """
    atoms = mu.atoms[xp.argsort(-mu.weights)[:_HEAVIEST]]
    atoms = xp.where(xp.sort(-mu.weights)[:_HEAVIEST, None] < 0, atoms, atoms[0])
    steps = np.arange(1, _POINTS_IN_A_ROW + 1)[:, None, None] * _SPACING * eps()
    steps = xp.stack([steps, -steps]) * abs(atoms) * domain.continuous
    values = h.with_slope(domain.retract((atoms + steps).reshape(-1, domain.dim)))[0]
    differences = finite_or_zero(abs(xp.diff(values.reshape(steps.shape[:-1]), 3, axis=1)))
    # A third difference of independent errors has a median size of three of their deviations.
    return xp.median(differences.reshape(-1, len(atoms)), axis=0).max()


def _recurring(
    errors: Float[Array, "*m"], further_on: Float[Array, "*m"], least: XpScalar
) -> XpScalar:
    """The largest error, unless it is a jump: rounding recurs further on, and a jump does not."""
    recurring = xp.fmin(errors, further_on).max()
    return xp.where(errors.max() > _FAR_BEYOND * (recurring + least), recurring, errors.max())


def is_beyond_rounding(problem: Problem, at_atoms: Gradient, size: XpScalar) -> XpScalar:
    """Whether h at the atoms already shows a gap that no rounding error could explain."""
    most = _NOT_ROUNDING * xp.maximum(size, problem.start.size_on_atoms)
    return -at_atoms.h.min() > most + eps() ** 0.5 * (abs(at_atoms.value) + problem.start.size)


def least_rounding(value: XpScalar, size: XpScalar) -> Rounding:
    """What an objective would have if none of its terms cancelled."""
    return Rounding(size, 2 * eps() * size, _ERRORS_IN_A_VALUE * eps() * (abs(value) + size))


def measure_rounding(
    problem: Problem,
    derivatives: Derivatives,
    mu: Measure,
    at_atoms: Gradient,
    size: XpScalar,
    is_balanced: bool,
) -> tuple[Rounding, XpScalar]:
    """From h as it is, with heavier probes, and with the measure off by a rounding error.

    Also returns how far h is from averaging to zero on the atoms, or from ignoring the probes.
    `size` is that of h, and `is_balanced` says that it should be zero on the atoms.
    """
    derivatives, domain = derivatives.head(SMALLEST_SUBSAMPLE), problem.domain
    n, signs = min(len(mu.weights), _MOST_ATOMS), 1 - 2 * (xp.arange(len(mu.weights)) % 2)
    points = xp.concatenate([mu.atoms[:n], problem.start.reference])
    # Each variant's offset in rounding errors, the factor on its probes' weight, and its mass.
    probes = [(0, _HEAVIER_PROBES, 1)] * derivatives.costs.uses_probes
    variants = [(0, 1, 1), (1, 1, 1), *probes, (0, 1, 1 - _LESS_MASS)]
    variants += [(_PAST_THE_JUMP, 1, 1), (_PAST_THE_JUMP + 1, 1, 1)]

    def evaluate(carry: _Trials) -> _Trials:
        index, values, means, h = carry
        (offset, probe_factor, mass), atoms = xp.array(variants, float)[index], mu.atoms
        if domain.continuous.any():
            jittered = domain.retract(atoms * (1 + offset * eps() * signs[:, None]))
            atoms = xp.where(offset > 0, jittered, atoms)
        weights = mass * mu.weights * (1 + 2 * eps() * signs * (offset % 2))
        gradient, influence = derivatives.influence(atoms, weights, probe_factor)
        found = influence.with_slope(points)[0]  # As a descent evaluates it.
        values, means = put(values, index, gradient.value), put(means, index, _mean(mu, gradient.h))
        return _Trials(index + 1, values, means, put(h, index, found))

    def wanted(carry: _Trials) -> XpScalar:
        index, h = carry.tried, carry.h
        may_jump = (abs(h[1, :n] - h[0, :n]) > eps() ** (2 / 3) * size).any()
        return index < len(variants) - 2 * ~may_jump

    blank = xp.full((len(variants), len(points)), np.nan)
    _, values, means, h = while_loop(wanted, evaluate, _Trials(0, blank[:, 0], blank[:, 0], blank))
    # h is a derivative in the weights less its mean, so it holds the rounding error of that mean.
    mean = finite_or_zero(abs(values[-3] - values[0]) / _LESS_MASS)
    magnitude = xp.maximum(abs(values[0]), mean)
    most = _NOT_ROUNDING * xp.maximum(size, problem.start.size_on_atoms)
    # Error matters only where it could change the sign of h.
    errors = abs(h[1] - h[0])
    relevant = (abs(h[0]) <= _FAR_BEYOND * errors) | (xp.arange(len(points)) < n * is_balanced)
    errors = xp.where(errors <= most, errors, 0)
    on_support = xp.sqrt(mu.weights[:n] @ errors[:n] ** 2) + eps() * (size + mean)
    # A far larger error excuses only the point where it is made: see `far_rounding`.
    errors = xp.where(relevant & (errors <= _FAR_BEYOND * on_support), errors, 0)
    h_noise = _recurring(errors, abs(h[-1] - h[-2]), eps() * size) + eps() * (2 * size + mean)
    atom_h, mean_h = (
        (h[0, :n], means[0]) if n == len(mu.weights) else (at_atoms.h, _mean(mu, at_atoms.h))
    )
    # Weights that sum to less than one leave the rest of h's mean to the mass that is unused.
    expected = xp.where(mu.weights.sum() < 1 - eps() ** 0.5, mean_h, 0)
    imbalance = abs(_mean(mu, atom_h) - expected)
    h_noise += xp.minimum(imbalance, _ERRORS_IN_A_MEAN * eps() * (magnitude + size))

    error = abs(values[1] - values[0])
    error = _recurring(
        xp.where(error <= most, error, 0), abs(values[-1] - values[-2]), h_noise + eps() * magnitude
    )
    value_noise = _ONE_TRIAL * error + _ERRORS_IN_A_VALUE * eps() * (magnitude + size) + h_noise
    drift = xp.fmax(abs(h[2] - h[0]) - _PROBE_DRIFT * abs(h[0]), 0).max() if probes else 0
    return Rounding(size, h_noise, value_noise), xp.maximum(imbalance, drift)
