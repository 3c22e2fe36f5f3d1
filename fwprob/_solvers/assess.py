"""The gap of a measure, the tolerance that suits it, and whether to believe them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._compile import compiled
from .._derivatives import Derivatives
from .._numerics import eps_of, squared_distances
from .._oracles import Leads, Minima, Oracle, search
from .._problem import Problem
from .._start import positive_size
from .._status import Status
from .state import State


def relative_tolerance(like: Array) -> float:
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


class _Audit(NamedTuple):
    atom_h: Float[Array, " n"]
    h_size: Scalar
    h_noise: Scalar
    value_noise: Scalar
    inconsistency: Scalar
    """How far h is from averaging to zero on the atoms, or from ignoring the probes' weight."""


def _audit(problem: Problem, derivatives: Derivatives, state: State) -> _Audit:
    """Evaluate h as it is, with heavier probes, and with the measure off by a rounding error."""
    n, eps = len(state.weights), eps_of(state.weights)
    signs = 1 - 2 * (jnp.arange(n) % 2)
    points = jnp.concatenate([state.atoms, problem.reference])
    jittered = problem.domain.retract(state.atoms * (1 + eps * signs[:, None]))

    def variant(index: Array) -> tuple[Scalar, Array]:
        atoms = jnp.where(index == 1, jittered, state.atoms)
        weights = state.weights * (1 + 2 * eps * signs * (index == 1))
        value, h = derivatives.influence(atoms, weights, jnp.where(index == 2, 100.0, 1.0))
        return value, h(points)

    values, h = jax.lax.map(variant, jnp.arange(3 if derivatives.uses_probes else 2))
    size = positive_size(h[0, n:])
    usual = jnp.maximum(size, problem.typical)
    # Error matters only where it could change the sign of h. A vast one is a jump, not rounding.
    errors = jnp.abs(h[1] - h[0])
    relevant = ((jnp.abs(h[0]) <= 1e3 * errors) | (jnp.arange(len(points)) < n)) & (
        errors <= 1e-2 * usual
    )
    h_noise = jnp.max(jnp.where(relevant, errors, 0)) + 2 * eps * size
    value_error = jnp.abs(values[1] - values[0])
    value_noise = 4 * jnp.where(value_error <= 1e-2 * usual, value_error, 0)
    value_noise += 8 * eps * (jnp.abs(values[0]) + size) + h_noise
    drift = (
        jnp.abs(h[-1] - h[0]) - 1e-3 * jnp.abs(h[0]) if derivatives.uses_probes else jnp.zeros(1)
    )
    imbalance = jnp.abs(jnp.sum(jnp.where(state.weights > 0, h[0, :n] * state.weights, 0)))
    inconsistency = jnp.maximum(imbalance, jnp.where(jnp.isnan(drift), 0, drift).max())
    return _Audit(h[0, :n], size, h_noise, value_noise, inconsistency)


def _distinct(minima: Minima, state: State, unit: Float[Array, " d"]) -> tuple[Array, Array]:
    """Sorted by h. A repeat is much nearer to a lower minimum than to any atom, and goes last."""
    scaled, atoms = ((x - state.atoms[0]) / unit for x in (minima.points, state.atoms))
    reach = 1e-3 * squared_distances(scaled, atoms).min(axis=1, keepdims=True) + eps_of(scaled)
    values, index = minima.values, jnp.arange(len(scaled))
    lower = (values < values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    repeat = jnp.any(lower & (squared_distances(scaled, scaled) <= reach), axis=1)
    values = jnp.where(repeat, jnp.inf, values)
    order = jnp.argsort(values)
    return minima.points[order], values[order]


@compiled
def assess(problem: Problem, oracle: Oracle, state: State, final: np.bool_) -> State:
    """Search h at the state's measure. A `final` gap is confirmed however large it is."""
    derivatives = problem.derivatives(state.smoothing)
    smooth_value, h = derivatives.influence(state.atoms, state.weights)
    value = smooth_value
    if problem.is_smoothed:
        value = problem.derivatives().value(state.atoms, state.weights)
    # smoothed(τ) is below J, so its lower bound holds for J too, and is this much looser.
    bias = jnp.maximum(value - smooth_value, 0) if problem.is_smoothed else jnp.zeros(())

    audit = _audit(problem, derivatives, state)
    default = jnp.maximum(relative_tolerance(state.weights) * audit.h_size, 8 * audit.h_noise)
    tol = jnp.where(jnp.isnan(problem.tol), default, problem.tol)
    reachable = jnp.maximum(tol, 2 * audit.h_noise)

    key, search_key = jax.random.split(state.key)
    minima = search(
        oracle,
        h,
        problem.domain,
        Leads(state.atoms, state.live.sum(), state.minima, problem.hints),
        search_key,
        turn=state.steps,
        precision=jnp.maximum(1e-3 * jnp.minimum(tol, default), audit.h_noise),
        confirm_within=jnp.where(final, jnp.inf, reachable - bias),
    )
    points, values = _distinct(minima, state, problem.domain.unit)
    depth = jnp.maximum(-jnp.minimum(values[0], audit.atom_h.min()), 0)
    gap = depth + bias

    within = gap <= reachable
    # J itself may be infinite until τ is small, as it is beside a singular design.
    finite = jnp.isfinite(smooth_value) & (values[0] < jnp.inf)
    broken = ~finite | jnp.isnan(gap) | (within & minima.saw_nan)
    unsound = within & ~(audit.inconsistency <= jnp.maximum(tol, default) + 100 * audit.h_noise)
    converged = (gap <= tol) & (tol >= audit.h_noise)
    status = jnp.select(
        [broken, unsound, converged, within],
        [Status.NOT_FINITE, Status.UNSOUND_DERIVATIVE, Status.CONVERGED, Status.PRECISION_LIMIT],
        Status.RUNNING,
    )
    return state._replace(
        key=key,
        bias=bias,
        depth=depth,
        value=value,
        gap=jnp.where(broken, jnp.inf, gap),
        tol=tol,
        status=status.astype(jnp.int32),
        minima=points,
        minima_h=values,
        atom_h=audit.atom_h,
        h_size=audit.h_size,
        h_noise=audit.h_noise,
        value_noise=audit.value_noise,
    )
