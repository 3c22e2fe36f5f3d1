"""Judging a measure or an objective without solving anything."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ._approximations import Sampling
from ._domains import Space
from ._functionals.draws import for_judging
from ._functionals.sharding import on_own_mesh
from ._gap import with_gap
from ._inputs import UserArray, as_key, count, positive_number, real_dtype
from ._inputs.working_precision import in_chosen_precision
from ._iterate.loop import Limits, Loop
from ._iterate.lower_bound import noise_of
from ._iterate.proving import proof_at, reachable, require_provable
from ._iterate.regret import LeastValues
from ._iterate.review import Review
from ._measure import Measure, trimmed
from ._numerics.precision import PRINTED_PRECISION
from ._numerics.sequences import Seed, seed_of
from ._numerics.settings import solver_settings
from ._numerics.sizes import size_class
from ._oracles import Multistart
from ._problem import Constraint, Feature, Moment, Objective, Problem
from ._problem.mass import Mass
from ._proof import Proof, is_tight
from ._solvers import FullyCorrective, recursion_of
from ._solvers.features import with_features
from ._state import Plan, Scrutiny, State, holding, resized, stand_in
from ._weights import ConstrainedWeights
from ._weights.zero_measure import law_or_atom

_DRAWS = 2**16
"""For the gap of an `Expectation`, which is then right to 0.4% of h's scatter in one draw."""
_SOLVE_DRAWS = 2**20
"""For the solve that finds any multipliers. They need only be near: the bound holds for any."""
_PLAN = Plan(Multistart(), None, None)
_MOST_STARTS = 2048
"""Up to here there is a start for each atom, as in a solve."""
_RESTART_WEIGHT = 1e-3
"""Enough for the witness to survive as an atom, and too little to spoil the measure."""
_PROOF_TOLERANCE = 1e-6
"""Of the size of h. It is ten times a solve's default, so that a converged answer passes."""
_LEAST_SIZE = 1e-3
"""Of the size of h at the default start, for when h has all but vanished."""
_MOST_TOLERANCES = 10
"""Of a solve's default. The start spans the domain, whose width must not loosen a proof."""


class Certificate(eqx.Module):
    """How far a measure is from optimal.

    Attributes:
        value: J at the measure.
        gap: −min h, which bounds J − J* for a convex J. It comes from a search, so it is an
            estimate from below. It is infinite where J or h is not finite.
        witness: the point of the domain where h is lowest.
        violation: the most by which the measure breaks a constraint. Unless that is within 1e-6
            of the range of its g, and 1e-4 of its size under the measure, the gap is infinite.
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
        has_proof = self.gap_bound < np.inf
        proof = f", proved={self.proved}, gap_bound={self.gap_bound}" if has_proof else ""
        return f"Certificate(value={self.value}, gap={self.gap}, witness={self.witness}{proof})"


@in_chosen_precision
@on_own_mesh
@solver_settings()
def certify(
    objective: Objective,
    measure: Measure | Mapping[str, Measure],
    domain: Space,
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
    constraints: Sequence[Moment | Constraint] = (),
    prove: bool = False,
    tol: float | None = None,
    max_boxes: int = 20_000,
    mass: UserArray = None,
    signed: bool | None = None,
    dtype: DTypeLike | None = None,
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
        mass: as for `minimize`. A measure whose mass is not allowed has an infinite gap.
        signed: as for `minimize`.
        dtype: as for `minimize`.
    """
    options: dict[str, Any] = {"args": args, "key": key, "constraints": constraints, "mass": mass}
    problem = Problem(objective, domain, max_samples=_SOLVE_DRAWS, signed=signed, **options)
    measure = problem.admit("measure", problem.inner("measure", measure))
    seed = seed_of(as_key(key))
    if prove:
        require_provable(problem)
        tol, max_boxes = tol and float(positive_number("tol", tol)), count("max_boxes", max_boxes)
    has_regret, state = (
        Feature.REGRET in problem.features,
        with_features(problem, _PLAN, None, seed),
    )
    least = LeastValues(problem, lambda state: _confirmed(problem, state)) if has_regret else None
    # The measure's own h proves little at a kink, and knows no multipliers. A solve does.
    is_biased = any(part.is_biased for part in state.approximations)
    needs_solve = is_biased or isinstance(state.weight_set, ConstrainedWeights)
    solved = _solved(problem, seed, least) if needs_solve else None
    state = _searched(problem, measure, state, solved)
    state = state if least is None else least.vetted(state, is_final=True)
    # The state whose lower bound on J* is used, and how far its value is below the measure's.
    basis, excess = state, 0.0
    is_comparable = state.yardstick.is_repeatable
    if solved and is_comparable and state.value - solved.value + solved.gap < state.gap:
        basis, excess = solved, state.value - solved.value
    gap, witness, proof = max(excess + basis.gap, 0 * state.tol), state.minima.points[0], {}
    if prove and basis.gap < np.inf:
        found, tight = _proof(problem, basis, tol, max_boxes)
        bound = gap + basis.gap_beyond(basis.rounding.h_noise - found.bound)
        if -found.lowest > basis.depth:
            gap, witness = gap + basis.gap_beyond(-found.lowest), found.point
        proof = {"proved": tight, "gap_bound": float(bound)}
    held, mu = stand_in(problem, state, unbiased=True).constraints, state.support
    total, is_law = measure.weights.sum(), problem.mass == Mass()
    outside = 0.0 if is_law else abs(total - np.clip(total, *problem.mass))
    is_met = not held or held.nearly_met(mu.atoms, mu.weights, problem.domain.unit)
    if outside > PRINTED_PRECISION * total or not is_met:
        gap, proof = gap + np.inf, {}
    weights = np.append(measure.weights, _RESTART_WEIGHT * (total or problem.mass.first))
    restart = trimmed(np.vstack([measure.atoms, witness]), weights, normalize=is_law)
    fields = {
        "value": state.value,
        "gap": gap,
        "witness": problem.view.point(np.asarray(witness)),
        "violation": max(state.feasibility.violation, outside),
        "gap_stderr": noise_of(state).gap_stderr,
    }
    return Certificate(
        restart=problem.view.outer(restart),
        **jax.tree.map(lambda x: np.asarray(x, real_dtype())[()], fields),
        **proof,
    )


def _searched(problem: Problem, measure: Measure, state: State, solved: State | None) -> State:
    """From a blank state, with the stand-in and the multipliers of any solve."""
    if solved is not None:
        state = state._replace(approximations=solved.approximations, duals=solved.duals)
    if sampling := Sampling.find(state):
        fresh = sampling.first(problem, for_judging(state.seed), _DRAWS)
        state = fresh.changed(state)
    capacity = size_class(len(measure.weights))
    starts = min(max(capacity, size_class(len(problem.start.measure.weights))), _MOST_STARTS)
    state = state._replace(minima=state.minima._replace(points=measure.atoms[:1]))
    law = law_or_atom(measure.atoms, measure.weights)
    state = holding(resized(state, capacity, starts), law, prune=True)
    return _confirmed(problem, state.weight_set.with_mass(state, measure.weights.sum()))


def _confirmed(problem: Problem, state: State) -> State:
    return with_gap(problem, state, Scrutiny(_PLAN, confirm_within=np.inf, explore_within=np.inf))


def _proof(problem: Problem, state: State, tol: float | None, max_boxes: int) -> tuple[Proof, bool]:
    """The bound on the state's h, and whether it is tight."""
    default = _PROOF_TOLERANCE * max(
        state.rounding.h_size, _LEAST_SIZE * problem.start.size_on_atoms
    )
    default = min(default, _MOST_TOLERANCES * state.tol)
    found = proof_at(problem, state, tol or default, max_boxes)
    return found, bool(is_tight(found.bound, found.lowest, reachable(state, tol or default)))


def _solved(problem: Problem, seed: Seed, least: LeastValues | None) -> State:
    recursion = recursion_of(FullyCorrective(), problem)
    loop = Loop(recursion, Limits(), seed, vet=(least or Review()).vetted)
    return loop.run(recursion.start(None, seed), is_searched=False).best


@in_chosen_precision
@on_own_mesh
def check_objective(
    objective: Objective,
    domain: Space,
    *,
    args: tuple[Any, ...] = (),
    dtype: DTypeLike | None = None,
) -> str:
    """Raise `ObjectiveError` unless this is a function of the measure with sound derivatives.

    Reordering atoms, splitting one or adding a negligible one must leave J alone, and h must agree
    with finite differences. `minimize` and `certify` run the same checks first.

    Returns:
        In words, the integrals and rows that were found in it, or what stood in the way.
    """
    return Problem(objective, domain, args=args).account
