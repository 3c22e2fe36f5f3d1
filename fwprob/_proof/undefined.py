"""Where a result may be NaN. A later comparison can turn that into an ordinary number."""

import functools

import numpy as np

from .._numerics.jax_internals import Equation
from .enclosure import Enclosure, Mask, Value, exactly

_LEAST_ARGUMENT = {"log": 0, "log1p": -1, "sqrt": 0, "rsqrt": 0, "lgamma": 0, "digamma": 1e-300}
"""For each of these primitives, the argument below which it may give NaN."""
_NEAR_OVERFLOW = 1e150
"""From here a product or a sum of many may overflow."""
_COMMON_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "exp", "log"}
"""These act entry by entry, so their masks combine without running the primitive."""


def may_be_nan(equation: Equation, operands: list[Value]) -> list[Mask]:
    """A mask for each of the equation's results."""
    name = equation.name
    parts = [x if isinstance(x, Enclosure) else exactly(x, 0) for x in operands]
    masks = [x.may_be_nan for x in parts]
    if name == "select_n":
        return [((parts[0].low == 0) & masks[1]) | ((parts[0].high == 1) & masks[2])]
    if name in ("dot_general", "reduce_sum"):
        masks = [x.may_be_nan | _reaches(x, _NEAR_OVERFLOW) for x in parts]
    born = _born(name, *parts)
    if name != "gather" and not any(np.any(mask) for mask in masks):  # It fills with NaN.
        return [born] * len(equation.outputs)
    if name in _COMMON_ELEMENTWISE:
        return [functools.reduce(np.logical_or, masks, born)]
    # The primitive itself knows which entries each result reads.
    marked = [
        np.broadcast_to(np.where(mask, np.nan, 2), v.shape).astype(v.dtype)
        if v.dtype.kind == "f"
        else (np.ones(v.shape, v.dtype) if isinstance(x, Enclosure) else x)
        for x, mask, v in zip(operands, masks, equation.inputs, strict=True)
    ]
    return [np.isnan(result) | born for result in equation.apply(*marked)]


def _reaches(a: Enclosure, size: float = np.inf) -> Mask:
    if -size < np.min(a.low, initial=0) and np.max(a.high, initial=0) < size:
        return np.False_
    return (a.low <= -size) | (a.high >= size)


def _holds_zero(a: Enclosure) -> Mask:
    return (a.low <= 0) & (a.high >= 0)


def _born(name: str, a: Enclosure, *others: Enclosure) -> Mask:
    """Where operands that are not NaN may give it."""
    b = others[0] if others else a
    if name in _LEAST_ARGUMENT:
        return a.low < _LEAST_ARGUMENT[name]
    if name == "pow":
        return (a.low < 0) & ((b.low != b.high) | (b.low != np.round(b.low)))
    if name in ("sin", "cos"):
        return _reaches(a)
    if name == "div":
        return (_holds_zero(a) & _holds_zero(b)) | (_reaches(a) & _reaches(b))
    if name in ("add", "add_any", "sub"):
        return _reaches(a) & _reaches(b)
    if name == "mul" and (np.any(_reaches(a)) or np.any(_reaches(b))):
        return (_reaches(a) & _holds_zero(b)) | (_holds_zero(a) & _reaches(b))
    return np.False_
