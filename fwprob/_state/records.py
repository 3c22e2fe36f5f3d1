"""The small records that a state holds, and that the parts of a step hand to each other."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.precision import is_double
from .._numerics.switch import XpScalar, xp
from .._status import Status

_RUNNING = np.int32(Status.RUNNING)
_INFINITY = np.float64(np.inf)
_FAIR_GAIN = 0.1
"""The part of the gap by which J must fall, for a step to count as a gain."""
_RELATIVE_IN_FLOAT64 = 1e-7
"""The default tolerance as a part of the size of h. It leaves the weights about seven digits."""
_RELATIVE_IN_FLOAT32 = 1e-4
"""The same, a thousand times above the rounding error of single precision."""
_SPREADS = 4
"""Standard deviations of the measure. They reach past its atoms, to where h is positive."""
_WIDER_VIEW = 10
"""A size of h over the whole domain is believed up to this many times that near the measure."""


class Duals(NamedTuple):
    """The factors of the Lagrangian."""

    shares: Float[Array, " cases"]
    """Of the objective's cases, of which most have one. They sum to one, or are all zero."""
    multipliers: Float[Array, " m"]
    units: Float[Array, " m"]
    """Of the constraints. A multiplier is for its row as given, not divided by this."""

    @classmethod
    def first(cls, cases: int, rows: int) -> "Duals":
        return cls(xp.full(cases, 1 / cases), xp.zeros(rows), xp.full(rows, np.inf))

    @property
    def seeks_feasibility(self) -> XpScalar:
        """Whether the objective is set aside, until the atoms can meet the constraints."""
        return ~self.shares.any()

    @property
    def of_cases(self) -> Float[Array, " cases"]:
        """The shares, or equal ones in the feasibility phase."""
        return self.shares + self.seeks_feasibility / len(self.shares)


class Feasibility(NamedTuple):
    multipliers: Float[Array, " m"]
    """As a solution reports them: in the user's order, and zero where a bound is slack."""
    violation: XpScalar = np.float64(0)
    of_stand_in: XpScalar = np.True_
    of_problem: XpScalar = np.True_


class Rounding(NamedTuple):
    h_size: XpScalar = np.float64(0)
    """The typical size of h where it is positive."""
    h_noise: XpScalar = np.float64(0)
    value_noise: XpScalar = np.float64(0)


class LastGain(NamedTuple):
    """How things stood at the last step that gained anything."""

    gap: XpScalar = _INFINITY
    value: XpScalar = _INFINITY
    violation: XpScalar = _INFINITY
    conflict: XpScalar = _INFINITY
    """In the feasibility phase, the gap in the least violation."""
    closeness: XpScalar = -_INFINITY
    """Of the stand-in to the problem."""
    steps_since: XpScalar = np.int32(0)
    fair_share: XpScalar = np.float64(_FAIR_GAIN)
    latest_gap: XpScalar = _INFINITY
    """At the last step, whether or not it gained."""


class Yardstick(NamedTuple):
    """How finely h can be read, and how its size is taken. Approximations adjust it."""

    relative: float
    """The default tolerance, as a part of the size of h."""
    is_repeatable: bool = True
    """Whether values of J from different steps can be compared, to within rounding."""
    has_moved: bool = False
    """Whether the objective may have changed its scale since the start."""
    spreads: float = _SPREADS
    """How far from the heaviest atom the size of h is taken."""
    wider_view: float = _WIDER_VIEW
    scatter: XpScalar = 0.0
    """The standard deviation of h in a single draw."""
    error: XpScalar = np.inf
    """The standard error of h, if it has one. Finer differences than that are still acted on."""
    margin: XpScalar = 0.0
    """About what must be added to a gap, to make it an upper confidence bound."""
    draws: XpScalar = 0
    """That have been used so far."""

    @classmethod
    def exact(cls) -> "Yardstick":
        return cls(_RELATIVE_IN_FLOAT64 if is_double() else _RELATIVE_IN_FLOAT32)


class Evidence(NamedTuple):
    """What the weight set or an approximation has to say on whether a solve may end."""

    term: XpScalar = 0.0
    """Its part of the gap."""
    lasting: XpScalar = 0.0
    """How much of that term no step can remove, until the stand-in is refined."""
    margin: XpScalar = 0.0
    """What must fit within the tolerance beside the gap."""
    residual: XpScalar = 0.0
    """What must be within the tolerance on its own."""
    inconsistency: XpScalar = 0.0
    """How far h is from averaging to zero on the atoms, or from ignoring its probes' weight."""
    has_bound: XpScalar = np.True_
    """Whether there is any lower bound on J. The gap is otherwise infinite."""
    is_finite: XpScalar = np.True_
    is_thorough: XpScalar = np.True_
    """Whether every check has been made that a small gap needs."""
    is_confirmed: XpScalar = np.True_
    """Whether those checks can vouch for what they did not find."""
    saw_nan: XpScalar = np.False_
    is_infeasible: XpScalar = np.False_
    """Whether a thorough search has upheld a certificate that no measure is allowed."""
    failure: XpScalar = _RUNNING
    """A status that overrules any other."""
    limit: XpScalar = _RUNNING
    """The status to end with unless the solve has converged, once some budget is spent."""

    def joined(self, other: "Evidence") -> "Evidence":
        return Evidence(
            term=self.term + other.term,
            lasting=self.lasting + other.lasting,
            margin=self.margin + other.margin,
            residual=xp.maximum(self.residual, other.residual),
            inconsistency=xp.maximum(self.inconsistency, other.inconsistency),
            has_bound=self.has_bound & other.has_bound,
            is_finite=self.is_finite & other.is_finite,
            is_thorough=self.is_thorough & other.is_thorough,
            is_confirmed=self.is_confirmed & other.is_confirmed,
            saw_nan=self.saw_nan | other.saw_nan,
            is_infeasible=self.is_infeasible | other.is_infeasible,
            failure=xp.where(other.failure == _RUNNING, self.failure, other.failure),
            limit=xp.where(other.limit == _RUNNING, self.limit, other.limit),
        )


def status_if(condition: XpScalar, status: Status) -> XpScalar:
    return xp.where(condition, np.int32(status), _RUNNING)
