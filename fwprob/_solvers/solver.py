"""The base of every solver, as users see it."""

from __future__ import annotations

import abc

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._approximations.sample_sizes import read_sample_rule
from .._inputs import as_key, count, require
from .._inputs.working_precision import working_precision
from .._measure import Measure, require_measure, unchecked
from .._numerics.sequences import seed_of
from .._numerics.switch import native, xp
from .._oracles import Oracle, as_oracle
from .._problem import Feature, Problem, require_compatible
from .._state import Plan, Reweighted, State, stand_in
from .._state.settings import SampleRule
from .line_search import line_search
from .recursion import Recursion


class Solver(eqx.Module):
    """The base of a recursion on measures. Write `update`; the search and the loop come with it.

    A subclass is an equinox module, whose fields are its settings. It also takes the keyword
    arguments `oracle`, `max_atoms` and `samples`, as `FrankWolfe` does.
    """

    oracle: Oracle | None = eqx.field(default=None, kw_only=True, converter=as_oracle)
    max_atoms: int | None = eqx.field(
        default=None,
        kw_only=True,
        static=True,
        converter=lambda n: n if n is None else count("max_atoms", n),
    )
    samples: SampleRule = eqx.field(
        default=None, kw_only=True, static=True, converter=read_sample_rule
    )

    @abc.abstractmethod
    def update(self, problem: Problem, state: State) -> Measure:
        """The next measure, given the minima of h in `state`. Atoms of zero weight are dropped."""

    def influence(
        self, problem: Problem, state: State, points: Float[Array, "m d"]
    ) -> Float[Array, " m"]:
        """h at these points, for the state's measure. Under constraints it is the Lagrangian's."""
        mu = state.support
        h = stand_in(problem, state).lagrangian.influence(mu.atoms, mu.weights)[1]
        return h(native(xp.asarray(points, float)))

    def line_search(
        self, problem: Problem, state: State, measure: Measure, weights: Float[Array, " n"]
    ) -> Measure:
        """The measure of least J between `measure` and these other `weights` on its atoms."""
        atoms, start = native((measure.atoms, measure.weights))
        law = unchecked(atoms, start / (mass := start.sum()))
        return line_search(problem, state, law, xp.asarray(weights, float) / mass)

    def reweight(self, problem: Problem, state: State, measure: Measure) -> Measure:
        """The measure of least J on the atoms of `measure`, among those that meet any constraints.

        Under constraints or a `WorstCase` it finds the multipliers too, so `update` must return
        its result as it is. The atoms may then come in another order.
        """
        if not state.weight_set.allows_every_law:  # The result will not be checked again.
            measure = problem.admit("measure", measure)
        return state.weight_set.reweighted(problem, state, native(measure))

    def init(
        self, problem: Problem, measure: Measure | None = None, key: PRNGKeyArray | None = None
    ) -> State:
        """The state at `measure`, or at the problem's default start, with its gap."""
        with working_precision(problem.dtype):
            return recursion_of(self, problem).first(measure, seed_of(as_key(key)))

    def step(self, problem: Problem, state: State) -> State:
        """The next state. With no free slot it adds no atom: see `make_room`."""
        with working_precision(problem.dtype):
            return recursion_of(self, problem).step(native(state))

    def make_room(self, problem: Problem, state: State) -> State:
        """Resize a crowded or mostly empty state. This changes shapes, so cannot be jitted."""
        with working_precision(problem.dtype):
            return recursion_of(self, problem).with_room(state)

    def step_plan(self, problem: Problem) -> Plan:
        """What the core must know of this solver. It refuses a problem that it cannot solve."""
        require_compatible({*problem.features, Feature.OWN_SOLVER})
        return Plan(as_oracle(self.oracle), self.max_atoms, self.samples)


def recursion_of(solver: Solver, problem: Problem) -> Recursion:
    is_ours = str(type(solver).update.__module__).startswith(f"{__package__}.")

    def update(problem: Problem, state: State, plan: Plan) -> Measure:
        any_mass = Feature.MASS in problem.features
        measure = require_measure("The result of update", solver.update(problem, state), any_mass)
        if is_ours or isinstance(measure, Reweighted):
            return measure
        # A gap would mean nothing for atoms outside the domain, or for negative weights.
        measure, capacity = Measure(measure.atoms, measure.weights), len(state.weights)
        if plan.max_atoms is None:
            size, rule = (native(measure.weights) > 0).sum(), f"be at most {capacity} at this step"
            cure = "Add fewer at a time, or give the solver max_atoms."
            require("The number of atoms from update", size, size <= capacity, rule, cure)
        return problem.admit("update(problem, state)", measure)

    return Recursion(problem, solver.step_plan(problem), update)
