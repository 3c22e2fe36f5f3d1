"""The fully corrective recursion: insert, re-weight, slide, merge."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._inputs import count
from .._measure import Measure
from .._numerics.distances import two_least_squares
from .._numerics.sizes import power_of_two, size_class
from .._numerics.switch import XpScalar, native, xp
from .._problem import Problem
from .constrained import constrained_step
from .correction import resolution, reweight, slide_and_merge
from .far_atoms import within_reach
from .solver import Solver
from .state import State, holding, live_slots

_FEWEST_STARTS, _MOST_STARTS, _MOST_STARTS_IN_A_PLANE = 16, 1024, 2048
"""Between these there is a start for each slot, since h has about as many wells as atoms."""
_BESIDE, _ALWAYS_INSERTED = 0.01, 4
"""A minimum is beside an atom if that much nearer to it than to others, in squared distance. The
atom can slide there, and a twin would only crowd it. The lowest few go in, in case it cannot."""
_NEARLY_LEVEL = 10
"""Gaps above zero. Near a degenerate optimum, filling some wells deepens others that were level
with the atoms. So after an idle step the minima up to here go in too."""
_SPARE_SHARE = 8
"""A state grows if its free slots are fewer than its negative minima, and than one in this many."""
_MOST_FILLED = 0.75
"""Of the slots. Beyond this, empty atoms would keep new ones out, or make the state grow."""
_ROOMY = 4
"""A state shrinks if it has more than this many times the slots that it needs."""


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
    _is_corrective: ClassVar[bool] = True

    def __init__(
        self,
        slide: bool = True,
        max_insert: int | None = None,
        prune: bool = True,
        max_atoms: int | None = None,
        oracle: Any = None,
        *,
        samples: Any = None,
    ):
        self.slide, self.prune = bool(slide), bool(prune)
        self.max_insert = None if max_insert is None else count("max_insert", max_insert)
        self.oracle, self.max_atoms, self.samples = oracle, max_atoms, samples

    def update(self, problem: Problem, state: State) -> Measure:
        """Add minimisers of h, then optimise over all the atoms. Without sliding, Algorithm 1."""
        if problem._has_prices:
            return self._updated(problem, state).support
        slide = self._slides(problem)
        nearer = within_reach(problem, state) if slide and not self._adds_one_atom else None
        wanted = (
            self._wanted(problem, state, slide) if nearer is None else nearer[: self.max_insert]
        )
        support = state.with_atoms(wanted)
        return (
            slide_and_merge(problem, state, support) if slide else reweight(problem, state, support)
        )

    def _updated(self, problem: Problem, state: State) -> State:
        if not problem._has_prices:
            measure = self._checked(problem, self.update(problem, state), len(state.weights))
            return holding(state, measure, self.prune & ~_keeps_spare_atoms(state, measure))
        # A twin is no waste here: it may be all that can move an atom without breaking a row.
        wanted = self._wanted(problem, state, slide=False)
        return constrained_step(problem, state, wanted, self._slides(problem), self.prune)

    def _slides(self, problem: Problem) -> bool:
        return self.slide and bool(problem.domain._continuous.any())

    def _wanted(self, problem: Problem, state: State, slide: bool) -> Float[Array, "b d"]:
        """The minima of h to insert. The other rows hold an atom, which is not added again."""
        points, values = state.minima
        wanted = values < -xp.where(state.feasible, resolution(state), 0)
        if slide:
            is_idle = state.last_gain.steps_since > 0
            wanted |= is_idle & (values < _NEARLY_LEVEL * state.surrogate_gap)
            scaled = ((x - state.atoms[0]) / problem.domain._unit for x in (points, state.atoms))
            closest, second = two_least_squares(*scaled).T
            wanted &= (closest > _BESIDE * second) | (xp.arange(len(wanted)) < _ALWAYS_INSERTED)
        wanted &= wanted.cumsum() <= (self.max_insert or len(wanted))
        return xp.where(wanted[:, None], points, state.atoms[0])

    def _default_starts(self, capacity: int, dim: int) -> int:
        if self._adds_one_atom:
            return super()._default_starts(capacity, dim)
        return min(
            max(capacity, _FEWEST_STARTS), _MOST_STARTS_IN_A_PLANE if dim <= 2 else _MOST_STARTS
        )

    def _first_capacity(self, problem: Problem, size: int) -> int:
        # With many rows, each start and each empty slot costs more than compiling does.
        capacity = power_of_two(size + 1) if problem._many_rows else size_class(size + 1)
        return max(capacity, _FEWEST_STARTS)

    def _next_capacity(self, problem: Problem, state: State) -> int:
        capacity, live = len(state.weights), int(np.sum(state.live))
        negative = int(np.sum(np.asarray(state.minima.values) < -state.tol * state.feasible))
        if state.steps == 0 and live < capacity:
            return capacity  # The first step empties many of the start's slots.
        wanted = min(negative, self.max_insert or negative)
        if capacity - live < min(wanted, capacity // _SPARE_SHARE + 1):
            return self._first_capacity(problem, max(capacity, live + wanted - 1))
        return min(capacity, self._first_capacity(problem, _ROOMY * (live + negative)))

    @property
    def _prunes(self) -> bool:
        return self.prune

    @property
    def _adds_one_atom(self) -> bool:
        return self.max_insert == 1


def _keeps_spare_atoms(state: State, measure: Measure) -> XpScalar:
    """Where many wells are nearly level, the atoms that an idle step empties are soon wanted back,
    and each search finds only some of them again."""
    filled = live_slots(*native((measure.atoms, measure.weights))).sum()
    return (state.last_gain.steps_since > 0) & (filled <= _MOST_FILLED * len(state.weights))
