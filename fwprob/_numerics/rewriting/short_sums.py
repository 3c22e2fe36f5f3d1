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

from ..jax_internals import Equation, trace, trace_needed
from ..programs import all_equations
from .axes import Axes
from .graph import Graph, Replacement, inlined
from .resizing import Evaluation

_MOST_TERMS = 4
"""A sum of more is left as it is, since each term adds to every derivative's program."""


def with_short_sums_written_out(function: Callable[..., Array], *args: PyTree) -> Array:
    """`function(*args)`, which is one array."""
    traced, constants = trace(function, *args)
    program = traced.program(constants) if traced.is_transparent else None
    if program is None or not any(map(_is_short_sum, all_equations(program))):
        return traced.evaluate(constants, args)
    graph = Graph.of(program, _written_out)
    given = dict(zip(graph.inputs, jax.tree.leaves(args), strict=True))
    return Evaluation(Axes(graph), {}, given)[graph.outputs[0]]


def _written_out(equation: Equation) -> Replacement | None:
    if not _is_short_sum(equation):
        return inlined(equation) if equation.name == "jit" else None
    total = trace_needed(lambda *operands: _summed(equation, operands), equation.inputs)
    return total, equation.inputs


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


def _summed(equation: Equation, operands: tuple[Array, ...]) -> Array:
    factors = [
        jax.lax.collapse(jnp.moveaxis(x, axes, tuple(range(len(axes)))), 0, len(axes))
        for x, axes in zip(operands, _summed_axes(equation), strict=True)
    ]
    terms = (functools.reduce(jnp.multiply.outer, parts) for parts in zip(*factors, strict=True))
    return functools.reduce(operator.add, terms)
