"""Writing out the sums over a point's few coordinates, which XLA does not fuse on a GPU.

A sum inside another makes it store the whole table of terms, and read that back.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..jax_internals import Equation, Program, trace
from ..programs import all_equations

_MOST_TERMS = 4
"""A sum of more is left as it is, since each term adds to every derivative's program."""


def with_short_sums_written_out(function: Callable[..., Array], *args: PyTree) -> Array:
    """`function(*args)`, which is one array."""
    traced, constants = trace(function, *args)
    program = traced.program(constants) if traced.is_transparent else None
    if program is None or not any(map(_is_short_sum, all_equations(program))):
        return function(*args)
    return jnp.asarray(_run(program, jax.tree.leaves(args))[0])


def _run(program: Program, inputs: list[Array]) -> list[Array]:
    values = program.constants | dict(zip(program.inputs, inputs, strict=True))
    for equation in program.equations:
        operands = [values.get(v, v.literal) for v in equation.inputs]
        if _is_short_sum(equation):
            results = [functools.reduce(operator.add, _terms(equation, operands))]
        elif equation.name == "jit":  # Any other call may carry a derivative of its own.
            results = _run(equation.programs[0], operands)
        else:
            results = equation.apply(*operands)
        values.update(zip(equation.outputs, results, strict=True))
    return [values.get(v, v.literal) for v in program.outputs]


def _summed_axes(equation: Equation) -> tuple[tuple[int, ...], ...]:
    """Of each operand. There are none unless it is a sum, or a product with no batch."""
    if equation.name == "reduce_sum":
        return (tuple(equation.params["axes"]),)
    if equation.name == "dot_general":
        summed, (batch, _) = equation.params["dimension_numbers"]
        return () if batch else tuple(map(tuple, summed))
    return ()


def _is_short_sum(equation: Equation) -> bool:
    axes, dtypes = _summed_axes(equation), {v.dtype for v in equation.inputs + equation.outputs}
    if not axes or len(dtypes) > 1 or not jnp.issubdtype(dtypes.pop(), jnp.floating):
        return False
    return 1 < math.prod(equation.inputs[0].shape[axis] for axis in axes[0]) <= _MOST_TERMS


def _terms(equation: Equation, operands: list[Array]) -> list[Array]:
    factors = [
        jax.lax.collapse(jnp.moveaxis(x, axes, tuple(range(len(axes)))), 0, len(axes))
        for x, axes in zip(operands, _summed_axes(equation), strict=True)
    ]
    return [functools.reduce(jnp.multiply.outer, parts) for parts in zip(*factors, strict=True)]
