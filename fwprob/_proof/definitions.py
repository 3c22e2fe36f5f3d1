"""Operations that have no rule of their own, each defined by operations that do."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.jax_internals import Equation, Program, trace_needed


def _polynomial(x: Array, *coefficients: Array) -> Array:
    """Horner's rule. The constant term comes first."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], jnp.zeros_like(x))


def _sinc(x: Array) -> Array:
    # Below this angle the series' next term is lost in rounding.
    angle = np.pi * x
    return jnp.where(jnp.abs(angle) < 1e-4, 1 - angle**2 / 6, jnp.sin(angle) / angle)


_PRIMITIVES: dict[str, Callable[..., Array]] = {
    "exp2": lambda x: jnp.exp(math.log(2) * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: jnp.log(x) / math.log(2),
    "one_minus_square": lambda x: 1 - x**2,
    "polynomial": _polynomial,
}

# To gain its last digits, JAX computes these from a number's bits or its nearest integer. Their
# steps jump, and so cannot be enclosed tightly, although the functions are smooth.
_LIBRARY_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "_ndtr": lambda x: jax.lax.erfc(-x / math.sqrt(2)) / 2,
    "exp_neg_half_sq": lambda x: jnp.exp(-(x**2) / 2),
    "exp_neg_sq": lambda x: jnp.exp(-(x**2)),
    "sinc": _sinc,
}


def definition(equation: Equation, run: Callable[..., list[Any]]) -> Program | None:
    """Our program for what the equation computes. `run(program, operands)` evaluates a program."""
    if equation.name in _PRIMITIVES:
        return trace_needed(_PRIMITIVES[equation.name], equation.inputs)
    function = _LIBRARY_FUNCTIONS.get(equation.library_function or "")
    if function is None or (len(equation.inputs), len(equation.outputs)) != (1, 1):
        return None
    # A call keeps its name when `vmap` permutes its axes, or `grad` makes it yield a derivative.
    # So the name only suggests a definition, and values decide.
    (given,) = equation.inputs
    x = np.random.default_rng(0).uniform(-2, 2, given.shape).astype(given.dtype)
    (found,), expected = run(equation.callee, [x]), np.asarray(function(x))  # pyright: ignore
    for axes in itertools.permutations(range(x.ndim)):
        moved = expected.transpose(axes)
        if moved.shape == found.shape and np.allclose(moved, found, rtol=0, atol=1e-14):
            return trace_needed(lambda x, axes=axes: function(x).transpose(axes), [given])
    return None
