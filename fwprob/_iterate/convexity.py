"""A cheap look for proof that J is not convex, without which a gap bounds nothing."""

from typing import Any

import numpy as np

from .._functionals import Derivatives
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._numerics.precision import eps
from .._numerics.settings import solver_settings
from .._numerics.switch import cond, padded, put, while_loop, xp
from .._problem import Problem
from .._solvers import State

_FAR_POINTS = 4
_TWIN_DISTANCE = 1e-4
"""Of the way to a far point. A kernel whose diagonal is masked is most concave between twins."""
_MOVED = 0.9
"""The share of the mass that each trial moves to one point. The rest keeps J finite."""
_OF_THE_SLOPE, _ABOVE_ROUNDING = 1e-3, 1000
"""What a tangent must exceed J by: a part of the size of h, and a multiple of J's rounding."""
_OF_THE_NOISE = 0.1
"""For an `Expectation`, of h's deviation in one draw: several standard errors of any sample."""


def _judged(problem: Problem, state: State) -> Derivatives:
    """A gap rests on the Lagrangian's convexity. Its moments are linear, and may be vast."""
    constraints, prices = problem._constraints, state.surrogate.prices
    if not constraints.functionals:
        return problem._smooth(state.surrogate)
    prices = prices._replace(multipliers=prices.multipliers * ~constraints.is_moment)
    return problem._derivatives(state.surrogate._replace(prices=prices))


@solver_settings()
def is_seen_nonconvex(problem: Problem, state: State) -> Any:
    """Whether J lies below one of its tangents, among a few measures around the state's."""
    derivatives, extra = _judged(problem, state), _FAR_POINTS + 1
    if state.density is not None and state.density.saw_concavity:
        return np.True_
    # A quadrature has too many nodes for a cheap look, and any measure can refute convexity.
    mu = state.support if state.density is None else problem._start
    # The lightest atoms give way, so that this takes no kernel of another size.
    kept = max(min(len(mu.weights), derivatives.slots(len(mu.weights)) - extra), 1)
    order, far = xp.argsort(-mu.weights)[:kept], problem._reference[:_FAR_POINTS]
    heaviest = mu.atoms[order[:1]]
    twin = problem.domain._retract(heaviest + _TWIN_DISTANCE * (far[:1] - heaviest))
    atoms = xp.concatenate([mu.atoms[order], twin, far])
    own = padded(mu.weights[order] / mu.weights[order].sum(), kept + extra, 0)
    base = _MOVED * own + (1 - _MOVED) * (np.arange(kept + extra) >= kept) / extra
    corners = np.arange(kept + extra) == np.append(0, kept + np.arange(extra))[:, None]
    weights = xp.concatenate([base[None], (1 - _MOVED) * base + _MOVED * corners])
    # A sample of a convex objective need not be convex, to within its noise.
    slack = _ABOVE_ROUNDING * state.rounding.value_noise + state.noise.h_deviation * _OF_THE_NOISE

    def is_refuted(derivatives: Derivatives) -> Any:
        def evaluate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            row, values, h = carry
            at = derivatives.gradient(atoms, weights[row])
            return row + 1, put(values, row, at.value), put(h, row, at.h)

        blank = 0, xp.zeros(len(weights)), xp.zeros(weights.shape)
        _, values, h = while_loop(lambda carry: carry[0] < len(weights), evaluate, blank)
        tangents = values[:, None] + (h[:, None] * weights).sum(axis=2)
        errors = _OF_THE_SLOPE * (abs(h)[:, None] * weights).sum(axis=2)
        errors += _ABOVE_ROUNDING * eps() * abs(values)
        return (tangents - values > errors + errors.T + slack).any()

    seen = is_refuted(derivatives.head(SMALLEST_SUBSAMPLE))
    if not problem._is_costly:
        return seen
    return cond(seen, lambda: is_refuted(derivatives), lambda: np.False_)
