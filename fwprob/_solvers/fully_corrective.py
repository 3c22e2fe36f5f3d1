"""The fully corrective recursion: insert, re-weight, slide, merge."""

import equinox as eqx

from .._inputs import count
from .._measure import Measure
from .._oracles import OracleLike, as_oracle
from .._problem import Feature, Problem, require_compatible
from .._state import Plan, Reweighted, State
from .._state.settings import SampleRule
from .solver import Solver


class FullyCorrective(Solver):
    """Add the minima of h as atoms, then optimise over all the atoms. The default solver.

    `FullyCorrective(slide=False, max_insert=1, prune=False)` is Algorithm 1 of Yu, Henderson and
    Pasupathy.

    Args:
        slide: also optimise the atoms' positions, and merge those that meet.
        max_insert: the most atoms to add in a step. By default, every distinct negative minimum.
        prune: forget atoms whose weight is zero, while steps gain. Otherwise they stay candidates.
        max_atoms: a fixed capacity. It lets a whole solve run under `jax.jit` and `jax.vmap`.
        oracle: the search: a `Multistart`, an optax optimiser, or `oracle(h, domain, key)`, which
            returns points of shape (m, d).
        samples: for an `Expectation`, the size of each step's sample: a number, or a function of
            k = 0, 1, …. By default it grows when noise hides the gap, and the atoms are fitted to
            all the draws so far.
    """

    slide: bool = eqx.field(static=True)
    max_insert: int | None = eqx.field(static=True)
    prune: bool = eqx.field(static=True)

    def __init__(
        self,
        slide: bool = True,
        max_insert: int | None = None,
        prune: bool = True,
        max_atoms: int | None = None,
        oracle: OracleLike = None,
        *,
        samples: SampleRule = None,
    ):
        self.slide, self.prune = bool(slide), bool(prune)
        self.max_insert = None if max_insert is None else count("max_insert", max_insert)
        self.oracle, self.max_atoms, self.samples = as_oracle(oracle), max_atoms, samples

    def update(self, problem: Problem, state: State) -> Measure:
        """Add minimisers of h, then optimise over all the atoms. Without sliding, Algorithm 1."""
        return Reweighted.of(state.weight_set.corrected(problem, state, self.step_plan(problem)))

    def step_plan(self, problem: Problem) -> Plan:
        has_unused_settings = problem.density is not None and self != FullyCorrective()
        is_own = type(self).update is not FullyCorrective.update
        if has_unused_settings or is_own:
            require_compatible({*problem.features, Feature.OWN_SOLVER})
        can_slide = problem.density is None and bool(problem.domain.continuous.any())
        return Plan(
            as_oracle(self.oracle),
            self.max_atoms,
            self.samples,
            is_corrective=True,
            slides=self.slide and can_slide,
            prunes=self.prune,
            max_insert=self.max_insert,
            finds_mass=not is_own,
        )
