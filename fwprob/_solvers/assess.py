"""The gap of a measure, the tolerance that suits it, and whether to believe them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._compile import compiled_for_size
from .._derivatives import Influence
from .._numerics import eps_of, squared_distances
from .._oracles import Leads, Minima, Oracle, search
from .._problem import Problem
from .._status import Status
from .audit import audit_influence
from .sampling import expected_margin, sampling_noise, trusts_sample
from .state import State, is_heavy


def relative_tolerance(like: Array) -> float:
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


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


def _leads(problem: Problem, state: State, h: Influence, on_jumps: Array) -> Leads:
    """With many rows there are too many hints to try, so they are ranked afresh."""
    hints, large = problem.hints, problem.subsampling
    if large is not None and large.hints is not None:
        hints = h.sharpest(large.hints, min(16 * len(state.minima), 4096))
    jagged = on_jumps & (hints is not None and not problem.is_sampled)
    count = jnp.max(jnp.where(state.weights > 0, jnp.arange(len(state.weights)), 0)) + 1
    return Leads(state.atoms, count, state.minima, hints, large is not None, jagged)


def _constrained(problem: Problem, state: State) -> tuple[State, Scalar]:
    """The state with its violation and multipliers, and the slackness term of the gap."""
    constraints, (*_, multipliers, penalty) = problem.constraints, state.surrogate
    if constraints is None:
        return state, jnp.zeros(())
    violations = constraints.violations(state.atoms, state.weights)
    multipliers, residual = constraints.estimates(state.atoms, state.weights, multipliers, penalty)
    state = state._replace(
        violation=jnp.max(violations * constraints.scale),
        feasible=jnp.all(violations <= constraints.tolerance),
        multipliers=multipliers / constraints.scale,
    )
    return state, -jnp.sum(multipliers * residual)


@compiled_for_size(lambda problem, _, state, *__: is_heavy(problem, state))
def assess(problem: Problem, oracle: Oracle, state: State, final: np.bool_) -> State:
    """Search h at the state's measure. A `final` gap is confirmed however large it is."""
    measure, derivatives = (state.atoms, state.weights), problem.derivatives(state.surrogate)
    smooth_value, h = derivatives.influence(*measure)
    if problem.constraints is not None:
        smooth_value = problem.smooth(state.surrogate).value(*measure)
    value = problem.exact(state.surrogate).value(*measure) if problem.is_smoothed else smooth_value
    # smoothed(τ) is below J, so its lower bound holds for J too, and is this much looser.
    bias = jnp.maximum(value - smooth_value, 0) if problem.is_smoothed else jnp.zeros(())
    state, slackness = _constrained(problem, state)

    audit = audit_influence(problem, state, h, final)
    default = relative_tolerance(state.weights) * audit.h_size
    if problem.is_sampled:
        default = 1e-2 * jnp.maximum(audit.h_size, 3 * state.noise.h_deviation)
    default = jnp.maximum(default, 8 * audit.h_noise)
    tol = jnp.where(jnp.isnan(problem.tol), default, problem.tol)
    reachable = jnp.maximum(tol, 2 * audit.h_noise)
    confirm_within = reachable - bias - slackness - expected_margin(state) / 2

    key, search_key = jax.random.split(state.key)
    minima = search(
        oracle,
        h,
        problem.domain,
        _leads(problem, state, h, audit.on_jumps),
        search_key,
        turn=state.steps * (problem.subsampling is None),
        precision=jnp.maximum(
            1e-3 * jnp.maximum(jnp.minimum(tol, default), expected_margin(state)), audit.h_noise
        ),
        confirm_within=jnp.where(
            final, jnp.inf, jnp.where(state.feasible, confirm_within, -jnp.inf)
        ),
    )
    points, values = _distinct(minima, state, problem.domain.unit)
    depth = jnp.maximum(-jnp.minimum(values[0], audit.atom_h.min()), 0)
    gap = jnp.maximum(depth + bias + slackness, 0)
    state = state._replace(
        key=key,
        value=value,
        bias=bias,
        depth=depth,
        tol=tol,
        minima=points,
        minima_h=values,
        atom_h=audit.atom_h,
        h_size=audit.h_size,
        h_noise=audit.h_noise,
        value_noise=audit.value_noise,
    )

    # A negative slackness is value bought by breaking the constraints, if only within tolerance.
    bound = depth + bias + jnp.abs(slackness)
    within, bad_draw, spent = state.feasible & (bound <= reachable) & audit.is_fresh, False, False
    if (sample := state.surrogate.sample) is not None:
        noise, bad_draw = sampling_noise(problem, state)
        state, bound = state._replace(noise=noise), bound + noise.margin
        within &= (bound <= reachable) & (depth <= confirm_within) & trusts_sample(state)
        spent = sample.stop >= problem.max_samples
    # J itself may be infinite until τ is small, as it is beside a singular design.
    finite = jnp.isfinite(smooth_value) & (values[0] < jnp.inf)
    broken = ~finite | jnp.isnan(gap) | (within & minima.saw_nan)
    sound = audit.inconsistency <= jnp.maximum(tol, default) + 100 * audit.h_noise
    outcomes = {
        Status.NAN_DRAW: bad_draw,
        Status.NOT_FINITE: broken,
        Status.UNSOUND_DERIVATIVE: within & ~sound,
        Status.CONVERGED: within & (bound <= tol) & (tol >= audit.h_noise),
        Status.PRECISION_LIMIT: within,
        Status.MAX_SAMPLES: spent,
    }
    status = jnp.select(list(outcomes.values()), list(outcomes), Status.RUNNING)
    return state._replace(
        gap=jnp.where(broken | bad_draw, jnp.inf, gap), status=status.astype(jnp.int32)
    )
