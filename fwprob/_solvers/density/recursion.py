"""Frank-Wolfe over densities: one step, and where it starts."""

from typing import Any

import numpy as np

from ..._domains.mesh import even_mesh
from ..._measure import Measure
from ..._numerics.sequences import Seed, branch
from ..._numerics.settings import solver_settings
from ..._problem import Problem
from ..adversary import with_room_for_cases
from ..convergence import last_gain
from ..sampling import first_size
from ..smoothing import sharpened
from ..solver import Solver
from ..state import State, first_state, with_sample
from .gap import on_the_nodes, with_gap
from .iterate import Iterate
from .newton import newton_step
from .nodes import Nodes, first_nodes
from .penalty import Density, Penalty
from .refinement import next_width, refined
from .tangent import is_finite, tangent

_STARTS = 16
"""Of the search for narrow wells. The nodes have found the wide ones."""
_UNIFORM_SHARES = (0, 1e-3, 1)
"""Mixed into `init`. The least that makes J finite is taken."""
_WARM_WIDTH = 1e-2
"""Of the usual first width. A wider one would forget `init`."""
_GAIN = 0.9
"""A step is idle unless it brings the gap on the nodes to this share, or lowers the value."""


class OverDensities(Solver):
    density: Density

    def step(self, problem: Problem, state: State) -> State:
        """Move towards the density that best answers h, corrected by J's curvature."""
        with solver_settings():
            state = self._with_next_surrogate(problem, state)
            before: Any = state.density
            if before.step is not None:
                at, is_concave = newton_step(
                    problem, state, before.nodes, before.at, before.step, before.soft_gap
                )
                it = before.replace(at=at, saw_concavity=before.saw_concavity or is_concave)
                moved = on_the_nodes(problem, state._replace(weights=at.weights, density=it))
                gained = moved.density.soft_gap < _GAIN * before.soft_gap
                gained |= (
                    moved.value
                    < state.value - (1 - _GAIN) ** 2 * before.soft_gap - state.rounding.value_noise
                )
                idle_steps = 0 if gained else before.idle_steps + 1
                state = moved._replace(density=moved.density.replace(idle_steps=idle_steps))
            state = state._replace(steps=state.steps + 1, seed=branch(state.seed, 1))
            return self._judged(problem, state, False)

    def _with_next_surrogate(self, problem: Problem, state: State) -> State:
        """Once the problem on the nodes is solved, one that is closer to the true problem."""
        it: Iterate = state.density
        if not it.is_solved:
            return state
        state, width, last = (
            state._replace(surrogate=it.fitted._replace(sample=state.surrogate.sample)),
            next_width(state),
            state,
        )  # pyright: ignore
        if (sample := state.surrogate.sample) is not None:
            state = with_sample(state, sample._replace(start=0 * sample.start))
        if problem._is_smoothed or problem._constraints.is_smoothed:
            state = sharpened(problem, state)
        state = refined(problem, state)
        is_same = state.surrogate.smoothing == last.surrogate.smoothing and not (
            problem._is_sampled and it.is_confirmed
        )
        is_closer = not (is_same and width == it.width and state.density.nodes is it.nodes)
        it = state.density.replace(width=width, is_solved=False)
        if not is_same or problem._constraints.is_smoothed:
            it = it.replace(at=None)
        if is_closer:  # The old values are no marks to beat.
            marks = state.last_gain._replace(
                gap=np.inf, value=np.inf, violation=np.inf, steps_since=np.int32(0)
            )
            state, it = state._replace(last_gain=marks), it.replace(idle_steps=0)
        return on_the_nodes(problem, state._replace(density=it))

    def update(self, problem: Problem, state: State) -> Measure:
        return self.step(problem, state).measure

    def make_room(self, problem: Problem, state: State) -> State:
        if (roomy := with_room_for_cases(state)) is state:
            return state
        with solver_settings():
            return on_the_nodes(problem, roomy)

    def _searched(self, problem: Problem, state: State, **effort: Any) -> State:
        must_confirm = effort.get("confirm_within") == np.inf
        if must_confirm and state.density.is_confirmed:
            return state
        return self._judged(problem, on_the_nodes(problem, state), must_confirm)

    def _judged(self, problem: Problem, state: State, must_confirm: bool) -> State:
        state = with_gap(problem, state, must_confirm)
        # Between surveys, Newton's progress would be hidden by the parts that it cannot lower.
        own = state._replace(
            gap=state.density.soft_gap, surrogate=state.surrogate._replace(sample=None)
        )
        return state._replace(last_gain=last_gain(problem, own))

    def _unsearched(self, problem: Problem, measure: Measure | None, seed: Seed) -> State:
        penalty, start = Penalty.of(self.density), problem._start
        measure = measure and problem._admit("init", measure)
        draws = first_size(None, problem) if problem._is_sampled else None
        surrogate = problem._first_surrogate(seed, draws)
        state = first_state(start, seed, surrogate, len(start.weights), _STARTS)
        state = state._replace(rounding=state.rounding._replace(h_size=problem._typical))
        nodes = first_nodes(problem, self.density.nodes, problem._derivatives(surrogate).costs)
        while True:
            given = nodes.volumes if measure is None else nodes.gathered(measure)
            for share in _UNIFORM_SHARES if measure else (1,):
                weights = nodes.under_cap((1 - share) * given + share * nodes.volumes, penalty.cap)
                if is_finite(at := tangent(problem, state, nodes.measure(weights))):
                    break
            # A likelihood may vanish between the nodes.
            finer = even_mesh(
                nodes.mesh.atlas, 2 ** max(nodes.mesh.atlas.dim, 2) * nodes.mesh.size, nodes.most
            )
            if is_finite(at) or finer.size <= nodes.mesh.size:  # pyright: ignore
                break
            nodes = Nodes.of(finer, nodes.most)
        it = Iterate(nodes, penalty, first_width=1 if measure is None else _WARM_WIDTH, at=at)  # pyright: ignore
        it = it.replace(error=0.0 if nodes.is_exact else np.inf)
        return state._replace(atoms=at.atoms, weights=at.weights, density=it)  # pyright: ignore

    def _value(self, problem: Problem, state: State) -> Any:
        it: Any = state.density
        return it.at.value + it.nodes.volumes @ it.penalty(
            state.weights[: len(it.nodes.volumes)] / it.nodes.volumes
        )

    @property
    def _adds_one_atom(self) -> bool:
        return False

    @property
    def _adds_many_atoms(self) -> bool:
        return False
