"""Which primitives are linear, and in which of their operands."""

from collections.abc import Container

import jax.numpy as jnp

from ..jax_internals import Equation

MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "copy", "convert_element_type"}
MOVES |= {"slice", "dynamic_slice", "gather", "rev", "split", "tile", "unstack"}
"""Each entry of the result is an entry of the first operand."""
JOINS = {"concatenate", "stack", "pad"}
"""Each entry of the result is an entry of some operand."""
LINEAR = {"neg", "reduce_sum", "cumsum", "real", "imag", "conj", "fft"}
"""In their one operand, over the real numbers."""
SUMS = {"reduce_sum", "dot_general"}
"""An axis that these remove is summed over."""


def is_move(equation: Equation) -> bool:
    """A change of dtype is one only if it loses nothing."""
    if equation.name != "convert_element_type":
        return equation.name in MOVES
    old, new = equation.inputs[0].dtype, equation.outputs[0].dtype
    return jnp.issubdtype(new, jnp.inexact) and jnp.promote_types(old, new) == new


def is_affine(equation: Equation, varied: Container[object]) -> bool:
    """Jointly in those of its operands that are `varied`, with the others held."""
    name, flags = equation.name, [variable in varied for variable in equation.inputs]
    if not any(flags):
        return True
    if not jnp.issubdtype(equation.outputs[0].dtype, jnp.inexact):
        return False
    if is_move(equation) or name in LINEAR or name == "div":
        return not any(flags[1:])
    if name in ("mul", "dot_general"):
        return not all(flags)
    return name in (*JOINS, "add", "add_any", "sub") or (name == "select_n" and not flags[0])
