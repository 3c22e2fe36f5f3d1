"""Particles that follow the Wasserstein-Fisher-Rao flow, with Frank-Wolfe births."""

import functools

import equinox as eqx
import jax
import optax
from jaxtyping import PyTree

from .._functionals import Atoms, Derivatives, Weights
from .._inputs import count as read_count
from .._measure import Measure, unchecked
from .._numerics.sequences import Seed
from .._numerics.switch import cond, native, xp
from .._oracles import OracleLike, as_oracle
from .._problem import Feature, Problem, require_compatible
from .._problem.trials import best_trial
from .._state import Plan, Reweighted, State, holding
from .._state.settings import SampleRule
from .._weights.correction import flow, subproblem_for
from .._weights.correction.faces import pinned_at_jumps
from .._weights.correction.merge import merge, merge_those_that_met, without_spent
from .._weights.correction.quasi_newton import descend, scales
from .._weights.correction.steps import seeded, tidied
from .._weights.correction.subproblem import Iterate, Subproblem
from .._weights.insertion import with_new_atoms
from .solver import Solver

_ITERATIONS = 100
"""Of the flow in a step. A search and a merge then cost less than the flow between them."""
_RATE = (
    "The learning rate may be too high or too low. It applies to coordinates that are divided by "
    "the domain's size. The default optimizer needs none."
)
_FAR = "With insert=False, no particle can reach a far well of h."


class Particles(Solver):
    """Move many atoms by −∇h, and grow their weights by −h.

    A step is 100 iterations of that flow, and then a search, which gives the gap.

    Args:
        count: how many particles there are at the start, unless `init` has fewer.
        optimizer: any optax optimiser that needs only gradients. It sees a dict of the `"atoms"`,
            divided by the domain's size, and the `"log_weights"`. The default is L-BFGS, which
            needs no learning rate. With `insert`, `FullyCorrective` steps in where that creeps.
        insert: move spent particles to the negative minima of h. They are those that can be merged
            or dropped with no rise in J. Otherwise it is the plain flow, which cannot reach a far
            well, and only particles that have met are merged.
        oracle: the search, as for `FullyCorrective`.
        samples: for an `Expectation`, the size of each step's sample, as for `FullyCorrective`.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    insert: bool = eqx.field(static=True)

    def __init__(
        self,
        count: int,
        optimizer: optax.GradientTransformation | None = None,
        *,
        insert: bool = True,
        oracle: OracleLike = None,
        samples: SampleRule = None,
    ):
        if isinstance(optimizer, optax.GradientTransformation):
            flow.require_steps_by_gradient(optimizer)
        elif optimizer is not None:
            raise TypeError(
                "optimizer must be an optax.GradientTransformation, such as optax.adam(1e-2), "
                f"not {optimizer!r:.80}."
            )
        self.optimizer, self.insert = optimizer, bool(insert)
        self.oracle, self.samples = as_oracle(oracle), samples
        self.max_atoms = read_count("count", count)

    def update(self, problem: Problem, state: State) -> Measure:
        """Births, the flow, and merging."""
        plan = self.step_plan(problem)
        # Near the optimum L-BFGS only creeps, and the default solver's step finds the last digits.
        is_creeping = self.optimizer is None and self.insert and state.last_gain.steps_since > 0
        return Reweighted.of(
            cond(
                is_creeping,
                lambda: state.weight_set.corrected(problem, state, plan),
                lambda: self._stepped(problem, state, plan),
            )
        )

    def _stepped(self, problem: Problem, state: State, plan: Plan) -> State:
        mu = with_new_atoms(problem, state, plan) if self.insert else state.support
        sub = subproblem_for(problem, state, mu)
        at = seeded(sub, mu, state, None)
        if problem.traits.may_jump:
            sub, at = pinned_at_jumps(sub, at)
        at, memory = self._flowed(problem, state, sub, at)
        mu = tidied(
            sub, _with_room(sub, at, state) if self.insert else merge_those_that_met(sub, at)
        )
        state = holding(state, mu, prune=True)
        return state._replace(memory=_in_new_slots(memory, mu, len(state.weights)))

    def _flowed(
        self, problem: Problem, state: State, sub: Subproblem, at: Iterate
    ) -> tuple[Iterate, PyTree]:
        if self.optimizer is None:
            lengths = scales(sub, at, move=bool(problem.domain.continuous.any()))
            return descend(sub, at, lengths, _ITERATIONS)[0], None
        advance = problem.compiled(self, functools.partial(flow.advanced, self.optimizer))
        first = flow.Flow(at.in_slots(len(state.weights)), state.memory)
        last = flow.flowed(advance, sub, first, _ITERATIONS)
        return last.at.in_slots(len(at.weights)), last.memory

    def step_plan(self, problem: Problem) -> Plan:
        require_compatible({*problem.features, Feature.PARTICLES})
        return Plan(
            as_oracle(self.oracle),
            self.max_atoms,
            self.samples,
            is_corrective=self.insert,
            slides=self.insert and bool(problem.domain.continuous.any()),
            max_insert=None,
            own_start=self._scattered,
            first_memory=self._first_memory,
            if_stalled=" ".join(
                [_RATE] * (self.optimizer is not None) + [_FAR] * (not self.insert)
            ),
        )

    def _scattered(self, problem: Problem, seed: Seed) -> Measure:
        """The problem's start, which leaves some slots spare, with further hints or even points."""
        atoms, hints, size = native(problem.start.measure.atoms), problem.hints.points, self.count
        known = atoms if hints is None else xp.concatenate([atoms, hints[len(atoms) :]])
        derivatives = Derivatives(problem.functional)
        trial = best_trial(derivatives, problem.domain, known, seed, size, size)[0]
        return unchecked(trial.points, native(trial.weights))

    def _first_memory(self, problem: Problem, atoms: Atoms, weights: Weights) -> PyTree:
        if self.optimizer is None:
            return None
        first = problem.compiled(
            self.optimizer, functools.partial(flow.first_memory, self.optimizer)
        )
        return native(first(problem.domain, atoms, weights))

    @property
    def count(self) -> int:
        assert self.max_atoms is not None
        return self.max_atoms


def _with_room(sub: Subproblem, at: Iterate, state: State) -> Iterate:
    """For as many births as the last search would have had."""
    at = merge(sub, at)
    spare = len(state.weights) - (at.weights > 0).sum()
    return without_spent(sub, at, (state.minima.values < -state.tol).sum() - spare)


def _in_new_slots(memory: PyTree, mu: Measure, slots: int) -> PyTree:
    """A state puts the atoms with weight first, and each takes its row of the memory along."""
    is_spent = xp.append(mu.weights <= 0, xp.ones(slots - len(mu.weights), bool))
    order = xp.argsort(is_spent, stable=True)
    return jax.tree.map(lambda x: x[order] if x.shape[:1] == (slots,) else x, memory)
