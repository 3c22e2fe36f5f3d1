"""The fully corrective recursion: insert, re-weight, slide, merge."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from .._capacity import capacity_for
from .._derivatives import Atoms
from .._inputs import count
from .._numerics import select, squared_distances
from .._oracles import Oracle, as_oracle
from .._problem import Problem
from .base import Solver
from .correction import nudge, reweight, slide_and_reweight
from .line_search import Setting
from .sampling import SampleRule, read_sample_rule
from .state import State, moved_to


class FullyCorrective(Solver):
    """Add the minima of h as atoms, then optimise over all the atoms. The default solver.

    `FullyCorrective(slide=False, max_insert=1, prune=False)` is Algorithm 1 of Yu, Henderson and
    Pasupathy.

    Args:
        slide: also optimise the atoms' positions, and merge those that meet.
        max_insert: the most atoms to add in a step. By default, every distinct negative minimum.
        prune: forget atoms whose weight falls to zero. Otherwise they stay candidates.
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
    max_atoms: int | None = eqx.field(static=True)
    oracle: Oracle
    samples: SampleRule = eqx.field(static=True)
    is_corrective: ClassVar[bool] = True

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
        self.samples = read_sample_rule(samples)
        self.slide, self.prune, self.oracle = bool(slide), bool(prune), as_oracle(oracle)
        self.max_insert = None if max_insert is None else count("max_insert", max_insert)
        self.max_atoms = None if max_atoms is None else count("max_atoms", max_atoms)

    def update(self, problem: Problem, state: State) -> State:
        derivatives, domain = problem.derivatives(state.surrogate), problem.domain
        n, d = state.atoms.shape
        slide = self.slide and bool(domain.continuous.any())
        crowded = self.adds_one_atom and not slide and n > 64
        atoms, live = self._insert(state, domain.unit, slide)

        # Far from the optimum the next search will change the support, so precision is wasted.
        rough = (1e-3 if slide else 1e-2 * crowded) * jnp.minimum(state.depth, state.h_size)
        fine = jnp.maximum(_resolution(state), state.h_noise)
        target = jnp.maximum(fine, rough)
        size = jnp.maximum(state.h_size, 1e-3 * problem.typical)
        movable = jnp.broadcast_to(domain.continuous, (n, d))
        setting = Setting(derivatives, domain, live, movable, target, size, state.value_noise)

        if slide:
            atoms, weights = slide_and_reweight(setting, atoms, state.weights, state.depth, fine)
        elif crowded:
            useful = live & ((state.weights > 0) | ~state.live | (state.atom_h < -target))
            order = jnp.argsort(~useful)
            atoms, weights, live, useful = (x[order] for x in (atoms, state.weights, live, useful))
            weights = nudge(setting._replace(live=useful), atoms, weights, state.depth)
        else:
            weights = reweight(setting, atoms, state.weights, state.depth)
        weights = jnp.where(weights < 1e-14, 0, weights)
        return moved_to(state, atoms, weights, weights > 0 if self.prune else live)

    def _insert(self, state: State, unit: Array, slide: bool) -> tuple[Atoms, Bool[Array, " n"]]:
        """Put the negative minima of h in the free slots, lowest first."""
        scaled = ((x - state.atoms[0]) / unit for x in (state.minima, state.atoms))
        distances = squared_distances(*scaled)
        wanted = (state.minima_h < -_resolution(state)) & (distances.min(axis=1) > 0)
        if slide:
            # An atom can slide to a minimum that is right beside it. A twin would only crowd it.
            nearest = distances.min(axis=1, keepdims=True)
            others = jnp.where(state.live & (distances > nearest), distances, jnp.inf).min(axis=1)
            wanted &= (nearest[:, 0] > 0.01 * others) | (jnp.arange(len(wanted)) < 4)
        inserted = jnp.minimum(wanted.sum(), self.max_insert or len(wanted))
        position = jnp.arange(len(state.live)) - state.live.sum()
        new = (position >= 0) & (position < inserted)
        rows = jnp.argsort(~wanted)[jnp.clip(position, 0, len(wanted) - 1)]
        return select(new, state.minima[rows], state.atoms), state.live | new

    def _default_starts(self, capacity: int, dim: int) -> int:
        return min(max(capacity, 16), 32 if self.adds_one_atom else 2048 if dim <= 2 else 1024)

    def _next_capacity(self, capacity: int, live: int, state: State) -> int:
        negative = int(np.sum(np.asarray(state.minima_h) < -np.asarray(state.tol)))
        free = capacity - live
        if state.steps == 0 and free > 0:  # The first step empties many of the start's slots.
            return capacity
        if free < min(negative, self.max_insert or negative, capacity // 8 + 1):
            return capacity_for(capacity + 1)
        return (
            capacity_for(4 * live)
            if capacity > 64 and 16 * (live + negative) < 3 * capacity
            else capacity
        )

    @property
    def adds_one_atom(self) -> bool:
        return self.max_insert == 1


def _resolution(state: State) -> Scalar:
    """Differences in h below this are not worth acting on."""
    if state.surrogate.sample is None:
        return 0.1 * state.tol
    noise = state.noise.h_deviation / jnp.sqrt(1.0 * state.surrogate.sample.size)
    return 0.1 * jnp.where(state.tol > 0, jnp.minimum(noise, state.tol), noise)
