"""Operations that have no rule of their own, each defined by operations that do."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.jax_internals import Equation, Program, trace_needed
from .enclosure import Enclosure, Smooth, Value, apply
from .functions import LOG_NDTR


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
"""Primitives that are short formulas in those that have rules."""


def _cholesky(matrix: Array) -> Array:
    size, columns = matrix.shape[-1], []
    for j in range(size):
        rest = matrix[..., j] - sum(column * column[..., j, None] for column in columns)
        columns.append(jnp.where(np.arange(size) >= j, rest * rest[..., j, None] ** -0.5, 0))
    factor = jnp.stack(columns, axis=-1)
    return factor + 0 * factor[..., -1:, -1:]  # JAX's is all NaN if any of it is.


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: object
) -> Array:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b, rows = b if left_side else b.mT, {}
    for i in range(a.shape[-1])[:: 1 if lower else -1]:
        rest = b[..., i, :] - sum(a[..., i, k, None] * row for k, row in rows.items())
        rows[i] = rest if params["unit_diagonal"] else rest / a[..., i, i, None]
    return jnp.stack([rows[i] for i in sorted(rows)], axis=-2 if left_side else -1)


_LINEAR_ALGEBRA: dict[str, Callable[..., Array]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}

_LIBRARY_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "_ndtr": lambda x: jax.lax.erfc(-x / math.sqrt(2)) / 2,
    "exp_neg_half_sq": lambda x: jnp.exp(-(x**2) / 2),
    "exp_neg_sq": lambda x: jnp.exp(-(x**2)),
    "sinc": _sinc,
}
"""JAX gains the last digits of these smooth functions from a number's bits or its nearest integer,
in steps that jump and so cannot be enclosed tightly."""


_LIBRARY_RULES = {"log_ndtr": LOG_NDTR}
"""JAX joins these from pieces, whose enclosures do not meet."""


def definition(
    equation: Equation, run: Callable[..., list[Value]]
) -> Callable[..., list[Value]] | None:
    """Our own way to enclose the equation's results. `run(program, operands)` runs a program."""

    def running(program: Program) -> Callable[..., list[Value]]:
        return lambda *operands: run(program, list(operands))

    if equation.name in _PRIMITIVES:
        return running(trace_needed(_PRIMITIVES[equation.name], equation.inputs))
    name = equation.library_function or ""
    rule = _LIBRARY_RULES.get(name)
    function = rule.value if rule else _LIBRARY_FUNCTIONS.get(name)
    if function is None or (len(equation.inputs), len(equation.outputs)) != (1, 1):
        return None
    # A call keeps its name when `vmap` permutes its axes, or `grad` makes it yield a derivative.
    # So the name only suggests a definition, and values decide.
    (given,) = equation.inputs
    x = np.random.default_rng(0).uniform(-2, 2, given.shape).astype(given.dtype)
    found, expected = np.asarray(run(equation.callee, [x])[0]), np.asarray(function(x))  # pyright: ignore
    for axes in itertools.permutations(range(x.ndim)):
        moved = expected.transpose(axes)
        if moved.shape == found.shape and np.allclose(moved, found, rtol=0, atol=1e-14):
            if rule:
                return functools.partial(_by_rule, rule, given.shape, axes)
            return running(trace_needed(lambda x, a=axes: function(x).transpose(a), [given]))
    return None


def last_resort(equation: Equation) -> Program | None:
    """A definition whose errors compound, so that it is worth using only on what truly varies."""
    if equation.name not in _LINEAR_ALGEBRA:
        return equation.decomposition
    function = functools.partial(_LINEAR_ALGEBRA[equation.name], **equation.params)
    return trace_needed(function, equation.inputs)


def _by_rule(
    rule: Smooth, shape: tuple[int, ...], axes: tuple[int, ...], a: Enclosure
) -> list[Value]:
    found = apply(rule, a)._replace(may_be_nan=a.may_be_nan)
    return [found.map(lambda field: np.broadcast_to(field, shape).transpose(axes))]
