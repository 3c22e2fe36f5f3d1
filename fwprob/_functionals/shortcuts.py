"""Which work a functional's summary may do in its place. It spares time, and changes no answer.

The choice rests on errors that are measured as the solve goes, so a trace takes all the rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._domains import Geometry
from .._domains.descent import Minima
from .._numerics.sequences import FIXED_SEED
from .._numerics.switch import XpScalar, is_eager, xp
from .base import Atoms, Gradient, Weights
from .derivatives import Derivatives, Influence
from .guided import Guided, error_bound

_PROBES = 16
"""The summary's error is measured at the atoms, and at this many hints."""
_NEGLIGIBLE = 0.25
"""Of the tolerance. So small an error is added to the gap, in place of a visit to all the rows."""
_OF_THE_GAP = 1e-2
"""A step may be taken on the summary while its error is under this part of the gap."""
_FAITHFUL = 1e-2
"""Of the size of h. A summary that is no more wrong gives a good start, and a good Hessian."""
_HINTS_PER_START = 16
"""Of the rows' own hints, a search screens this many of the sharpest for each of its starts."""


class Searched(NamedTuple):
    """The form of h that a search takes."""

    h: Influence | Guided
    cheapest: Influence
    """The summary's h if that is what the search mostly evaluates, and otherwise the true one."""
    rough: Influence | None = None
    """The summary's h."""
    error: XpScalar = np.float64(np.inf)
    """A bound on its error."""

    def lowest(self, minima: Minima) -> XpScalar:
        """The least that the true h may be at any of them."""
        if isinstance(self.h, Guided):
            return (minima.values - self.h.uncertainty(minima.points)).min()
        return minima.values[0] - (self.error if self.h is self.rough else 0)

    def error_with(self, minima: Minima) -> XpScalar:
        """The next step puts atoms at the minima, so the summary must be right there too."""
        if self.rough is None or self.h is self.rough or not (minima.values < 0).any():
            return self.error
        points, values = (x[minima.values < 0] for x in minima)
        return max(self.error, error_bound(values - self.rough(points)))

    def sharpest_hints(self, derivatives: Derivatives, starts: int) -> Float[Array, "m d"] | None:
        """If each row has a hint: those at which a row alone digs the deepest wells."""
        summary, count = derivatives.summary, _HINTS_PER_START * starts
        if self.rough is not None and summary is not None and summary.row_hints is not None:
            return self.rough.sharpest(summary.row_hints, count)
        if derivatives.row_hints is None:
            return None
        return self.cheapest.sharpest(derivatives.row_hints, count)


def for_a_search(
    derivatives: Derivatives,
    domain: Geometry,
    hints: Float[Array, "m d"] | None,
    measure: tuple[Atoms, Weights],
    linearised: tuple[Gradient, Influence],
    tol: XpScalar,
) -> Searched:
    at_atoms, h = linearised
    if derivatives.summary is None or not (is_eager() and np.isfinite(at_atoms.value)):
        return Searched(h, h)
    at, rough = derivatives.summary.influence(*measure)
    if not derivatives.is_covered:  # Some row may dig a well that the summary lacks.
        return Searched(h, h, rough, error_bound(at_atoms.h - at.h))
    # Rows that have no peak may all have one hint, on an edge.
    probes = np.unique(np.asarray(hints)[-_PROBES:], axis=0)
    probes = domain.retract(xp.vstack([probes, domain.spread(FIXED_SEED, _PROBES)])[:_PROBES])
    exact, summarised = (
        [np.concatenate(pair) for pair in zip(own[1:], influence.with_slope(probes), strict=True)]
        for own, influence in ((at_atoms, h), (at, rough))
    )
    errors, slopes = map(xp.subtract, exact, summarised)
    error, negligible = error_bound(errors), _NEGLIGIBLE * tol
    if error <= negligible:
        return Searched(rough, rough, rough, error)
    if not np.isfinite(error + slopes.sum()):
        return Searched(h, h)
    anchors = xp.concatenate([measure[0], probes])
    return Searched(Guided(rough, h, anchors, errors, slopes, negligible), rough, rough, error)


def is_faithful(derivatives: Derivatives, atoms: Atoms, weights: Weights, h_size: float) -> bool:
    """Whether the summary's optimum is worth starting from. A column of labels, say, spoils it."""
    if derivatives.summary is None or derivatives.is_covered:
        return True
    h, rough = (x.gradient(atoms, weights).h for x in (derivatives, derivatives.summary))
    return error_bound(h - rough) <= _FAITHFUL * h_size


def for_a_step(
    derivatives: Derivatives, error: XpScalar, *, tol: XpScalar, depth: XpScalar, h_size: XpScalar
) -> Derivatives:
    """The cheapest derivatives that will do, given the summary's `error` and the `depth` of h."""
    if derivatives.summary is None or not is_eager():
        return derivatives
    if error <= max(_NEGLIGIBLE * tol, _OF_THE_GAP * depth) < np.inf:
        return derivatives.summary
    return derivatives.with_rough_curvature() if error <= _FAITHFUL * h_size else derivatives
