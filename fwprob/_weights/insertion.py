"""Which minima of h become atoms, and which empty atoms stay as candidates."""

from jaxtyping import Array, Float

from .._gap.convergence import resolution
from .._gap.far_atoms import nearer_points, wants_nearer_points
from .._measure import Measure
from .._numerics.distances import two_least_squares
from .._numerics.switch import XpScalar, cond, native, padded, xp
from .._problem import Problem
from .._state import Plan, State, live_slots

_BESIDE = 0.01
"""A minimum is beside an atom if that much nearer to it than to others, in squared distance. The
atom can slide there, and a twin would only crowd it."""
_ALWAYS_INSERTED = 4
"""So many of the lowest minima go in even then, in case the atom cannot slide."""
_NEARLY_LEVEL = 10
"""Gaps above zero. Near a degenerate optimum, filling some wells deepens others that were level
with the atoms. So after an idle step the minima up to here go in too."""
_MOST_FILLED = 0.75
"""Of the slots. Beyond this, empty atoms would keep new ones out, or make the state grow."""


def wanted_minima(problem: Problem, state: State, plan: Plan) -> Float[Array, "b d"]:
    """Those to insert. The other rows hold an atom, which is not added again."""
    (points, values), origin = state.minima, state.atoms[0]
    wanted = values < -xp.where(state.feasible, resolution(state), 0)
    if plan.slides:
        is_idle = state.last_gain.steps_since > 0
        wanted |= is_idle & (values < _NEARLY_LEVEL * state.depth)
        scaled = (problem.domain.embedded(x, origin) for x in (points, state.atoms))
        closest, second = two_least_squares(*scaled).T
        wanted &= (closest > _BESIDE * second) | (xp.arange(len(wanted)) < _ALWAYS_INSERTED)
    wanted &= wanted.cumsum() <= (plan.max_insert or len(wanted))
    return xp.where(wanted[:, None], points, origin)


def with_new_atoms(problem: Problem, state: State, plan: Plan) -> Measure:
    """The state's measure with those minima, or with points short of one that is out of reach."""

    def nearer() -> Float[Array, "b d"]:
        points = nearer_points(problem, state)[: plan.max_insert]
        return padded(points, len(state.minima.values), state.atoms[0])

    is_too_far = plan.slides and not plan.adds_one_atom and wants_nearer_points(state)
    return state.with_atoms(cond(is_too_far, nearer, lambda: wanted_minima(problem, state, plan)))


def prunes(state: State, measure: Measure, plan: Plan) -> XpScalar:
    """Where many wells are nearly level, the atoms that an idle step empties are soon wanted back,
    and each search finds only some of them again."""
    filled = live_slots(*native((measure.atoms, measure.weights))).sum()
    keeps = (state.last_gain.steps_since > 0) & (filled <= _MOST_FILLED * len(state.weights))
    return plan.prunes & ~keeps
