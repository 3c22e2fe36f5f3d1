"""How large a sample to draw next."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._functionals.draws import sample_size
from .._inputs import require
from .._numerics.precision import tiny
from .._numerics.switch import XpScalar, native, xp
from .._problem import Problem
from .._state.settings import SampleRule

_FIRST_SIZE = 1024
"""Draws. They fill one block, which costs no more than fewer would."""
_FIRST_SHARE = 1 / 6
"""The first sample's greatest share of the budget, which leaves room for two larger ones."""
_CHECKED_STEPS = 1000
"""Of a schedule: as many as a default run takes."""
_PLAIN_GROWTH = 1.25
"""Slow, since the plain recursion takes many steps and pays for each one's sample."""
_SAFETY = 1.3
"""A sample grows until it should reach tol with this factor to spare."""
_CLEAR_MARGINS = 3
"""Or until the gap would stand at this many times its margin, and so show where to go."""
_MOST_GROWTH = 4
"""In one step. The noise that calls for more was measured at a poorer measure."""
_OVER_ALL_BEFORE = 1.2
"""Any sample may be the last, on which the confidence interval rests. So it has this many times all
the draws before it."""
_BEFORE_THE_LAST = 0.45
"""For the same reason, those together take at most this share of the budget."""
_WORTH_A_STEP = 1 / 8
"""Of the draws so far. Fewer would hardly change the fit, so they go to the last sample."""

Schedule = Callable[[Array], ArrayLike]


def tabulate(name: str, schedule: Schedule) -> np.ndarray:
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


def scheduled(problem: Problem, rule: Schedule | float, k: XpScalar) -> XpScalar:
    """The value at step k of a user's schedule, or of a constant."""
    if not callable(rule):
        return np.float64(rule)
    return native(problem.compiled(rule, lambda k: jnp.asarray(rule(k), float))(xp.int32(k)))


def read_sample_rule(samples: SampleRule) -> SampleRule:
    if not callable(samples):
        return None if samples is None else sample_size("samples", samples)
    sizes = tabulate("samples", samples)
    require(
        "samples(k)", sizes, sizes > 0, "be at least 1, once rounded up", "Correct the schedule."
    )
    return samples


def within_budget(size: XpScalar, used: XpScalar, budget: XpScalar) -> XpScalar:
    """The last sample takes all that is left, rather than leave a smaller one to end on."""
    size, left = xp.maximum(xp.ceil(size), 1), budget - used
    return xp.where(2 * size > left, xp.maximum(left, 1), size.astype(np.int32))


def first_size(rule: SampleRule, problem: Problem) -> XpScalar:
    usual = xp.minimum(_FIRST_SIZE, _FIRST_SHARE * problem.max_samples)
    size = usual if rule is None else scheduled(problem, rule, 0)
    return within_budget(size, 0, problem.max_samples)


def next_plain_size(size: XpScalar, gap: XpScalar, margin: XpScalar) -> XpScalar:
    """A plain step is worth its draws for as long as they show a direction of descent."""
    return size * xp.where(2 * gap < margin, _PLAIN_GROWTH, 1)


def next_pooled_size(
    size: XpScalar, gap: XpScalar, margin: XpScalar, tol: XpScalar, used: XpScalar, budget: XpScalar
) -> XpScalar:
    """Noise in the gap and in its bound both fall as 1/√m."""
    enough = _SAFETY * ((gap + margin) / xp.maximum(tol, tiny())) ** 2
    growth = xp.minimum((_CLEAR_MARGINS * margin / gap) ** 2, enough)
    size = xp.maximum(size * xp.maximum(xp.fmin(growth, _MOST_GROWTH), 1), _OVER_ALL_BEFORE * used)
    spare = _BEFORE_THE_LAST * budget - used
    rest = xp.where(spare > _WORTH_A_STEP * used, spare, budget)
    size = xp.where(_SAFETY * size < spare, size, rest)
    return xp.clip(xp.minimum(size, budget).astype(np.int32), 1, xp.maximum(budget - used, 1))
