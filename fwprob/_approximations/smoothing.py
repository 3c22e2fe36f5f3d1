"""Closing in on a kinked objective or `Constraint` through `smoothed(τ)`, which lies below it."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from .._functionals import offers_smoothing
from .._inputs import on_device
from .._measure import Measure
from .._numerics.lifting import STATIC, pytree
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.switch import XpScalar, xp
from .._problem import Constraints, Problem, Rows
from .._state import Approximation, Evidence, Plan, Reading, StandIn, State, stand_in
from .._weights.constrained.feasibility import measured

_SHARPENING = 0.1
"""The factor on τ. Newton's method can follow the optimum across such a change."""
_SOLVED = 0.01
"""Of the size of h. τ falls only once the smoothed problem's gap is within this."""
_SAFETY = 2
"""A smoothed row is tightened by this many times its distance below the true one."""
_OF_THE_TOLERANCE = 0.45
"""The most that this tightening may cost. The rest is left for the gap itself."""
_OF_THE_ROW = 1e-4
"""The most that it may be, as a part of the row's size, so that it makes nothing infeasible."""


@pytree
@dataclasses.dataclass(frozen=True)
class Smoothing(Approximation):
    is_biased: ClassVar[bool] = True

    of_objective: bool = dataclasses.field(metadata=STATIC)
    margins: Float[Array, " m"]
    """Added to each smoothed constraint, so that the true one holds too."""
    tau: XpScalar = np.float64(1)
    term: XpScalar = np.float64(0)
    """Its part of the last gap."""

    @classmethod
    def for_problem(cls, problem: Problem) -> "Smoothing | None":
        of_objective, constraints = offers_smoothing(problem.objective), problem.constraints
        is_needed = of_objective or constraints.is_smoothed
        return cls(of_objective, xp.zeros(len(constraints))) if is_needed else None

    @property
    def closeness(self) -> XpScalar:
        return -xp.log(self.tau)

    def restated(self, problem: Problem, posed: StandIn) -> StandIn:
        posed = posed._replace(constraints=self._constraints(problem), margins=self.margins)
        if not self.of_objective:
            return posed
        smooth = problem.remembered(
            "smoothed objective",
            self.tau,
            lambda: problem.bound(problem.objective.smoothed(on_device(self.tau))),
        )
        return posed._replace(functional=smooth)

    def _constraints(self, problem: Problem) -> Constraints:
        if not problem.constraints.is_smoothed:
            return problem.constraints
        return problem.remembered(
            "smoothed constraints",
            self.tau,
            lambda: problem.constraints.smoothed(on_device(self.tau), problem.domain.dim),
        )

    def _shortfall(
        self, problem: Problem, state: State, mu: Measure
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The true rows, and how far the smoothed ones are below them."""
        exact, smooth = (
            Rows.joined(posed.constraints.rows(mu.atoms, mu.weights)).values
            for posed in (stand_in(problem, state, unbiased=True), stand_in(problem, state))
        )
        return exact, xp.fmax(exact - smooth, 0)

    def before_step(self, problem: Problem, state: State, plan: Plan) -> State:
        """Lower τ once the smoothed problem is solved so well that smoothing is the obstacle."""
        if not state.weight_set.is_settled:
            return state
        enough = xp.minimum(self.term, _SOLVED * state.rounding.h_size)
        is_solved = state.depth < xp.maximum(enough, state.tol / 2)
        is_due = is_solved & (self.term > state.tol / 2) & (self.tau > eps())
        factor, margins, duals = xp.where(is_due, _SHARPENING, 1), self.margins, state.duals
        if problem.constraints.is_smoothed:
            shortfall = factor * self._shortfall(problem, state, state.support)[1]
            affordable = _OF_THE_TOLERANCE * state.tol / (abs(duals.multipliers).sum() + tiny())
            margins = xp.minimum(_SAFETY * shortfall, affordable)
            margins = (
                finite_or_zero(xp.minimum(margins, _OF_THE_ROW * duals.units)) * state.feasible
            )
        return self.changed(state, tau=self.tau * factor, margins=margins)

    def before_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        term = np.float64(0)
        if self.of_objective:
            exact = stand_in(problem, state, unbiased=True)
            value = reading.value_of(exact.objective) + exact.offset
            # smoothed(τ) is below J, so its lower bound holds for J too, and is this much looser.
            state, term = state._replace(value=value), xp.maximum(value - state.value, 0)
        if problem.constraints.is_smoothed:
            state, of_rows = self._with_true_constraints(problem, state, reading.measure)
            term += of_rows
        return self.noted(state, term=term), Evidence(term=term, lasting=term)

    def _with_true_constraints(
        self, problem: Problem, state: State, mu: Measure
    ) -> tuple[State, XpScalar]:
        """Judge the measure by the true constraints. If it breaks one, smoothing is to blame."""
        constraints, multipliers = (
            stand_in(problem, state).constraints,
            abs(state.duals.multipliers),
        )
        exact, shortfall = self._shortfall(problem, state, mu)
        broken = abs(constraints.excess(exact))
        tolerance = constraints.tolerance(measured(problem, state, mu).sizes)
        admissible = state.feasible & (broken <= tolerance).all()
        blame = xp.maximum(multipliers @ finite_or_zero(shortfall), state.tol) * ~admissible
        feasibility = state.feasibility._replace(violation=broken.max(), of_problem=admissible)
        # The lower bound is for the true bounds, and so is looser by what the margins cost.
        return state._replace(feasibility=feasibility), multipliers @ self.margins + blame
