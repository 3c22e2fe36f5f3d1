"""The plain recursion μ ← (1 − η) μ + η δₓ, with x the lowest point of h."""

import math
import numbers

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from .._approximations.sample_sizes import Schedule, scheduled, tabulate
from .._inputs import count, positive_number, require
from .._measure import Measure
from .._numerics.precision import eps
from .._numerics.switch import xp
from .._oracles import Multistart, OracleLike, as_oracle
from .._problem import Feature, Problem, require_compatible
from .._state import Plan, State, stand_in
from .._state.settings import SampleRule
from .line_search import finite_step, line_search
from .solver import Solver

_LINE_SEARCH = "line_search"
_SAME_VALUE = 0.01
"""Values of h within this part of the tolerance are as good as equal."""
_DIAMETER = 2
"""Of the probability measures, in the L¹ norm."""


class FrankWolfe(Solver):
    """Move a share η of the mass to the lowest point of h at each step.

    Args:
        step: η. By default 2/(k + 2). Otherwise a number in (0, 1], `"line_search"`, or a function
            of k = 0, 1, …, such as an optax schedule. η is halved while it would make J infinite.
        oracle: the search, as for `FullyCorrective`.
        max_atoms: a fixed capacity, as for `FullyCorrective`.
        samples: for an `Expectation`, the size of each step's sample: a number, or a function of k
            such as `lambda k: (k + 2) ** 2`. By default it grows when noise hides the gap.
    """

    rule: Schedule | float | str | None = eqx.field(static=True)

    def __init__(
        self,
        step: Schedule | float | str | None = None,
        oracle: OracleLike = None,
        max_atoms: int | None = None,
        *,
        samples: SampleRule = None,
    ):
        if step is None or step == "2/(k+2)":
            step = None
        elif callable(step):
            steps = tabulate("step", step)
            require(
                "step", steps, (steps >= 0) & (steps <= 1), "lie in [0, 1]", "Correct the schedule."
            )
        elif step != _LINE_SEARCH and not (isinstance(step, numbers.Real) and 0 < float(step) <= 1):
            raise ValueError(
                f'step must be a number in (0, 1], "{_LINE_SEARCH}" or a schedule, not {step!r}.'
            )
        self.rule, self.oracle = step, as_oracle(oracle)
        self.max_atoms, self.samples = max_atoms, samples

    def update(self, problem: Problem, state: State) -> Measure:
        """μ ← (1 − η) μ + η δₓ, where x minimises h."""
        mu, vertex = _with_vertex(problem, state)
        if isinstance(self.rule, str):
            return line_search(problem, state, mu, vertex)
        k = state.steps
        eta = (
            2 / (k + 2.0) if self.rule is None else xp.clip(scheduled(problem, self.rule, k), 0, 1)
        )
        return finite_step(problem, state, mu, vertex, eta)

    def step_plan(self, problem: Problem) -> Plan:
        is_own = type(self).update is not FrankWolfe.update
        require_compatible(
            {*problem.features, Feature.OWN_SOLVER if is_own else Feature.FRANK_WOLFE}
        )
        return Plan(as_oracle(self.oracle), self.max_atoms, self.samples)

    @staticmethod
    def fixed_step(
        step: float, *, smoothness: float, noise: float, max_atoms: int | None = None
    ) -> "FrankWolfe":
        """A fixed step η, with the sample size and search tolerance that bring E J − J* to L R² η.

        Args:
            step: η, in (0, 1].
            smoothness: L, the Lipschitz constant of h in the L¹ norm, in which R = 2.
            noise: c₀, a bound on √m times the expected largest error in h from m draws.
            max_atoms: as for `FrankWolfe`.
        """
        eta = float(positive_number("step", step))
        L = float(positive_number("smoothness", smoothness))
        samples = math.ceil((4 * positive_number("noise", noise) / (L * _DIAMETER * eta)) ** 2)
        search = Multistart(tolerance=L * _DIAMETER**2 * eta / 4)
        return FrankWolfe(eta, search, max_atoms, samples=samples)

    @staticmethod
    def nonconvex(
        steps: int, *, smoothness: float, excess: float, max_atoms: int | None = None
    ) -> "FrankWolfe":
        """T steps of T draws each, returning a random iterate, whose mean gap is of order 1/√T.

        Args:
            steps: T.
            smoothness: L, as for `fixed_step`.
            excess: a bound on J − J* at the start.
            max_atoms: as for `FrankWolfe`.
        """
        steps = count("steps", steps)
        ratio = positive_number("excess", excess) / positive_number("smoothness", smoothness)
        step = min(math.sqrt(2 * ratio / (_DIAMETER**2 * steps)), 1.0)
        return _NonConvex(step, steps, max_atoms)


class _NonConvex(FrankWolfe):
    def __init__(self, step: float, steps: int, max_atoms: int | None):
        super().__init__(step, max_atoms=max_atoms, samples=steps)

    def step_plan(self, problem: Problem) -> Plan:
        plan = FrankWolfe.step_plan(self, problem)
        return plan._replace(max_steps=self.samples, returns_random_step=True)


def _with_vertex(problem: Problem, state: State) -> tuple[Measure, Bool[Array, " n"]]:
    """The measure with the minimiser of h among its atoms, and the weights of δ there.

    In a full state, that is the best of the atoms that it has.
    """
    mu, lowest = state.with_atoms(state.minima.lowest()), state.minima.points[0]
    h = stand_in(problem, state).lagrangian.gradient(mu.atoms, mu.weights).h
    # A point that the search cannot tell from an atom is that atom.
    near = (
        abs(problem.domain.displacement(lowest, mu.atoms)) <= eps() ** 0.5 * problem.domain.unit
    ).all(axis=1)
    same = (
        near & (mu.weights > 0) & (h <= h.min() + _SAME_VALUE * state.tol + state.rounding.h_noise)
    )
    slot = xp.where(same.any(), same.argmax(), xp.fmin(h, np.inf).argmin())
    return mu, xp.arange(len(h)) == slot
