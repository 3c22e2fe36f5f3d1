"""Frank-Wolfe over densities: one step, and where it starts."""

from typing import Any

import numpy as np

from ..._measure import Measure
from ..._numerics.sequences import Seed, branch
from ..._numerics.settings import solver_settings
from ..._problem import Density, Problem
from ..adversary import with_room_for_cases
from ..constrained.master import Point
from ..convergence import last_gain
from ..sampling import first_size
from ..smoothing import sharpened
from ..solver import Solver
from ..state import State, first_state
from .gap import with_status
from .iterate import Iterate
from .newton import newton_step
from .nodes import Nodes, first_nodes
from .on_the_nodes import on_the_nodes
from .penalty import Penalty
from .refinement import next_width, refined
from .tangent import is_finite, tangent

_STARTS = 16
"""Of the search for narrow wells. The nodes have found the wide ones."""
_UNIFORM_SHARES = (0, 1e-3, 1)
"""Mixed into `init`. The least that makes J finite is taken."""
_LESS_GAP, _FAIR_FALL = 0.9, 0.01
"""A step is idle unless the gap on the nodes falls to the first, or J by the second of that."""


class OverDensities(Solver):
    density: Density

    def step(self, problem: Problem, state: State) -> State:
        """Move towards the density that best answers h, corrected by J's curvature."""
        with solver_settings():
            if state.density.is_solved:
                state = _closer(problem, state)
            if state.density.step is not None:
                state = _corrected(problem, state)
            state = state._replace(steps=state.steps + 1, seed=branch(state.seed, 1))
            return self._judged(problem, state, False)

    def update(self, problem: Problem, state: State) -> Measure:
        return self.step(problem, state).measure

    def make_room(self, problem: Problem, state: State) -> State:
        if (roomy := with_room_for_cases(state)) is state:
            return state
        with solver_settings():
            return on_the_nodes(problem, roomy)

    def _searched(
        self, problem: Problem, state: State, may_move: bool = False, **effort: Any
    ) -> State:
        must_confirm = effort.get("confirm_within") == np.inf
        if must_confirm and state.density.is_confirmed:
            return state
        return self._judged(problem, on_the_nodes(problem, state), must_confirm)

    def _judged(self, problem: Problem, state: State, must_confirm: bool) -> State:
        state = with_status(problem, state, must_confirm)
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
        at = _start_on(problem, state, nodes, measure, penalty.cap)
        # A likelihood may vanish between the nodes.
        while not is_finite(at) and (finer := nodes.evenly_finer()) is not None:
            nodes, at = finer, _start_on(problem, state, finer, measure, penalty.cap)
        it = Iterate(nodes, penalty, is_warm=measure is not None, at=at)
        return state._replace(atoms=at.atoms, weights=at.weights, density=it)

    def _value(self, problem: Problem, state: State) -> Any:
        it, volumes = state.density, state.density.nodes.volumes
        return it.at.value + it.penalty.integral(state.weights[: len(volumes)], volumes)

    def _with_confirmed_gap(self, problem: Problem, state: State, rugged: bool) -> State:
        return self._searched(problem, state, confirm_within=np.inf)

    def _is_better(self, state: State, best: State) -> Any:
        """Values compare only on the same nodes, and gaps only once those have been checked."""
        new, old = state.density, best.density
        if state.surrogate.sample is not None or (new.nodes is old.nodes and old.survey is None):
            return super()._is_better(state, best)
        if new.survey is not None and old.survey is not None:
            return state.gap <= best.gap
        return old.survey is None or state.value < best.value - old.error

    @property
    def _adds_one_atom(self) -> bool:
        return False

    @property
    def _adds_many_atoms(self) -> bool:
        return False


def _start_on(
    problem: Problem, state: State, nodes: Nodes, init: Measure | None, cap: float
) -> Point:
    given = nodes.volumes if init is None else nodes.gathered(init)

    def mixed(share: float) -> Point:
        weights = nodes.under_cap((1 - share) * given + share * nodes.volumes, cap)
        return tangent(problem, state, nodes.measure(weights))

    options = map(mixed, _UNIFORM_SHARES if init else ())
    return next(filter(is_finite, options), None) or mixed(1)


def _corrected(problem: Problem, state: State) -> State:
    it = state.density
    at, is_concave = newton_step(problem, state)
    after = it.replace(at=at, saw_concavity=it.saw_concavity or is_concave)
    moved = on_the_nodes(problem, state._replace(weights=at.weights, density=after))
    fair = _FAIR_FALL * it.soft_gap + state.rounding.value_noise
    gained = moved.density.soft_gap < _LESS_GAP * it.soft_gap or moved.value < state.value - fair
    return moved._replace(
        density=moved.density.replace(idle_steps=0 if gained else it.idle_steps + 1)
    )


def _closer(problem: Problem, solved: State) -> State:
    """The same density, in a problem nearer to the true one: with any fresh draws, less smoothing,
    more nodes and a narrower width, as far as each is called for."""
    it, sample = solved.density, solved.surrogate.sample
    pooled = sample and sample._replace(start=0 * sample.start)
    state = solved._replace(surrogate=solved.surrogate._replace(sample=pooled))
    if problem._is_smoothed or problem._constraints.is_smoothed:
        state = sharpened(problem, state)
    has_new_draws = sample is not None and sample.start > 0
    is_other = has_new_draws or state.surrogate.smoothing != solved.surrogate.smoothing
    state = refined(problem, state)
    new = state.density.replace(width=next_width(solved))
    if is_other or problem._constraints.is_smoothed:
        new = new.replace(at=None)
    if is_other or new.width != it.width or new.nodes is not it.nodes:
        # The old values are no marks to beat.
        marks = state.last_gain._replace(
            gap=np.inf, value=np.inf, violation=np.inf, steps_since=np.int32(0)
        )
        state, new = state._replace(last_gain=marks), new.replace(idle_steps=0)
    return on_the_nodes(problem, state._replace(density=new))
