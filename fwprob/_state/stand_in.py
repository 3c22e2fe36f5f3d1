"""The smooth, deterministic problem that a step works on, in place of the user's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._functionals import Atoms, Derivatives, Functional, Gradient, Weights
from .._numerics.switch import XpArray, XpScalar, xp
from .._problem import Constraints, Rows
from .._problem.mass import of_shares
from .records import Duals


def _as_one_case(J: Functional, atoms: Atoms, weights: Weights) -> Gradient:
    return Derivatives(J).gradient(atoms, weights)


class StandIn(NamedTuple):
    """Minimise the greatest of a few cases, subject to the constraints."""

    functional: Functional
    """The mean over the cases, by their shares."""
    constraints: Constraints
    duals: Duals
    by_case: Callable[[Functional, Atoms, Weights], Gradient] = _as_one_case
    live_cases: Bool[XpArray, " cases"] = np.ones(1, bool)
    offset: XpScalar = 0.0
    """What `by_case` adds to the functional's values, on average."""
    margins: Float[Array, " m"] | float = 0.0
    """Added to each constraint."""

    def of_shares(self, total: XpScalar) -> "StandIn":
        """In weights that are shares of this total."""
        functional, constraints = of_shares(self.functional, total), self.constraints
        return self._replace(functional=functional, constraints=constraints.of_shares(total))

    @property
    def objective(self) -> Derivatives:
        return Derivatives(self.functional)

    @property
    def lagrangian(self) -> Derivatives:
        """Its h is the one that is searched. Without constraints, it is the objective."""
        return self.with_multipliers(self.duals.multipliers)

    @property
    def curved_part(self) -> Derivatives:
        """Of the Lagrangian. Its moments are linear, and may be vast."""
        if not self.constraints.functionals:
            return self.objective
        return self.with_multipliers(self.duals.multipliers * ~self.constraints.is_moment)

    def with_multipliers(self, multipliers: Float[Array, " m"]) -> Derivatives:
        if not self.constraints:
            return self.objective
        share = 1.0 * ~self.duals.seeks_feasibility
        return Derivatives(self.constraints.lagrangian(self.functional, share, multipliers))

    def rows(self, atoms: Atoms, weights: Weights) -> tuple[Rows, Rows]:
        """The objective in each case, and the constraints."""
        cases, count = Rows.of(self.by_case(self.functional, atoms, weights)), len(self.live_cases)
        both = Rows.joined([cases, *self.constraints.rows(atoms, weights)])
        rows, margins = both.part(slice(count, None)), xp.asarray(self.margins)
        rows = rows._replace(values=rows.values + margins, offsets=rows.offsets + margins)
        return both.part(slice(count)), rows
