"""The size of h, its rounding error, and whether it is consistent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._derivatives import Influence
from .._numerics import eps_of
from .._problem import Problem
from .._start import positive_size
from .state import State

_MOST_ATOMS = 512
"""At how many atoms the rounding error is measured."""
_PAST_THE_JUMP = 64
"""In rounding errors: far enough to have crossed any jump of h on which an atom sits."""


class Audit(NamedTuple):
    atom_h: Float[Array, " n"]
    h_size: Scalar
    h_noise: Scalar
    value_noise: Scalar
    inconsistency: Scalar
    """How far h is from averaging to zero on the atoms, or from ignoring the probes' weight."""
    on_jumps: Bool[Array, ""]
    """Whether some atom sits on a jump of h."""
    is_fresh: Bool[Array, ""]
    """Only a fresh audit can end a solve."""


_Evaluations = tuple[Int[Array, ""], Float[Array, " variants"], Float[Array, "variants m"]]


def _rounding(errors: Array, further_on: Array, least: Scalar) -> Scalar:
    """The largest error, unless it is a jump: rounding recurs further on, and a jump does not."""
    recurring = jnp.fmin(errors, further_on).max()
    return jnp.where(errors.max() > 1e3 * (recurring + least), recurring, errors.max())


def audit_influence(problem: Problem, state: State, h: Influence, final: Any) -> Audit:
    """Late in a long run on many atoms little changes, and most steps keep the last findings."""
    if len(state.weights) <= _MOST_ATOMS // 2:
        return _audit(problem, state, h(state.atoms) if _is_abridged(problem) else None)
    atom_h, no = h(state.atoms), jnp.array(False)
    kept = Audit(atom_h, state.h_size, state.h_noise, state.value_noise, jnp.zeros(()), no, no)
    near = ~(state.depth > 2 * jnp.maximum(state.tol, 1e3 * state.h_noise))
    due = final | near | (state.steps < 64) | (state.steps % 16 == 0)
    return jax.lax.cond(due, lambda: _audit(problem, state, atom_h), lambda: kept)


def _is_abridged(problem: Problem) -> bool:
    return problem.is_sampled or problem.subsampling is not None


def _audit(problem: Problem, state: State, atom_h: Float[Array, " n"] | None) -> Audit:
    """Evaluate h as it is, with heavier probes, and with the measure off by a rounding error."""
    derivatives = problem.derivatives(state.surrogate).abridged()
    n, eps = min(len(state.weights), _MOST_ATOMS), eps_of(state.weights)
    signs = 1 - 2 * (jnp.arange(len(state.weights)) % 2)
    points = jnp.concatenate([state.atoms[:n], problem.reference])
    # Each variant's offset in rounding errors, and the factor on its probes' weight.
    probes = [(0.0, 100.0)] * derivatives.traits.uses_probes
    variants = [(0.0, 1.0), (1.0, 1.0), *probes, (_PAST_THE_JUMP, 1.0), (_PAST_THE_JUMP + 1, 1.0)]

    def evaluate(carry: _Evaluations) -> _Evaluations:
        index, values, h = carry
        offset, probe_factor = jnp.array(variants)[index]
        jittered = problem.domain.retract(state.atoms * (1 + offset * eps * signs[:, None]))
        atoms = jnp.where(offset > 0, jittered, state.atoms)
        weights = state.weights * (1 + 2 * eps * signs * (offset % 2))
        value, influence = derivatives.influence(atoms, weights, probe_factor)
        found = influence.with_slope(points)[0]  # As the search evaluates it.
        return index + 1, values.at[index].set(value), h.at[index].set(found)

    def wanted(carry: _Evaluations) -> Array:
        index, _, h = carry
        suspect = jnp.any(jnp.abs(h[1, :n] - h[0, :n]) > eps ** (2 / 3) * problem.typical)
        return index < len(variants) - 2 * ~suspect

    blank = jnp.full((len(variants), len(points)), jnp.nan)
    _, values, h = jax.lax.while_loop(wanted, evaluate, (jnp.zeros((), int), blank[:, 0], blank))
    size = positive_size(h[0, n:])
    usual = jnp.maximum(size, problem.typical)
    # Error matters only where it could change the sign of h. A vast one is not rounding.
    errors = jnp.abs(h[1] - h[0])
    relevant = ((jnp.abs(h[0]) <= 1e3 * errors) | (jnp.arange(len(points)) < n)) & (
        errors <= 1e-2 * usual
    )
    h_noise = _rounding(jnp.where(relevant, errors, 0), jnp.abs(h[-1] - h[-2]), eps * size)
    h_noise += 2 * eps * size
    atom_h = h[0, :n] if atom_h is None else atom_h
    balanced = h[0, :n] if n == len(state.weights) else atom_h
    imbalance = jnp.abs(jnp.sum(jnp.where(state.weights > 0, balanced * state.weights, 0)))
    h_noise += jnp.minimum(imbalance, 16 * eps * (jnp.abs(values[0]) + size))
    value_error = jnp.abs(values[1] - values[0])
    value_error = jnp.where(value_error <= 1e-2 * usual, value_error, 0)
    least = h_noise + eps * jnp.abs(values[0])
    value_noise = 4 * _rounding(value_error, jnp.abs(values[-1] - values[-2]), least)
    value_noise += 8 * eps * (jnp.abs(values[0]) + size) + h_noise
    drift = jnp.abs(h[2] - h[0]) - 1e-3 * jnp.abs(h[0]) if probes else jnp.zeros(1)
    inconsistency = jnp.maximum(imbalance, jnp.where(jnp.isnan(drift), 0, drift).max())
    on_jumps = ~jnp.all(errors[:n] <= 1e3 * h_noise + eps**0.5 * jnp.abs(h[0, :n]))
    return Audit(atom_h, size, h_noise, value_noise, inconsistency, on_jumps, jnp.array(True))
