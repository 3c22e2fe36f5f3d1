"""Judging a measure or an objective without solving anything."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ._capacity import capacity_for
from ._columns import positive_number
from ._constraints import Moment
from ._expectation import Expectation
from ._inputs import ENABLE_X64, as_key, count, real_dtype
from ._loop import HostLoop, Limits
from ._measure import Measure, trimmed
from ._oracles import Multistart
from ._problem import Problem
from ._proof import Proof, prove_minimum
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
        restart: the measure with a little mass moved to the witness, for `minimize(init=...)`.
        proved: whether a proof was asked for, and brought `gap_bound` to within `tol` of `gap`.
        gap_bound: an upper bound on the gap over the whole domain, valid even if not `proved`.
    """

    value: Scalar
    gap: Scalar
    witness: Float[Array, " d"]
    violation: Scalar
    gap_stderr: Scalar
    restart: Measure
    proved: bool = False
    gap_bound: float = np.inf

    def __repr__(self) -> str:
        proof = f", proved={self.proved}, gap_bound={self.gap_bound}" * bool(
            self.gap_bound < np.inf
        )
        return f"Certificate(value={self.value}, gap={self.gap}, witness={self.witness}{proof})"


def certify(
    objective: Callable[..., Any] | Expectation,
    measure: Measure,
    domain: Any,
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
    constraints: Sequence[Moment] = (),
    prove: bool = False,
    tol: float | None = None,
    max_boxes: int = 20_000,
) -> Certificate:
    """The optimality gap of any measure, from any source.

    Args:
        objective: as for `minimize`.
        measure: the measure to judge.
        domain: as for `minimize`. A proof needs a `Box`, `Points` or a `Product` of them.
        args: as for `minimize`.
        key: as for `minimize`.
        constraints: as for `minimize`.
        prove: also bound h over the whole domain, by branch and bound, in float64.
        tol: how far `gap_bound` may exceed `gap` when the proof stops. By default 1e-6 of the
            typical positive value of h, or 1e-4 of the gap if that is more.
        max_boxes: the proof's budget.
    """
    problem = Problem(
        objective, domain, args=args, key=key, constraints=constraints, max_samples=16 * _DRAWS
    )
    measure, key = problem.admit("measure", measure), as_key(key)
    if prove:
        _require_provable(problem)
        tol, max_boxes = tol and float(positive_number("tol", tol)), count("max_boxes", max_boxes)
    # The measure's own h proves little at a kink, and knows no multipliers. A solve does.
    solved = _solved(problem, key) if problem.is_smoothed or problem.constraints else None
    state = _assessed(problem, measure, key, solved)
    # The state whose lower bound on J* is used, and how far its value is below the measure's.
    basis, excess = state, 0.0
    if solved and not problem.is_sampled and state.value - solved.value + solved.gap < state.gap:
        basis, excess = solved, state.value - solved.value
    gap, witness, proof = max(excess + basis.gap, 0 * state.tol), state.minima[0], {}
    if prove and basis.gap < np.inf:
        found, tight = _proof(problem, basis, tol, max_boxes)
        if -found.lowest > basis.depth:
            gap, witness = gap - basis.depth - found.lowest, found.point
        bound = gap + found.lowest - found.bound + basis.h_noise
        proof = {"proved": tight, "gap_bound": float(bound)}
    if problem.constraints is not None and not problem.constraints.nearly_met(measure):
        gap, proof = gap + np.inf, {}
    restart = trimmed(np.vstack([measure.atoms, witness]), np.append(measure.weights, 1e-3))
    fields = {
        "value": state.value,
        "gap": gap,
        "witness": witness,
        "violation": state.violation,
        "gap_stderr": state.noise.gap_stderr,
    }
    return Certificate(
        restart=restart, **jax.tree.map(lambda x: np.asarray(x)[()], fields), **proof
    )


def _assessed(problem: Problem, measure: Measure, key: PRNGKeyArray, solved: State | None) -> State:
    surrogate = problem.first_surrogate(key, np.int32(_DRAWS))
    if solved is not None:
        surrogate = surrogate._replace(smoothing=solved.surrogate.smoothing)
    if solved is not None and problem.constraints is not None:
        # With next to no penalty, h is that of the plain Lagrangian.
        multipliers = solved.multipliers * np.asarray(problem.constraints.scale)
        surrogate = surrogate._replace(multipliers=multipliers, penalty=1e-16 * surrogate.penalty)
    capacity = capacity_for(len(measure.weights) + 1)
    starts = min(max(capacity, capacity_for(len(problem.start.weights))), 2048)
    state = unassessed(measure, key, surrogate, capacity, starts)
    return on_host(assess(problem, Multistart(), state, np.True_))


def _require_provable(problem: Problem) -> None:
    if problem.is_sampled:
        raise ValueError("A sampled gap cannot be proved. Use its standard error, gap_stderr.")
    if real_dtype() != np.float64:
        raise ValueError(f"A proof needs float64. Call {ENABLE_X64} first.")
    if problem.domain.boxes() is None:
        raise ValueError(
            "A proof needs a Box, Points or a Product of them. A bound over a Box that holds the "
            "domain is valid for it too."
        )


def _proof(problem: Problem, state: State, tol: float | None, max_boxes: int) -> tuple[Proof, bool]:
    """The bound on the state's h, and whether it is tight."""
    measure, boxes = state.measure, problem.domain.boxes()
    assert boxes is not None
    size = max(float(state.h_size), 1e-3 * float(problem.typical))
    tol = max(tol or 1e-6 * size, 100 * float(state.h_noise), 1e-200)
    problem = eqx.tree_at(lambda p: p.subsampling, problem, None, is_leaf=lambda x: x is None)
    h = problem.derivatives(state.surrogate).influence(measure.atoms, measure.weights)[1]
    searched = Proof(-np.inf, -float(state.depth), np.asarray(state.minima[0]))
    found = prove_minimum(h, boxes, searched, tol, max_boxes)
    return found, found.bound >= found.lowest - max(tol, -1e-4 * found.lowest)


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
