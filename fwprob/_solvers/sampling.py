"""How large a sample to draw next, and how far to trust what one says about the gap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Int, Scalar

from .._compile import compiled
from .._derivatives import SampledDerivatives
from .._draws import sample_size
from .._inputs import require
from .._numerics import tiny_of
from .._problem import Problem
from .state import SamplingNoise, State

SampleRule = Callable[[Array], Any] | int | None

_FALSE_STOP = 0.05
"""The probability, over all the looks of a run, of stopping while the gap is above tol."""
_FIRST_SIZE = 1024
_LEAST_TRUSTED = 200


def tabulate(name: str, schedule: Callable[[Array], Any]) -> np.ndarray:
    """A schedule's first values, for checking."""
    try:
        with jax.ensure_compile_time_eval():
            return np.asarray(jax.vmap(schedule)(jnp.arange(1000, dtype=jnp.int32)), float)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name}(k) receives k as a JAX integer. Use jax.numpy, without int() or `if`."
        ) from error


def read_sample_rule(samples: Any) -> SampleRule:
    if not callable(samples):
        return None if samples is None else sample_size("samples", samples)
    sizes = tabulate("samples", samples)
    require(
        "samples(k)", sizes, sizes > 0, "be at least 1, once rounded up", "Correct the schedule."
    )
    return samples


def _quantile(steps: Array) -> Scalar:
    """The shares 1/((k + 1)(k + 2)) of the risk sum to one."""
    return -ndtri(_FALSE_STOP / ((steps + 1.0) * (steps + 2.0)))


def expected_margin(state: State) -> Scalar:
    if (sample := state.surrogate.sample) is None:
        return jnp.zeros(())
    return _quantile(state.steps) * state.noise.h_deviation / jnp.sqrt(1.0 * sample.size)


def trusts_sample(state: State) -> Bool[Array, ""]:
    """A normal bound needs many draws. Draws that all say nothing may have missed a rare event."""
    assert state.surrogate.sample is not None
    informative = (state.h_size > 0) | (state.noise.gap_stderr > 0) | (state.h_noise > 0)
    return (state.surrogate.sample.size >= _LEAST_TRUSTED) & informative


def sampling_noise(problem: Problem, state: State) -> tuple[SamplingNoise, Bool[Array, ""]]:
    """The noise in an assessed state, and whether some draw was NaN.

    The true gap is −h at one fixed point, so a bound that holds at each point separately covers it.
    That point may be any of the minima or the atoms.
    """
    derivatives = problem.smooth(state.surrogate)
    assert isinstance(derivatives, SampledDerivatives)
    points = jnp.concatenate([state.minima, state.atoms, problem.reference])
    value, own_h = derivatives.influence(state.atoms, state.weights)
    scatter = derivatives.scatter(
        state.atoms, state.weights, points, jnp.append(value, own_h(points))
    )
    size, z = 1.0 * derivatives.sample.size, _quantile(state.steps)
    h = jnp.concatenate([state.minima_h, state.atom_h])
    stderr, reach = (
        scatter.deviation[1 : len(h) + 1] / jnp.sqrt(size),
        scatter.reach[1 : len(h) + 1],
    )
    # The second term, as in Bernstein's inequality, allows for a skewed h.
    bounds = jnp.where(jnp.isfinite(h), z * stderr + z**2 * reach / (3 * size) - h, 0)
    usual = jnp.sort(scatter.deviation[len(h) + 1 :])[len(problem.reference) // 2]
    noise = SamplingNoise(
        value_stderr=scatter.deviation[0] / jnp.sqrt(size),
        gap_stderr=stderr[jnp.argmin(h)],
        margin=jnp.maximum(bounds.max() - state.depth, 0),
        h_deviation=jnp.where(jnp.isfinite(usual), usual, 0),
    )
    return noise, scatter.saw_nan


def _within_budget(size: Any, used: Any, budget: Array) -> Int[Array, ""]:
    """The last sample takes all that is left, rather than leave a smaller one to end on."""
    size, left = jnp.maximum(jnp.ceil(size), 1), budget - used
    return jnp.where(2 * size > left, jnp.maximum(left, 1), size.astype(jnp.int32))


def _scheduled(rule: Callable[[Array], Any] | int, k: Array) -> Scalar:
    return jnp.asarray(rule(k) if callable(rule) else rule, float)


@compiled
def first_size(rule: SampleRule, budget: Array) -> Int[Array, ""]:
    size = jnp.minimum(_FIRST_SIZE, budget / 6) if rule is None else _scheduled(rule, jnp.int32(0))
    return _within_budget(size, 0, budget)


def next_size(rule: SampleRule, pools: bool, problem: Problem, state: State) -> Int[Array, ""]:
    """The size of the sample that will assess the step just taken."""
    sample, budget = state.surrogate.sample, problem.max_samples
    assert sample is not None
    if rule is not None:
        return _within_budget(_scheduled(rule, state.steps), sample.stop, budget)
    gap, margin, size = state.depth, state.noise.margin, 1.0 * sample.size
    if not pools:
        # A plain step is worth its draws for as long as they show a direction of descent.
        return _within_budget(size * jnp.where(2 * gap < margin, 1.25, 1), sample.stop, budget)
    # Noise in the gap and in its bound both fall as 1/√m.
    enough = 1.3 * ((gap + margin) / jnp.maximum(state.tol, tiny_of(gap))) ** 2
    growth = jnp.clip(jnp.minimum((3 * margin / gap) ** 2, enough), 1, 4)
    size = jnp.maximum(size * jnp.where(jnp.isnan(growth), 4, growth), 1.2 * sample.stop)
    # Any look may be the last, on which the confidence interval rests, so it has most of the draws.
    spare = 0.45 * budget - sample.stop
    size = jnp.where(1.3 * size < spare, size, jnp.where(spare > sample.stop / 8, spare, budget))
    return jnp.clip(
        jnp.minimum(size, budget).astype(jnp.int32), 1, jnp.maximum(budget - sample.stop, 1)
    )
