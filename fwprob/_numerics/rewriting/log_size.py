"""The logarithm of a program's result, taken before its exponentials can underflow."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..jax_internals import Equation, Program, Variable
from .axes import Axes
from .graph import Graph
from .linearity import is_move
from .resizing import Evaluation


def log_size(program: Program, operands: Sequence[ArrayLike], point: int) -> Array | None:
    """About log |result|, as a guide to its peak. None unless an exponential in the operand
    numbered `point` enters it. Signs are ignored, and so is a floor that is added to one."""
    graph = Graph.of(program)
    values = Evaluation(Axes(graph), {}, dict(zip(graph.inputs, operands, strict=True)))
    moving = graph.downstream([graph.inputs[point]])
    sources = (e.outputs[0] for e in graph.equations if e.name == "exp" and e.outputs[0] in moving)
    fading = graph.downstream(sources)

    @functools.cache
    def log_of(variable: Variable) -> Array:
        is_followed = variable in fading and jnp.issubdtype(variable.dtype, jnp.floating)
        found = through(graph.producers[variable]) if is_followed else None
        if found is None:
            return jnp.log(abs(values[variable]))
        return jnp.broadcast_to(found, variable.shape).astype(variable.dtype)

    def through(equation: Equation) -> Array | None:
        name, params, (first, *others) = equation.name, equation.params, equation.inputs
        if name == "exp":
            return values[first]
        if name in ("abs", "neg"):
            return log_of(first)
        if name in ("mul", "div"):
            return log_of(first) + (1 if name == "mul" else -1) * log_of(others[0])
        if name == "add":
            terms = (log_of(variable) for variable in equation.inputs if variable in fading)
            return functools.reduce(jnp.logaddexp, terms)
        if name in ("reduce_sum", "reduce_prod"):
            total = jax.nn.logsumexp if name == "reduce_sum" else jnp.sum
            return total(log_of(first), axis=params["axes"])
        if name == "select_n":
            return equation.apply(values[first], *map(log_of, others))[0]
        if name == "dot_general":
            if math.prod(first.shape[k] for k in params["dimension_numbers"][0][0]) > 1:
                return None
            left, right = map(log_of, equation.inputs)
            parts = (left, jnp.ones_like(right)), (jnp.ones_like(left), right)
            return jnp.add(*(equation.apply(*pair)[0] for pair in parts))
        if is_move(equation) and len(equation.outputs) == 1:
            return equation.apply(log_of(first), *(values[v] for v in others))[0]
        return None

    return log_of(graph.outputs[0]) if graph.outputs[0] in fading else None
