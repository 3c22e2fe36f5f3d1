"""Derivatives of a solution in the problem's inputs, from the conditions for optimality."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._approximations import Cases, ParameterSearch, Sampling, Smoothing
from .._domains import Domain, DomainLike, as_domain
from .._domains.window import framed_like
from .._functionals import Atoms, Functional, Parameters, Weights, at_params, bind, functional_of
from .._functionals.draws import BLOCK, Sample
from .._functionals.sampled import Sampled
from .._functionals.worst_case import mixed
from .._inputs import is_traced, on_device
from .._measure import Measure
from .._numerics.kernels import Kernel
from .._numerics.lifting import lift
from .._numerics.modes import if_possible
from .._numerics.precision import eps, finite_or_zero, tiny
from .._numerics.sequences import FIXED_SEED
from .._numerics.settings import solver_settings, tracing_settings
from .._numerics.switch import XpScalar, eager_unless_traced, native, padded
from .._problem import Constraint, Constraints, Moment, Problem
from .._problem.constraints import read_constraints
from .._problem.mass import of_shares
from .._state import State
from .._status import Status
from .._weights.free_mass import FreeMass
from .._weights.zero_measure import is_zero
from .breaks import (
    Leaves,
    draws_cross_a_break,
    hides_curvature,
    nudged,
    rests_on_a_moving_break,
    rests_on_a_slant,
)

_MOST_UNKNOWNS = 2048
"""Their Jacobian is dense, and its inverse takes cubic time."""
_DRAWS = 2**16
"""For an `Expectation`. Reverse mode needs a fixed number."""
_LEAST_SIZE = 1e-3
"""Of h at the default start, for when h has all but vanished."""
_PUSH = 1e-3
"""Of the domain's size: how far an atom is pushed downhill, to find the face that holds it."""
_STRAY = 1e-4
"""Of the domain's size. An atom that this push moves further is held by a break, not by a face."""
_EQUILIBRATIONS = 4
"""Of Ruiz's scaling. Each takes the square root of what imbalance is left."""
_SINGULAR = 0.7
"""A power of the rounding error, below which a singular value means a non-unique optimum."""

_TOO_MANY = (
    f"This measure has over {_MOST_UNKNOWNS:,} coordinates and weights, too many to differentiate. "
    "Differentiate sol.value alone and only once, or lower max_atoms."
)
_ONLY_THE_VALUE = (
    "Of a worst case, only sol.value can be differentiated: once, by jax.grad, with no regret, and "
    "not in the domain of θ. Use finite differences for the rest."
)
_NOT_THROUGH_A_SOLVER = (
    "A solution's derivatives need every mode of autodiff, which this problem's solver lacks. "
    "Use finite differences of whole solves."
)
_A_MOVING_BREAK = (
    "What is being differentiated moves a jump or a kink that an atom rests on, or that the draws "
    "of an Expectation cross. Autodiff does not see that move, so its derivative would be wrong. "
    "Write the atoms relative to that place, so that it stays fixed; or smooth it, as with a "
    "sigmoid; or use finite differences of whole solves."
)
_NO_OPTIMUM = (
    "The solve ended with no finite gap, as it does when the constraints cannot be met, or with "
    "mass that escapes or grows without bound. So there is no optimum to differentiate. Call it "
    "without jax.grad, and read sol.message."
)
_NOT_THE_HESSIAN = (
    "sol.profile_hessian and standard errors cannot be differentiated. Use finite differences."
)


class Inputs(NamedTuple):
    """Everything that a solution can be differentiated in."""

    objective: PyTree
    args: tuple[Any, ...]
    domain: DomainLike
    constraints: Sequence[Moment | Constraint]

    def frozen(self) -> "Inputs":
        """Under `jax.grad` alone this is concrete, so the solve runs as it does anywhere else."""
        return without_derivatives(self)


def without_derivatives(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


class Scales(NamedTuple):
    """What the checks on a problem settled, and the derivatives hold fixed."""

    domain: Domain
    h_at_start: XpScalar
    """The size of h on the atoms of the default start."""
    params: Parameters | None
    over: Domain | None


def scales_of(problem: Problem) -> Scales:
    return Scales(problem.domain, problem.start.size_on_atoms, problem.params, problem.over)


class _Total(NamedTuple):
    """For a measure of any mass: twice that mass, of which the weights are taken as shares. h is
    then zero on the atoms only if J is stationary in the mass too."""

    mass: XpScalar
    is_free: XpScalar
    """Whether neither bound on the mass binds."""
    of_h: XpScalar
    """The factor on the state's h."""

    @classmethod
    def at(cls, state: State) -> "_Total | None":
        if not isinstance(free := state.weight_set, FreeMass):
            return None
        (lower, upper), mass = free.bounds, free.mass(state)
        is_free = (mass > lower * (1 + eps() ** 0.5)) & (mass < upper * (1 - eps() ** 0.5))
        total = jnp.where(is_zero(state), free.total, 2 * mass)
        return cls(total, is_free, total / free.total)


class _Held(NamedTuple):
    """What a state's approximations and its weight set have fixed."""

    tau: XpScalar
    sample: Sample | None
    cases: Float[Array, "cases k"] | None
    shares: Float[Array, " cases"]
    has_regret: bool
    total: _Total | None

    @classmethod
    def at(cls, state: State) -> "_Held":
        smoothing, sampling, cases = Smoothing.find(state), Sampling.find(state), Cases.find(state)
        return cls(
            np.float64(1) if smoothing is None else smoothing.tau,
            sampling and sampling.sample,
            cases and cases.points,
            state.duals.of_cases,
            cases is not None and cases.interpolant is not None,
            _Total.at(state),
        )


class _Point(NamedTuple):
    atoms: Atoms
    weights: Weights
    multipliers: Float[Array, " m"]
    params: Float[Array, " k"] | None


def differentiated(
    inputs: Inputs, scales: Scales, state: State, measure: Measure, profile: PyTree
) -> tuple[_Point, Scalar, PyTree]:
    """The solution and its value, with derivatives in `inputs`, and `profile`, which refuses them.

    The state was found at `inputs.frozen()`.
    """
    free = ParameterSearch.find(state)
    found = _Point(
        measure.atoms, measure.weights, state.feasibility.multipliers, free and free.flat
    )
    unknowns: PyTree
    unknowns, value = _attached(inputs, scales, state, (found, state.value))
    if (reason := _why_only_the_value(state, found)) is not None:
        unknowns = _refused(reason, unknowns)
    # Tied to the value, so that asking for a derivative meets the refusal rather than zero.
    tied = jax.tree.map(lambda x: x + 0 * finite_or_zero(value), profile)
    return unknowns, value, _refused(_NOT_THE_HESSIAN, tied) if scales.params else profile


def _why_only_the_value(state: State, point: _Point) -> str | None:
    """Why nothing can be differentiated but the value, and that only once, if that is so."""
    if Cases.find(state) is not None:
        return _ONLY_THE_VALUE
    unknowns = sum(part.size for part in jax.tree.leaves(point))
    return _TOO_MANY if unknowns > _MOST_UNKNOWNS else None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _refused(reason: str, arrays: PyTree) -> PyTree:
    return arrays


def _refuse(reason: str, *_: object) -> NoReturn:
    raise ValueError(reason)


_refused.defvjp(lambda _, arrays: (arrays, None), _refuse)
_last_order = jax.custom_jvp(lambda _, x: x, nondiff_argnums=(0,))
_last_order.defjvp(_refuse)


def _held_to_first_order(reason: str, inputs: Inputs) -> Inputs:
    """The envelope theorem needs no derivative of the solution. Anything more would."""
    return jax.tree.map(lambda x: _last_order(reason, x) if is_traced(x) else x, inputs)


@eqx.filter_custom_jvp
def _attached(inputs: Inputs, scales: Scales, state: State, outputs: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, outputs)


@_attached.def_jvp
@tracing_settings()
def _attached_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    inputs, scales, state, (found, _) = primals
    atoms, weights, multipliers, params = found
    tangent, held = tangents[0], _Held.at(state)
    if held.cases is not None and (held.has_regret or jax.tree.leaves(tangent.objective.over)):
        _refuse(_ONLY_THE_VALUE)
    if (reason := _why_only_the_value(state, found)) is not None:
        inputs = _held_to_first_order(reason, inputs)
    moving = jax.tree.map(lambda _, t: t is not None, inputs, tangent, is_leaf=lambda x: x is None)
    varied, fixed = eqx.partition(inputs, moving, is_leaf=lambda x: x is None)
    size, is_sampled = len(weights), held.sample is not None
    moves_domain = bool(jax.tree.leaves(tangent.domain))
    room = _MOST_UNKNOWNS - sum(part.size for part in jax.tree.leaves((multipliers, params)))
    slots = max(size, min(len(state.weights), room // (2 * atoms.shape[1] + 2)))
    mass, _, of_h = held.total or (1.0, False, 1.0)
    solution = _Point(padded(atoms, slots), padded(weights / mass, slots, 0), multipliers, params)
    size_of_h = jnp.maximum(
        jnp.maximum(of_h * state.rounding.h_size, _LEAST_SIZE * scales.h_at_start), tiny()
    )

    def expansion(varied: Inputs) -> tuple[tuple[_Point, Scalar], Bool[Array, ""]]:
        conditions = _restated(eqx.combine(varied, fixed), scales, held, slots, moves_domain)
        z, value, is_known = _expansion(conditions, solution, size_of_h, is_sampled=is_sampled)
        return (z._replace(atoms=z.atoms[:size], weights=mass * z.weights[:size]), value), is_known

    parts = eqx.partition(primals[0], moving, is_leaf=lambda x: x is None)
    frozen = without_derivatives((parts, scales, state, solution, size_of_h))
    runs_away = (frozen[2].status == np.array([Status.UNBOUNDED, Status.ESCAPED])).any()
    zero = _unless(_NO_OPTIMUM, jnp.logical_not(jnp.isfinite(frozen[2].gap)) | runs_away)
    zero += _unless(_A_MOVING_BREAK, _misses_a_break(*frozen))
    _, (of_solution, of_value), is_known = jax.jvp(expansion, (varied,), (tangent,), has_aux=True)
    # A tangent may be a plain zero. Tied to the inputs' own, it still meets a NaN.
    total = sum(x.sum() for x in jax.tree.leaves(tangent))
    of_solution = jax.tree.map(
        lambda x: x + jnp.where(is_known, zero, jnp.nan) * total, of_solution
    )
    return _attached(*primals), (of_solution, of_value + zero * total)


def _unless(reason: str, is_wrong: Bool[Array, ""] | bool) -> Scalar:
    """Zero, or a refusal. Compiled code gives NaN for that, so that the rest of a batch goes on."""
    if not is_traced(is_wrong) and is_wrong:
        _refuse(reason)
    return jnp.where(is_wrong, jnp.nan, 0.0)


def _misses_a_break(
    parts: tuple[Inputs, Inputs], scales: Scales, state: State, solution: _Point, size_of_h: Scalar
) -> Bool[Array, ""] | bool:
    """Whether the varied inputs move a jump or a kink. The second of `parts` holds the others."""
    (leaves, structure), held = jax.tree.flatten(parts[0]), _Held.at(state)

    def lagrangian(leaves: Leaves, place: tuple[Atoms, PyTree]) -> Scalar:
        atoms, cases = place
        # A kink that has been smoothed is no break, however sharp it was by the end.
        smooth = held._replace(cases=cases, tau=np.float64(1))
        inputs = eqx.combine(structure.unflatten(leaves), parts[1])
        conditions = _restated(inputs, scales, smooth, len(solution.weights), moves_domain=False)
        order = conditions.constraints.given_order.argsort()
        z = solution._replace(atoms=atoms, multipliers=solution.multipliers[order])
        return conditions.lagrangian(z, z)

    with eager_unless_traced((parts, state, solution)), solver_settings():
        leaves, atoms = [*map(on_device, leaves)], native(solution.atoms)
        unit, over = scales.domain.unit.max(), scales.over
        if held.sample is not None:
            return draws_cross_a_break(lagrangian, leaves, (atoms, None), unit, size_of_h)
        of_cases = None if held.cases is None or over is None else nudged(over, native(held.cases))
        places = nudged(scales.domain, atoms), of_cases
        return rests_on_a_moving_break(lagrangian, leaves, places, unit, state.rounding.value_noise)


class _Conditions(NamedTuple):
    """The Lagrangian near a solution, and the equations that hold at its stationary point."""

    functional: Functional
    domain: Domain
    constraints: Constraints
    has_free_mass: XpScalar | None = None

    def _excess(self, z: _Point, solution: _Point) -> Float[Array, " m"]:
        """Each constraint less the bound that binds, and zero where none does."""
        rows, sign = self.constraints, solution.multipliers
        values = [F.gradient(z.atoms, z.weights)[0].value[None] for F in rows.functionals]
        moments = jnp.zeros(0) if rows.g is None else z.weights @ jax.vmap(rows.g)(z.atoms)
        binds = (sign != 0) | (rows.lower == rows.upper)
        bounds = jnp.where(binds, jnp.where(sign > 0, rows.upper, rows.lower), 0)
        return jnp.where(binds, jnp.concatenate([rows.total * moments, *values]) - bounds, 0)

    def lagrangian(self, z: _Point, solution: _Point) -> Scalar:
        value = at_params(self.functional, z.params).gradient(z.atoms, z.weights)[0].value
        return value + z.multipliers @ self._excess(z, solution)

    def slopes(self, z: _Point) -> tuple[Weights, Atoms]:
        """The Lagrangian's h and its gradient at the atoms."""
        rows, J = self.constraints, at_params(self.functional, z.params)
        lagrangian = rows.lagrangian(J, 1.0, z.multipliers) if rows else J
        _, h, slope = lagrangian.gradient(z.atoms, z.weights)[0]
        return h, slope

    def residual(self, z: _Point, solution: _Point, rates: Float[Array, "n d"]) -> _Point:
        """Zero at a solution. The projection holds an atom on its face, and lets it slide along."""
        (h, slope), pivot = self.slopes(z), jnp.argmax(solution.weights)
        balance = (h - h[pivot]).at[pivot].set(z.weights.sum() - solution.weights.sum())
        return _Point(
            self.domain.displacement(self.domain.retract(z.atoms - rates * slope), z.atoms),
            balance if self.has_free_mass is None else jnp.where(self.has_free_mass, h, balance),
            self._excess(z, solution),
            None
            if z.params is None
            else self.functional.by_params(z.params, z.atoms, z.weights)[1],
        )


def _restated(
    inputs: Inputs, scales: Scales, held: _Held, slots: int, moves_domain: bool
) -> _Conditions:
    """The checked problem, with the inputs that carry derivatives put back."""
    domain, view = scales.domain, as_domain(inputs.domain).view
    if moves_domain:
        domain = framed_like(as_domain(inputs.domain).frozen(), domain)
    objective, args, functional, *_ = bind(
        inputs.objective, inputs.args, view, FIXED_SEED, scales.domain, scales.params
    )
    if (sample := held.sample) is not None:
        assert isinstance(functional, Sampled)
        fixed = sample._replace(start=0, stop=_DRAWS)
        functional = dataclasses.replace(functional, sample=fixed, blocks=_DRAWS // BLOCK)
    elif hasattr(objective, "smoothed"):
        functional = functional_of(objective.smoothed(held.tau), args, domain.dim)
    if held.cases is not None:
        functional = mixed(functional, held.cases, held.shares)
    constraints = read_constraints(inputs.constraints, scales.domain, view)[0] or Constraints.none()
    if constraints.is_smoothed:
        constraints = constraints.smoothed(held.tau, domain.dim)
    if (total := held.total) is not None:
        functional, constraints = (
            of_shares(functional, total.mass),
            constraints.of_shares(total.mass),
        )
    functionals = tuple(F.traced_at(slots) for F in constraints.functionals)
    constraints = dataclasses.replace(constraints, functionals=functionals)
    return _Conditions(functional.traced_at(slots), domain, constraints, total and total.is_free)


def _require_both_modes(conditions: _Conditions, solution: _Point) -> None:
    """Of any solver that the user's functions run, by trying the derivatives that will be taken."""
    functionals = conditions.functional, *conditions.constraints.functionals
    if not any(F.costs.runs_solver for F in functionals):
        return
    needed = jax.jacfwd(conditions.slopes), jax.grad(lambda z: conditions.lagrangian(z, solution))
    if not all(if_possible(functools.partial(lift, f, solution, orders=0)) for f in needed):
        _refuse(_NOT_THROUGH_A_SOLVER)


@Kernel
def _expansion(
    moving: _Conditions, solution: _Point, size_of_h: Scalar, *, is_sampled: bool
) -> tuple[_Point, Scalar, Bool[Array, ""]]:
    """The solution and its value, right to second order in the problem's inputs; and whether
    the solution's own motion is known, which a break that autodiff cannot see may prevent."""
    still, solution = jax.lax.stop_gradient((moving, solution))
    order, unit = still.constraints.given_order, still.domain.unit
    solution = solution._replace(multipliers=solution.multipliers[order.argsort()])
    _require_both_modes(still, solution)
    slope = finite_or_zero(still.slopes(solution)[1])
    rates = (
        _PUSH * unit**2 / jnp.maximum(jnp.abs(slope * unit).max(axis=1, keepdims=True), size_of_h)
    )

    # A coordinate that its slope would still move sits on a kink or a jump, and stays there.
    stray = jnp.abs(still.residual(solution, solution, rates).atoms / unit) > _STRAY
    slides = (solution.weights[:, None] > 0) & (~stray | is_sampled)
    origin, unravel = ravel_pytree(solution)
    free = jnp.append((slides & (unit > 0)).ravel(), solution.weights > 0)
    free = padded(free, len(origin), True)

    def residual(conditions: _Conditions, flat: Array) -> Array:
        z = unravel(jnp.where(free, flat, origin))
        return jnp.where(free, ravel_pytree(conditions.residual(z, solution, rates))[0], 0)

    pushed = solution.atoms - rates * slope
    faces = moving.domain.retract(pushed) - still.domain.retract(pushed)
    carried = solution._replace(atoms=solution.atoms + faces)
    z, near = solution, carried
    if len(origin) <= _MOST_UNKNOWNS:
        jacobian = finite_or_zero(jax.jacfwd(lambda flat: residual(still, flat))(origin))
        inverse, offset = _pseudo_inverse(jacobian), residual(still, origin)
        # Newton steps of length zero, which move only the derivatives: one order of them each.
        flat = jax.lax.fori_loop(
            0, 2, lambda _, z: z - inverse @ (residual(moving, z) - offset), origin
        )
        z = near = unravel(jnp.where(free, flat, origin))

    # The envelope theorem: to first order the value ignores the solution's own motion, but for that
    # of the faces. Subtracting it keeps a rough or non-unique solution from spoiling the gradient.
    motion = jax.tree.map(jnp.subtract, near, carried)
    tilt = finite_or_zero(ravel_pytree(jax.grad(still.lagrangian)(solution, solution))[0])
    value = moving.lagrangian(near, solution) - tilt @ ravel_pytree(motion)[0]
    is_hidden = _is_motion_hidden(still, solution, slope, stray, slides, size_of_h, is_sampled)
    return z._replace(multipliers=z.multipliers[order]), value, ~is_hidden


def _is_motion_hidden(
    conditions: _Conditions,
    solution: _Point,
    slope: Float[Array, "n d"],
    stray: Bool[Array, "n d"],
    slides: Bool[Array, "n d"],
    size_of_h: Scalar,
    is_sampled: bool,
) -> Bool[Array, ""]:
    """Whether the atoms' motion depends on a break that autodiff cannot see."""

    def probe(atoms: Atoms) -> tuple[Weights, Atoms]:
        there = solution._replace(atoms=atoms)
        h, slope = conditions.slopes(there)
        return h + conditions.lagrangian(there, solution), slope

    movable = conditions.domain.unit * conditions.domain.continuous
    if is_sampled:
        return hides_curvature(lambda x: probe(x)[1], solution.atoms, movable * slides, size_of_h)
    held = stray & (solution.weights[:, None] > 0)
    return rests_on_a_slant(probe, solution.atoms, slope, movable * held)


def _pseudo_inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Equilibrated first, since atoms, weights and multipliers are in unrelated units."""
    rows, columns = jnp.ones(len(matrix)), jnp.ones(len(matrix))
    for _ in range(_EQUILIBRATIONS):
        sizes = jnp.abs(matrix) * rows[:, None] * columns
        rows /= jnp.sqrt(jnp.where(sizes.max(axis=1) > 0, sizes.max(axis=1), 1))
        columns /= jnp.sqrt(jnp.where(sizes.max(axis=0) > 0, sizes.max(axis=0), 1))
    inverse = jnp.linalg.pinv(matrix * rows[:, None] * columns, rtol=eps() ** _SINGULAR)
    return columns[:, None] * inverse * rows
