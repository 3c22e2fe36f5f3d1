"""Judging a measure or an objective without solving anything."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ._capacity import capacity_for
from ._constraints import Moment
from ._expectation import Expectation
from ._inputs import as_key
from ._loop import HostLoop, Limits
from ._measure import Measure
from ._oracles import Multistart
from ._problem import Problem
from ._solvers import FullyCorrective, State
from ._solvers.assess import assess
from ._solvers.state import on_host, unassessed
from ._status import Status

_DRAWS = 2**16


class Certificate(eqx.Module):
    """How far a measure is from optimal.

    Attributes:
        value: J at the measure.
        gap: −min h, which bounds J − J* for a convex J. It comes from a search, so it is an
            estimate from below. It is infinite where J or h is not finite.
        witness: the point of the domain where h is lowest.
        violation: the most by which the measure breaks a constraint. Unless that is within 1e-6
            of the range of its g, the gap is infinite.
        gap_stderr: for an `Expectation`, the standard error of the gap, from 65,536 draws.
    """

    value: Scalar
    gap: Scalar
    witness: Float[Array, " d"]
    violation: Scalar
    gap_stderr: Scalar

    def __repr__(self) -> str:
        return f"Certificate(value={self.value}, gap={self.gap}, witness={self.witness})"


def certify(
    objective: Callable[..., Any] | Expectation,
    measure: Measure,
    domain: Any,
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
    constraints: Sequence[Moment] = (),
) -> Certificate:
    """The optimality gap of any measure, from any source."""
    problem = Problem(
        objective, domain, args=args, key=key, constraints=constraints, max_samples=16 * _DRAWS
    )
    measure, key = problem.admit("measure", measure), as_key(key)
    surrogate = problem.first_surrogate(key, np.int32(_DRAWS))
    best = None
    if problem.is_smoothed or problem.constraints is not None:
        # The measure's own h proves little at a kink, and knows no multipliers. A solve does.
        best = _solved(problem, key)
        surrogate = best.surrogate._replace(sample=surrogate.sample)
    if problem.constraints is not None and best is not None:
        # With next to no penalty, h is that of the plain Lagrangian.
        multipliers = best.multipliers * np.asarray(problem.constraints.scale)
        surrogate = surrogate._replace(multipliers=multipliers, penalty=1e-16 * surrogate.penalty)
    capacity = capacity_for(len(measure.weights) + 1)
    starts = min(max(capacity, capacity_for(len(problem.start.weights))), 2048)
    state = unassessed(measure, key, surrogate, capacity, starts)
    state = on_host(assess(problem, Multistart(), state, np.True_))
    gap = state.gap
    if best is not None and not problem.is_sampled and best.gap < np.inf:
        gap = np.minimum(gap, np.maximum(state.value - best.value + best.gap, 0))
    if problem.constraints is not None and not problem.constraints.nearly_met(measure):
        gap = gap + np.inf
    fields = state.value, gap, state.minima[0], state.violation, state.noise.gap_stderr
    return Certificate(*jax.tree.map(lambda x: np.asarray(x)[()], fields))


def _solved(problem: Problem, key: PRNGKeyArray) -> State:
    loop = HostLoop(problem, FullyCorrective(), Limits(None))
    if loop.run(loop.begin(None, key), None, False) != Status.CONVERGED:
        loop.confirm_best()
    assert loop.best is not None
    return loop.best


def check_objective(
    objective: Callable[..., Any] | Expectation, domain: Any, *, args: tuple[Any, ...] = ()
) -> None:
    """Raise `ObjectiveError` unless this is a function of the measure with sound derivatives.

    Reordering atoms, splitting one or adding a negligible one must leave J alone, and h must agree
    with finite differences. `minimize` and `certify` run the same checks first.
    """
    Problem(objective, domain, args=args)
