"""How large a sample to draw next, and how far to trust what one says about the gap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._functionals import Gradient
from .._functionals.draws import sample_size
from .._inputs import require
from .._measure import Measure
from .._numerics.precision import finite_or_zero, tiny
from .._numerics.switch import native, needed, normal_quantile, xp
from .._problem import Problem
from .scale import Scale
from .state import Doubt, SamplingNoise, State

SampleRule = Callable[[Array], Any] | int | None

_FALSE_STOP = 0.05
"""The probability, over all the steps of a run, of stopping while the gap is above tol."""
_FIRST_SIZE, _FIRST_SHARE = 1024, 1 / 6
"""Of the first sample: the second is its greatest share of the budget."""
_LEAST_TRUSTED = 200
"""Draws. With fewer, neither the normal bound nor its standard error can be relied on."""
_CHECKED_STEPS = 1000
"""Of a schedule: as many as a default run takes."""
_PLAIN_GROWTH = 1.25
"""Slow, since the plain recursion takes many steps and pays for each one's sample."""
_SAFETY, _CLEAR_MARGINS, _MOST_GROWTH = 1.3, 3, 4
"""A sample grows, by at most the third, until it should reach tol with the first to spare, or
until the gap would stand at the second times its margin."""
_OVER_ALL_BEFORE, _BEFORE_THE_LAST = 1.2, 0.45
"""Any sample may be the last, on which the confidence interval rests, so it has most of the draws:
the first times all those before it, which together take at most the second of the budget."""
_WORTH_A_STEP = 1 / 8
"""Of the draws so far. Fewer would hardly change the fit, so they go to the last sample."""


def tabulate(name: str, schedule: Callable[[Array], Any]) -> np.ndarray:
    """A schedule's first values, for checking."""
    try:
        with jax.ensure_compile_time_eval():
            return np.asarray(
                jax.vmap(schedule)(jnp.arange(_CHECKED_STEPS, dtype=jnp.int32)), float
            )
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name}(k) receives k as a JAX integer. Use jax.numpy, without int() or `if`."
        ) from error


def scheduled(problem: Problem, rule: Any, k: Any) -> Any:
    """The value at step k of a user's schedule, or of a constant."""
    if not callable(rule):
        return np.float64(rule)
    return native(problem._compiled(rule, lambda k: jnp.asarray(rule(k), float))(xp.int32(k)))


def read_sample_rule(samples: Any) -> SampleRule:
    if not callable(samples):
        return None if samples is None else sample_size("samples", samples)
    sizes = tabulate("samples", samples)
    require(
        "samples(k)", sizes, sizes > 0, "be at least 1, once rounded up", "Correct the schedule."
    )
    return samples


def risk_at(looks: Any) -> Any:
    """The shares 1/((k + 1)(k + 2)) of the risk sum to one."""
    return _FALSE_STOP / ((looks + 1.0) * (looks + 2.0))


def _quantile(steps: Any) -> Any:
    return -normal_quantile(risk_at(steps))


def expected_margin(state: State) -> Any:
    if (sample := state.surrogate.sample) is None:
        return 0.0
    return _quantile(state.steps) * state.noise.h_deviation / xp.sqrt(1.0 * sample.size)


def trusts_sample(state: State) -> Any:
    """A normal bound needs many draws. Draws that all say nothing may have missed a rare event."""
    if (sample := state.surrogate.sample) is None:
        return True
    informative = (
        (state.rounding.h_size > 0) | (state.noise.gap_stderr > 0) | (state.rounding.h_noise > 0)
    )
    return (sample.size >= _LEAST_TRUSTED) & informative


def sampling_noise(
    problem: Problem, state: State, mu: Measure, at_atoms: Gradient, near: Scale
) -> tuple[SamplingNoise, Any]:
    """The noise in a state's gap, and whether some draw was NaN.

    The true gap is −h at one fixed point, so a bound that holds at each point separately covers it.
    That point may be far from any minimum of this sample's h, if h is much noisier there.
    """
    rows, usual = needed(state.minima.values < np.inf), problem._reference
    known = xp.append(state.minima.values[rows], at_atoms.h)
    points = xp.concatenate(
        [state.minima.points[rows], mu.atoms, problem.domain._outward(usual), usual, near.points]
    )
    derivatives = problem._derivatives(state.surrogate)
    means, second, fourth, saw_nan = problem._smooth(state.surrogate).moments(
        mu.atoms, mu.weights, points
    )
    others = means[1 + len(known) :]
    if problem._constraints:
        others = derivatives.influence(mu.atoms, mu.weights)[1](points[len(known) :])
    h = xp.append(known, others)
    size, z = 1.0 * state.surrogate.sample.size, _quantile(state.steps)  # pyright: ignore
    deviation = xp.where(size > 1, xp.sqrt(second / (size - 1)), np.inf)
    # The size of the deviations that make up the variance: large if they are rare.
    stderr, reach = deviation / xp.sqrt(size), finite_or_zero(xp.sqrt(fourth / second))
    # The second term, as in Bernstein's inequality, allows for a skewed h.
    margins = (z * stderr + z**2 * reach / (3 * size))[1:]
    bounds = xp.where(xp.isfinite(h), margins - h, -np.inf)
    far, close = xp.sort(deviation[-2 * len(usual) :].reshape(2, -1))[:, len(usual) // 2]
    noise = SamplingNoise(
        value_stderr=stderr[0],
        gap_stderr=stderr[1 + known.argmin()],
        margin=xp.maximum(bounds.max() - state.surrogate_gap, 0),
        h_deviation=finite_or_zero(xp.clip(far, close / near.allowance, close * near.allowance)),
        doubt=Doubt(points[bounds.argmax()], h[bounds.argmax()], stderr[1 + bounds.argmax()]),
    )
    return noise, saw_nan


def within_budget(size: Any, used: Any, budget: Any) -> Any:
    """The last sample takes all that is left, rather than leave a smaller one to end on."""
    size, left = xp.maximum(xp.ceil(size), 1), budget - used
    return xp.where(2 * size > left, xp.maximum(left, 1), size.astype(np.int32))


def first_size(rule: SampleRule, problem: Problem) -> Any:
    usual = xp.minimum(_FIRST_SIZE, _FIRST_SHARE * problem._max_samples)
    return within_budget(
        usual if rule is None else scheduled(problem, rule, 0), 0, problem._max_samples
    )


def next_size(rule: SampleRule, pools: bool, problem: Problem, state: State) -> Any:
    """The size of the sample that will judge the step just taken."""
    sample, budget = state.surrogate.sample, problem._max_samples
    assert sample is not None
    if rule is not None:
        return within_budget(scheduled(problem, rule, state.steps), sample.stop, budget)
    gap, margin, size = state.surrogate_gap, state.noise.margin, 1.0 * sample.size
    if not pools:
        # A plain step is worth its draws for as long as they show a direction of descent.
        return within_budget(
            size * xp.where(2 * gap < margin, _PLAIN_GROWTH, 1), sample.stop, budget
        )
    # Noise in the gap and in its bound both fall as 1/√m.
    enough = _SAFETY * ((gap + margin) / xp.maximum(state.tol, tiny())) ** 2
    growth = xp.minimum((_CLEAR_MARGINS * margin / gap) ** 2, enough)
    size = xp.maximum(
        size * xp.maximum(xp.fmin(growth, _MOST_GROWTH), 1), _OVER_ALL_BEFORE * sample.stop
    )
    spare = _BEFORE_THE_LAST * budget - sample.stop
    rest = xp.where(spare > _WORTH_A_STEP * sample.stop, spare, budget)
    size = xp.where(_SAFETY * size < spare, size, rest)
    return xp.clip(
        xp.minimum(size, budget).astype(np.int32), 1, xp.maximum(budget - sample.stop, 1)
    )
