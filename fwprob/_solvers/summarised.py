"""How far a summary of many rows is from them, and which work it may therefore do in their place."""

from typing import Any, NamedTuple

import numpy as np

from .._functionals import Derivatives, Gradient, Guided, Influence
from .._measure import Measure
from .._numerics.precision import nan_to_inf
from .._numerics.switch import known_to_hold, native
from .._oracles import Minima
from .._problem import Problem
from .state import State

_PROBES, _MARGIN = 16, 4
"""The error of h is measured at the atoms and at that many hints, and taken to be so much larger."""
_NEGLIGIBLE = 0.25
"""Of the tolerance. So small an error is added to the gap, and no search visits all the rows."""
_OF_THE_GAP = 1e-2
"""A step may be taken on the summary while its error is under this part of the gap."""
_FOR_A_HESSIAN = 1e-2
"""Of the size of h. Newton's method converges nearly as fast with a Hessian that is this wrong."""


class Searched(NamedTuple):
    """The form of h that a search takes."""

    h: Any
    rough: Influence | None = None
    """The summary's."""
    error: Any = np.float64(np.inf)
    """Of that."""
    doubt: Any = 0.0
    """How far below `h` the true h may be."""

    def error_with(self, minima: Minima) -> Any:
        """The next step puts atoms at the minima, so the summary must be right there too."""
        if self.rough is None or self.h is self.rough:
            return self.error
        points, values = (x[minima.values < 0] for x in minima)
        return max(self.error, _error(self.rough(points), values)) if len(points) else self.error


def _error(rough: Any, exact: Any) -> Any:
    return _MARGIN * nan_to_inf(abs(rough - exact)).max()


def to_search(
    problem: Problem,
    state: State,
    derivatives: Derivatives,
    mu: Measure,
    at_atoms: Gradient,
    h: Influence,
) -> Searched:
    if derivatives.summary is None or not known_to_hold(True):
        return Searched(h)
    at, rough = derivatives.summary.influence(mu.atoms, mu.weights)
    error = _error(at.h, at_atoms.h)
    if problem._summary.layout.hints is None:  # Some row may dig a well that the summary lacks.
        return Searched(h, rough, error)
    probes = problem.domain._retract(problem._hints[:_PROBES])
    error = max(error, _error(rough(probes), h(probes)))
    if error <= _NEGLIGIBLE * state.tol:
        return Searched(rough, rough, error, doubt=error)
    return Searched(Guided(rough, h, error), rough, error)


def is_faithful(problem: Problem, state: State) -> bool:
    """Whether the summary's optimum is worth starting from. A column of labels, say, spoils it."""
    if problem._summary.layout.hints is not None:
        return True
    derivatives, mu = problem._exact(state.surrogate), state.measure
    exact, rough = (x.gradient(*native((mu.atoms, mu.weights))).h for x in (derivatives, derivatives.summary))
    return _error(rough, exact) <= _FOR_A_HESSIAN * state.rounding.h_size


def for_a_step(problem: Problem, state: State) -> Derivatives:
    """The cheapest derivatives that will do. After an idle step, only the true ones will."""
    derivatives, error = problem._derivatives(state.surrogate), state.summary_error
    if derivatives.summary is None or not known_to_hold(state.last_gain.steps_since == 0):
        return derivatives
    if error <= max(_NEGLIGIBLE * state.tol, _OF_THE_GAP * state.surrogate_gap):
        return derivatives.summary
    is_close = error <= _FOR_A_HESSIAN * state.rounding.h_size
    return derivatives.with_rough_curvature() if is_close else derivatives
