"""How far a summary of many rows is from them, and which work it may do in their place."""

from typing import Any, NamedTuple

import numpy as np

from .._functionals import Derivatives, Gradient, Influence
from .._functionals.guided import Guided, error_bound
from .._measure import Measure
from .._numerics.switch import known_to_hold, native, xp
from .._oracles import Minima
from .._problem import Problem
from .state import State

_PROBES = 16
"""The summary's error is measured at the atoms, and at so many hints."""
_NEGLIGIBLE = 0.25
"""Of the tolerance. So small an error is added to the gap, in place of a visit to all the rows."""
_OF_THE_GAP = 1e-2
"""A step may be taken on the summary while its error is under this part of the gap."""
_FAITHFUL = 1e-2
"""Of the size of h. A summary that is no more wrong gives a good start, and a good Hessian."""


class Searched(NamedTuple):
    """The form of h that a search takes."""

    h: Any
    rough: Influence | None = None
    """The summary's."""
    error: Any = np.float64(np.inf)
    """In that."""

    def lowest(self, minima: Minima) -> Any:
        """The least that the true h may be at any of them."""
        if isinstance(self.h, Guided):
            return (minima.values - self.h.doubt(minima.points)).min()
        return minima.values[0] - (self.error if self.h is self.rough else 0)

    def error_with(self, minima: Minima) -> Any:
        """The next step puts atoms at the minima, so the summary must be right there too."""
        if self.rough is None or self.h is self.rough or not (minima.values < 0).any():
            return self.error
        points, values = (x[minima.values < 0] for x in minima)
        return max(self.error, error_bound(values - self.rough(points)))


def to_search(
    problem: Problem,
    state: State,
    derivatives: Derivatives,
    mu: Measure,
    at_atoms: Gradient,
    h: Influence,
) -> Searched:
    if derivatives.summary is None or not known_to_hold(xp.isfinite(at_atoms.value)):
        return Searched(h)
    at, rough = derivatives.summary.influence(mu.atoms, mu.weights)
    if not problem._summary_covers_rows:  # Some row may dig a well that the summary lacks.
        return Searched(h, rough, error_bound(at_atoms.h - at.h))
    probes = problem.domain._retract(xp.asarray(problem._hints)[-_PROBES:])
    exact, summarised = (
        [np.concatenate(pair) for pair in zip(own[1:], influence.with_slope(probes), strict=True)]
        for own, influence in ((at_atoms, h), (at, rough))
    )
    errors, slopes = map(xp.subtract, exact, summarised)
    error, negligible = error_bound(errors), _NEGLIGIBLE * state.tol
    if error <= negligible:
        return Searched(rough, rough, error)
    if not np.isfinite(error + slopes.sum()):
        return Searched(h)
    anchors = xp.concatenate([mu.atoms, probes])
    return Searched(Guided(rough, h, anchors, errors, slopes, negligible), rough, error)


def is_faithful(problem: Problem, state: State) -> bool:
    """Whether the summary's optimum is worth starting from. A column of labels, say, spoils it."""
    if problem._summary_covers_rows:
        return True
    exact, mu = problem._exact(state.surrogate), native(state.measure)
    h, rough = (x.gradient(mu.atoms, mu.weights).h for x in (exact, exact.summary or exact))
    return error_bound(h - rough) <= _FAITHFUL * state.rounding.h_size


def for_a_step(problem: Problem, state: State) -> Derivatives:
    """The cheapest derivatives that will do. After an idle step, only the true ones will."""
    derivatives, error = problem._derivatives(state.surrogate), state.summary_error
    if derivatives.summary is None or not known_to_hold(state.last_gain.steps_since == 0):
        return derivatives
    if error <= max(_NEGLIGIBLE * state.tol, _OF_THE_GAP * state.surrogate_gap) < np.inf:
        return derivatives.summary
    is_faithful = error <= _FAITHFUL * state.rounding.h_size
    return derivatives.with_rough_curvature() if is_faithful else derivatives
