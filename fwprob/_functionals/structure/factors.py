"""Recognising an integral of F Fᵀ, as in a design, which then needs only F at each point."""

import math

from ..._numerics.jax_internals import Variable
from ..._numerics.rewriting import Label, is_move
from .integrals import Integrals
from .reading import Reading


def factor_of(integrals: Integrals, rows: Label | None) -> Variable | None:
    """F, if the only integral is its product with itself."""
    reading, (integral, *others) = integrals.reading, integrals.variables
    product = reading.graph.producers[integral]
    if others or product.name != "dot_general":
        return None

    def lengths(variable: Variable) -> list[int]:
        pairs = zip(reading.axes.labels(variable), variable.shape, strict=True)
        return [n for label, n in pairs if n > 1 and label not in (reading.atom_axis, rows)]

    left, right = product.inputs
    has_same_rows = reading.axes.has(left, rows) == reading.axes.has(integral, rows)
    is_outer = len(lengths(left)) == 1 and lengths(integral) == 2 * lengths(left)
    is_square = _unweighted(reading, left) is _unweighted(reading, right)
    return left if has_same_rows and is_outer and is_square else None


def _unweighted(reading: Reading, variable: Variable) -> Variable:
    """The earliest array that has the same entries when the weights are all one."""
    while equation := reading.graph.producers.get(variable):
        name, rest = equation.name, [v for v in equation.inputs if not _is_weight(reading, v)]
        is_scaling = name == "dot_general" and not equation.params["dimension_numbers"][0][0]
        keeps = is_scaling or name in ("mul", "transpose", "broadcast_in_dim", "squeeze", "copy")
        if not keeps or len(rest) != 1 or math.prod(rest[0].shape) != math.prod(variable.shape):
            break
        variable = rest[0]
    return variable


def _is_weight(reading: Reading, variable: Variable) -> bool:
    """Or its root, in any shape."""
    while (equation := reading.graph.producers.get(variable)) and len(equation.inputs) == 1:
        if not (is_move(equation) or equation.name == "sqrt"):
            break
        variable = equation.inputs[0]
    return variable is reading.weights
