"""Putting 1 for the sum of the weights, by which users often divide to be safe."""

import math

import jax.numpy as jnp

from ..._numerics.jax_internals import Equation, Variable, trace_needed
from ..._numerics.rewriting import Replacement
from .reading import Reading

_RESHAPINGS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "copy"}


def with_unit_mass(reading: Reading) -> Reading:
    """The same function, but only on probability measures."""

    def is_weights(variable: Variable) -> bool:
        is_whole = math.prod(variable.shape) == reading.weights.shape[0]
        while (move := reading.graph.producers.get(variable)) and move.name in _RESHAPINGS:
            variable = move.inputs[0]
        return is_whole and variable is reading.weights

    def rule(equation: Equation) -> Replacement | None:
        total = equation.outputs[0]
        is_total = equation.name == "reduce_sum" and math.prod(total.shape) == 1
        if not (is_total and is_weights(equation.inputs[0])):
            return None
        return trace_needed(lambda: [jnp.ones(total.shape, total.dtype)], []), []

    return reading.rewritten(rule)
