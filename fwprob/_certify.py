"""Judging a measure or an objective without solving anything."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ._capacity import capacity_for
from ._inputs import as_key
from ._measure import Measure
from ._minimize import minimize
from ._oracles import Multistart
from ._problem import Problem
from ._solvers.assess import assess
from ._solvers.state import unassessed


class Certificate(eqx.Module):
    """How far a measure is from optimal.

    Attributes:
        value: J at the measure.
        gap: −min h, which bounds J − J* for a convex J. It comes from a search, so it is an
            estimate from below. It is infinite where J or h is not finite.
        witness: the point of the domain where h is lowest.
    """

    value: Scalar
    gap: Scalar
    witness: Float[Array, " d"]

    def __repr__(self) -> str:
        return f"Certificate(value={self.value}, gap={self.gap}, witness={self.witness})"


def certify(
    objective: Callable[..., Any],
    measure: Measure,
    domain: Any,
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
) -> Certificate:
    """The optimality gap of any measure, from any source."""
    problem = Problem(objective, domain, args=args, key=key)
    measure = problem.admit("measure", measure)
    capacity = capacity_for(len(measure.weights) + 1)
    starts = min(max(capacity, capacity_for(len(problem.start.weights))), 2048)
    state = unassessed(measure, as_key(key), capacity, starts)
    state = assess(problem, Multistart(), state, np.True_)
    value, gap, minima = jax.device_get((state.value, state.gap, state.minima))
    if problem.is_smoothed:
        # At a kink this measure's own h proves little. The bound comes from solving the problem.
        solution = minimize(objective, domain, args=args, key=key)
        gap = np.minimum(gap, np.maximum(value - solution.value + solution.gap, 0))
    return Certificate(value[()], gap[()], minima[0])


def check_objective(
    objective: Callable[..., Any], domain: Any, *, args: tuple[Any, ...] = ()
) -> None:
    """Raise `ObjectiveError` unless this is a function of the measure with sound derivatives.

    Reordering atoms, splitting one or adding a negligible one must leave J alone, and h must agree
    with finite differences. `minimize` and `certify` run the same checks first.
    """
    Problem(objective, domain, args=args)
