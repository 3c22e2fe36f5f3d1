"""A cheap look for proof that J is not convex, without which a gap bounds nothing."""

import numpy as np

from .._functionals import Derivatives
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure
from .._numerics.precision import eps
from .._numerics.settings import solver_settings
from .._numerics.switch import XpScalar, cond, mapped, padded, xp
from .._problem import Problem
from .._state import State, stand_in

_FAR_POINTS = 4
"""Mass is moved to each in turn. A few show a concavity that is not confined to one place."""
_TWIN_DISTANCE = 1e-4
"""Of the way to a far point. A kernel whose diagonal is masked is most concave between twins."""
_MOVED = 0.9
"""The share of the mass that each trial moves to one point. The rest keeps J finite."""
_OF_THE_SLOPE = 1e-3
"""Of the size of h. A tangent must exceed J by this, since h is itself a little off."""
_ABOVE_ROUNDING = 1000
"""It must also exceed J by this many of J's rounding errors."""
_OF_THE_SCATTER = 0.1
"""Of h's deviation in one draw: several standard errors of any sample."""


@solver_settings()
def refutes_convexity(problem: Problem, state: State, mu: Measure) -> XpScalar:
    """Whether the Lagrangian lies below one of its tangents, among a few measures around `mu`."""
    derivatives, extra = stand_in(problem, state).curved_part, _FAR_POINTS + 1
    # The lightest atoms give way, so that this takes no kernel of another size.
    kept = max(min(len(mu.weights), derivatives.slots(len(mu.weights)) - extra), 1)
    order, far = xp.argsort(-mu.weights)[:kept], problem.start.reference[:_FAR_POINTS]
    heaviest = mu.atoms[order[:1]]
    twin = problem.domain.retract(heaviest + _TWIN_DISTANCE * (far[:1] - heaviest))
    atoms = xp.concatenate([mu.atoms[order], twin, far])
    own = padded(mu.weights[order] / mu.weights[order].sum(), kept + extra, 0)
    base = _MOVED * own + (1 - _MOVED) * (np.arange(kept + extra) >= kept) / extra
    corners = np.arange(kept + extra) == np.append(0, kept + np.arange(extra))[:, None]
    weights = xp.concatenate([base[None], (1 - _MOVED) * base + _MOVED * corners])
    weights = problem.view.balanced(atoms, weights)
    # A sample of a convex objective need not be convex, to within its noise.
    slack = _ABOVE_ROUNDING * state.rounding.value_noise + _OF_THE_SCATTER * state.yardstick.scatter

    def is_refuted(derivatives: Derivatives) -> XpScalar:
        values, h = mapped(lambda row: derivatives.gradient(atoms, row)[:2], weights)
        tangents = values[:, None] + (h[:, None] * weights).sum(axis=2)
        errors = _OF_THE_SLOPE * (abs(h)[:, None] * weights).sum(axis=2)
        errors += _ABOVE_ROUNDING * eps() * abs(values)
        return (tangents - values > errors + errors.T + slack).any()

    seen = is_refuted(derivatives.head(SMALLEST_SUBSAMPLE))
    if not derivatives.costs.is_costly:
        return seen
    return cond(seen, lambda: is_refuted(derivatives), lambda: np.False_)
