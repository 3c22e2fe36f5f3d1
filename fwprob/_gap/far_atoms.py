"""Atoms and minima of h that lie far from the answer, on a domain that is much too wide.

The tolerance comes from near the measure. If the measure is itself spread over such a domain, as
when far atoms cancel in a fit of x³, then "near" is far, and so is the tolerance vast.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._numerics.precision import eps
from .._numerics.switch import XpScalar, mapped, needed, select, while_loop, xp
from .._problem import Problem
from .._state import State, stand_in

_MOST_STEPS = 200
"""Of a lone atom's descent. On a power of x each divides J by about e, so they span 80 decades."""
_FALL = 0.75
"""The descent ends at a step that leaves more than this part of the excess."""
_OUT_OF_REACH = 1e8
"""Of the size of h. A minimum this deep wants less weight than a correction can resolve."""
_DEPTHS = np.array([1e1, 1e3, 1e5])
"""Of the size of h. New atoms go where h has fallen this far, on the way to such a minimum."""
_WAYS = 2.0 ** -np.arange(64)
"""The parts of that way at which h is tried."""


class LoneAtom(NamedTuple):
    point: Float[Array, " d"]
    excess: XpScalar
    """By how much J is higher with all the mass there."""
    slope: Float[Array, " d"]


def best_lone_atom(problem: Problem, state: State) -> LoneAtom:
    """A point at which all the mass would do nearly as well as the state's measure."""
    mu, domain = state.support, problem.domain
    exact = stand_in(problem, state, unbiased=True).objective.head(SMALLEST_SUBSAMPLE)
    # The shapes that the search has used, so that nothing more is compiled.
    rows = needed(mu.weights > 0)
    level = exact.gradient(mu.atoms[rows], mu.weights[rows]).value
    weights = 1.0 * (xp.arange(len(mu.weights[rows])) == 0)

    def tried(point: Float[Array, " d"]) -> LoneAtom:
        point = domain.retract(point[None])[0]
        at = exact.gradient(xp.tile(point, (len(weights), 1)), weights)
        return LoneAtom(
            point, xp.where(xp.isfinite(at.value), at.value - level, np.inf), at.slope[0]
        )

    def downhill(now: LoneAtom) -> Float[Array, " d"]:
        return now.slope * domain.unit**2 * domain.continuous

    def is_falling(carry: tuple[XpScalar, LoneAtom]) -> XpScalar:
        steps, now = carry
        sizes = xp.array([now.excess, downhill(now) @ now.slope])
        return (steps < _MOST_STEPS) & ((sizes > 0) & (sizes < np.inf)).all()

    def step(carry: tuple[XpScalar, LoneAtom]) -> tuple[XpScalar, LoneAtom]:
        """Polyak's, to the measure's own J. It needs no length, and crosses many decades."""
        (steps, now), way = carry, downhill(carry[1])
        found = tried(now.point - now.excess / (way @ now.slope) * way)
        return select(found.excess < _FALL * now.excess, (steps + 1, found), (_MOST_STEPS, now))

    heaviest, mean = mu.atoms[mu.weights.argmax()], domain.barycentre(mu.atoms, mu.weights)
    guesses = mapped(tried, xp.stack([heaviest, mean, 0 * heaviest]))
    first = LoneAtom(*(field[guesses.excess.argmin()] for field in guesses))
    return while_loop(is_falling, step, (0, first))[1]


def _size(state: State) -> XpScalar:
    return state.rounding.h_size + state.rounding.h_noise / eps()


def wants_nearer_points(state: State) -> XpScalar:
    """They take turns with a minimum that is out of reach, which the optimum may need after all."""
    is_due = (state.last_gain.steps_since + ((state.weights > 0).sum() == 1)) % 2 == 1
    return is_due & (state.depth > _OUT_OF_REACH * _size(state))


def nearer_points(problem: Problem, state: State) -> Float[Array, "k d"]:
    """Points to insert instead of the lowest minimum of h."""
    mu, domain = state.support, problem.domain
    centre = mu.atoms[mu.weights.argmax()]
    way = domain.displacement(centre, state.minima.points[0])
    points = domain.retract(centre + _WAYS[:, None] * way)
    h = stand_in(problem, state).lagrangian.influence(mu.atoms, mu.weights)[1]
    is_deep = h.with_slope(points)[0] < -_size(state) * _DEPTHS[:, None]
    return points[(is_deep * np.arange(len(points))).max(axis=1)]
