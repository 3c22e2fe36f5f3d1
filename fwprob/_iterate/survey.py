"""The shape of the profile around an optimum: whether it is the parabola that its Hessian implies.

With a free mixing law it often is not. As the effect of a covariate that is constant within groups
changes, the groups pass from one atom to another, and each arrangement makes a narrow well.
"""

import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._approximations.profile import Height, covariance, profile_of
from .._numerics.sequences import Seed, low_discrepancy
from .._state import State
from .rough_fits import Params, RoughFits, params_of, unmeasured

_PROBE_DISTANCE = 3
"""In standard errors: beyond the usual confidence interval, over which the parabola must hold."""
_LEAST_RISE = 0.9
"""Of the parabola's, in the geometric mean of the two sides, in which skewness cancels."""
_LEAST_SLOPE = 0.85
"""Likewise. A profile that levels off shows that sooner in its slope than in its rise."""
_MOST_SKEW = 1.5
"""A side that is steeper than this times the parabola excuses no more flatness on the other."""
_FAR_ABOVE = 6
"""In units of log-likelihood. The wells are shallower than this, so the best is not beyond."""
_OVERDISPERSION = 2, 4
"""Factors on the spread of the starts, taken in turn. A line meets few of the wells, so the profile
is wider than it looks along one."""
_FEWEST_DOUBLINGS = 5
"""Of the distance in a walk, which then reaches about a hundred standard errors."""
_REACH = 4
"""A walk also goes this many times the parameter's own size, or 1, however sharp its well is."""
_MOST_DOUBLINGS = 20
"""A well that is sharper still suggests a parameter in very small units."""


class Survey(NamedTuple):
    """What was seen on a line through the optimum for each parameter that is identified."""

    optimum: State
    covariance: Float[np.ndarray, "k k"]
    """That of the parabola."""
    is_jagged: Bool[np.ndarray, " k"]
    widening: Float[np.ndarray, " k"]
    """The width of a parabola through the farthest probes, beside that of the Hessian's."""
    leads: list[Height]
    """The points that must lie in another well, since J falls outwards or is lower there."""

    def scattered(self, seed: Seed, count: int) -> list[Params]:
        """Points spread wider than the far probes suggest, with the smooth parameters at best."""
        jagged = np.flatnonzero(self.is_jagged)
        own = self.covariance[np.ix_(jagged, jagged)]
        errors = np.sqrt(own.diagonal())
        values, axes = np.linalg.eigh(correlation := own / errors / errors[:, None])
        shares = np.asarray(low_discrepancy(seed, count, len(jagged)))
        normal = np.vectorize(statistics.NormalDist().inv_cdf)(shares)
        moves = (normal * np.sqrt(abs(values))) @ axes.T * self.widening[jagged]
        moves *= np.resize(_OVERDISPERSION, count)[:, None]
        lines = self.covariance[jagged] / errors[:, None]
        return list(params_of(self.optimum) + moves @ np.linalg.pinv(correlation) @ lines)


def survey(fits: RoughFits, optimum: State, looks_beyond: bool) -> Survey:
    """The optimum's profile must have been measured. Only looking beyond the probes gives leads."""
    spread = fits.unit * covariance(profile_of(optimum))
    start, k = unmeasured(optimum)._replace(tol=fits.tol), len(spread)
    found = Survey(start, spread, np.zeros(k, bool), np.ones(k), [])
    for i in np.flatnonzero(spread.diagonal() > 0):
        # One standard error in this parameter, with the others where they would then be best.
        line = spread[i] / spread[i, i] ** 0.5
        moves = [_PROBE_DISTANCE * line, -_PROBE_DISTANCE * line]
        probes = [fits.at(start, params_of(start) + move) for move in moves]
        found.is_jagged[i] = not _is_parabola(start, moves, probes, fits.unit)
        if not looks_beyond:
            continue
        reach = _REACH * max(abs(params_of(start)[i]), 1) / moves[0][i]
        length = int(np.clip(np.log2(reach), _FEWEST_DOUBLINGS, _MOST_DOUBLINGS))
        walks = [
            _walk(fits, start, move, probe, length, found.is_jagged[i])
            for move, probe in zip(moves, probes, strict=True)
        ]
        found.widening[i] = np.mean([walk.widening**2 for walk in walks]) ** 0.5
        found.leads.extend(lead for walk in walks for lead in walk.leads)
    return found


def _is_parabola(optimum: State, moves: list[Params], probes: list[Height], unit: float) -> bool:
    """One that is steeper counts, as where J is undefined: the Hessian then errs safely."""
    expected = unit * _PROBE_DISTANCE**2 / 2
    rises = np.array([probe.value - optimum.value for probe in probes]) / expected
    slopes = np.array([probe.slope @ move for move, probe in zip(moves, probes, strict=True)])
    slopes = np.where(rises < np.inf, slopes / (2 * expected), np.inf)
    rise, slope = np.clip([rises, slopes], 0, _MOST_SKEW).prod(axis=1) ** 0.5
    return bool(rise >= _LEAST_RISE and slope >= _LEAST_SLOPE)


class _Walk(NamedTuple):
    leads: list[Height]
    widening: float


def _walk(
    fits: RoughFits, optimum: State, move: Params, first: Height, length: int, is_jagged: bool
) -> _Walk:
    """Outwards from the first probe. The measure is fitted only where a better well is likely."""
    leads, widening, state = [], 1.0, first.state
    at, last, is_fitted = first, optimum.value, True
    for doublings in range(length + 1):
        if doublings:
            params = params_of(optimum) + 2**doublings * move
            at = fits.at(state, params) if is_fitted else fits.held(state, params)
        if not at.value < np.inf:
            break
        if at.slope @ move < 0 or at.value < last:
            leads.append(at)
        last, rise = at.value, (at.value - optimum.value) / fits.unit
        if is_fitted:
            state = at.state
            widening = _PROBE_DISTANCE * 2**doublings / (2 * max(rise, _FAR_ABOVE / 2)) ** 0.5
            is_fitted = is_jagged and rise < _FAR_ABOVE
    return _Walk(leads, max(widening, 1))
