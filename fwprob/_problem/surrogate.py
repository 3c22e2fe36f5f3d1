"""What selects the smooth, deterministic, unconstrained objective that stands in for a problem."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .._functionals.draws import Sample
from .._numerics.shepard import Interpolant


class Prices(NamedTuple):
    """The factors of the Lagrangian."""

    shares: Float[Array, " cases"]
    """Of each case of a `WorstCase`, or of the one objective. They sum to one, or are all zero."""
    multipliers: Float[Array, " m"]
    units: Float[Array, " m"]
    """Of the constraints. A multiplier is for its row as given, not divided by this."""

    @property
    def restoring(self) -> Any:
        """Whether the objective is set aside, until the atoms can meet the constraints."""
        return ~self.shares.any()

    @property
    def of_cases(self) -> Float[Array, " cases"]:
        """The shares, or equal ones while restoring."""
        return self.shares + self.restoring / len(self.shares)


class Surrogate(NamedTuple):
    smoothing: Any
    """The τ of `smoothed(τ)`, for objectives that offer it."""
    sample: Sample | None
    """For an `Expectation`."""
    cases: Float[Array, "cases k"] | None
    """For a `WorstCase`. Spare rows repeat the first."""
    prices: Prices
    margins: Float[Array, " m"]
    """Added to each smoothed constraint, so that the true one holds too."""
    least: Interpolant | None = None
    """Of J in each case, for a regret."""
    params: Float[Array, " k"] | None = None
    """The parameters beside the measure, flattened."""
