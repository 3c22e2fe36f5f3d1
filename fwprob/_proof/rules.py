"""What each JAX primitive does to enclosures.

A truth value is an enclosure whose ends are each exactly 0 or 1.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np

from .._numerics.jax_internals import Equation
from . import enclosure as e
from .enclosure import Enclosure, Mask, Reals, Value
from .functions import FUNCTIONS, SQUARE, power
from .undefined import may_be_nan

_Rule = Callable[..., Enclosure]


def _lifted(*operands: Value) -> list[Enclosure]:
    terms = next(len(x.slopes) for x in operands if isinstance(x, Enclosure))
    return [x if isinstance(x, Enclosure) else e.exactly(x, terms) for x in operands]


def _is_finite_constant(x: Value) -> TypeGuard[np.ndarray]:
    return not isinstance(x, Enclosure) and bool(np.isfinite(x).all())


def _multiply(a: Value, b: Value) -> Enclosure:
    if isinstance(a, Enclosure) and a is b:
        return e.apply(SQUARE, a)
    if isinstance(a, Enclosure) and _is_finite_constant(b):
        return e.scale(a, b)
    if isinstance(b, Enclosure) and _is_finite_constant(a):
        return e.scale(b, a)
    return e.multiply(*_lifted(a, b))


def _divide(a: Value, b: Value) -> Enclosure:
    return _multiply(a, e.apply(power(-1.0), b) if isinstance(b, Enclosure) else 1 / b)


def _power(a: Value, b: Value) -> Enclosure:
    if isinstance(a, Enclosure) and not isinstance(b, Enclosure):
        return e.apply(SQUARE if np.all(b == 2) else power(np.asarray(b, float)), a)
    base, exponent = _lifted(a, b)
    found = e.apply(FUNCTIONS["exp"], _multiply(e.apply(FUNCTIONS["log"], base), exponent))
    # A negative base has powers of either sign, wherever the exponent is whole.
    return e.choose(base.low >= 0, found, e.between(-np.inf, np.inf, len(base.slopes)))


def _truth(surely: Mask, possibly: Mask, like: Enclosure) -> Enclosure:
    return e.between(1.0 * surely, 1.0 * possibly, len(like.slopes))


def _compared(surely: Mask, possibly: Mask, a: Enclosure, b: Enclosure) -> Enclosure:
    """Any comparison with NaN is false."""
    return _truth(surely & ~np.logical_or(a.may_be_nan, b.may_be_nan), possibly, a)


def _less(a: Enclosure, b: Enclosure) -> Enclosure:
    return _compared(a.high < b.low, a.low < b.high, a, b)


def _at_most(a: Enclosure, b: Enclosure) -> Enclosure:
    return _compared(a.high <= b.low, a.low <= b.high, a, b)


def _equal(a: Enclosure, b: Enclosure) -> Enclosure:
    if a is b:  # JAX's test for NaN.
        return _compared(np.True_, True, a, b)
    return _compared(
        (a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high), a, b
    )


def _not(a: Enclosure) -> Enclosure:
    return _truth(a.high == 0, a.low == 0, a)


def _minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return e.negative(e.maximum(e.negative(a), e.negative(b)))


def _absolute(a: Enclosure) -> Enclosure:
    return e.either(a.low >= 0, a.high <= 0, a, e.negative(a), 0.0, np.maximum(-a.low, a.high))


def _select(which: Enclosure, no: Enclosure, yes: Enclosure) -> Enclosure:
    low, high = np.minimum(no.low, yes.low), np.maximum(no.high, yes.high)
    return e.either(which.low == 1, which.high == 0, yes, no, low, high)


def _stepwise(f: Callable[[Reals], Reals]) -> _Rule:
    return lambda a: e.between(f(a.low), f(a.high), len(a.slopes))


def _nearest_integer(a: Enclosure) -> Enclosure:
    """Whichever way a tie goes."""
    return e.between(np.ceil(a.low - 0.5), np.floor(a.high + 0.5), len(a.slopes))


_ON_ENCLOSURES: dict[str, _Rule] = {
    "add": e.add,
    "add_any": e.add,
    "sub": lambda a, b: e.add(a, e.negative(b)),
    "neg": e.negative,
    "max": e.maximum,
    "min": _minimum,
    "clamp": lambda low, a, high: _minimum(e.maximum(a, low), high),
    "abs": _absolute,
    "sign": _stepwise(np.sign),
    "floor": _stepwise(np.floor),
    "ceil": _stepwise(np.ceil),
    "round": _nearest_integer,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": _at_most,
    "ge": lambda a, b: _at_most(b, a),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "and": _minimum,
    "or": e.maximum,
    "is_finite": lambda a: _compared(np.isfinite(a.low) & np.isfinite(a.high), True, a, a),
    **{name: functools.partial(e.apply, f) for name, f in FUNCTIONS.items()},
}

_COUNTING = {
    "convert_element_type",
    "add",
    "sub",
    "mul",
    "reduce_sum",
    "broadcast_in_dim",
    "select_n",
}
"""The primitives through which integers are followed, as counts of events."""

_REARRANGING = {
    "concatenate",
    "dynamic_slice",
    "dynamic_update_slice",
    "gather",
    "pad",
    "rev",
    "scatter",
    "slice",
    "split",
    "stack",
    "tile",
    "unstack",
}
"""The primitives that only move entries, and so apply to each field of an enclosure."""


def _view(equation: Equation, x: np.ndarray) -> np.ndarray:
    """Operations that need no copy. A field may be smaller than the shape that it stands for."""
    name, shape = equation.name, equation.inputs[0].shape
    if np.ndim(x) == 0:
        return x
    if name == "broadcast_in_dim":
        axes = equation.params["broadcast_dimensions"]
        added = [k for k in range(len(equation.outputs[0].shape)) if k not in axes]
        return np.expand_dims(x, tuple(added))
    if name == "transpose":
        return x.transpose(equation.params["permutation"])
    order = (name == "reshape" and equation.params["dimensions"]) or range(len(shape))
    return np.broadcast_to(x, shape).transpose(tuple(order)).reshape(equation.outputs[0].shape)


def _rearranged(equation: Equation, operands: list[Value]) -> list[Enclosure] | None:
    """Apply the primitive itself to each field."""
    is_index = [v.dtype.kind in "iu" for v in equation.inputs]
    lifted = _lifted(*operands)
    if equation.params.get("fill_value") is not None:
        return None

    def of(field: Callable[[Enclosure], Any]) -> list[np.ndarray]:
        arrays: list[Any] = [
            operands[i] if is_index[i] else np.broadcast_to(field(lifted[i]), variable.shape)
            for i, variable in enumerate(equation.inputs)
        ]
        if equation.name == "concatenate":
            return [np.concatenate(arrays, equation.params["dimension"])]
        return [np.asarray(x) for x in equation.apply(*arrays)]

    fields = [of(lambda x, k=k: x[k]) for k in range(4)]
    slopes = [of(lambda x, k=k: x.slopes[k]) for k in range(len(lifted[0].slopes))]
    return [
        e.rounded(Enclosure(low, high, center, error, tuple(s[i] for s in slopes)), 0)
        if equation.name == "gather"  # It fills with NaN beyond the bounds.
        else Enclosure(low, high, center, error, tuple(s[i] for s in slopes))
        for i, (low, high, center, error) in enumerate(zip(*fields, strict=True))
    ]


def _dot(equation: Equation, a: Value, b: Value) -> Enclosure:
    (summed_a, summed_b), (batch_a, batch_b) = equation.params["dimension_numbers"]
    shape_a, shape_b = (variable.shape for variable in equation.inputs)
    terms, batch = (math.prod(shape_a[k] for k in axes) for axes in (summed_a, batch_a))

    def matrices(
        x: Reals, shape: tuple[int, ...], first: Sequence[int], last: Sequence[int]
    ) -> np.ndarray:
        free = [k for k in range(len(shape)) if k not in (*first, *last)]
        return np.broadcast_to(x, shape).transpose(*first, *free, *last).reshape(batch, -1, terms)

    def product(x: Reals, y: Reals) -> np.ndarray:
        result = (
            matrices(x, shape_a, batch_a, summed_a) @ matrices(y, shape_b, batch_b, summed_b).mT
        )
        return result.reshape(equation.outputs[0].shape)

    if isinstance(b, Enclosure) and _is_finite_constant(a):
        return e.combine(product, a, b, terms)
    if isinstance(a, Enclosure) and _is_finite_constant(b):
        return e.combine(lambda weights, x: product(x, weights), b, a, terms)
    left, right = _lifted(a, b)
    return e.contract(product, left, right, terms)


def _reduced(equation: Equation, a: Enclosure) -> Enclosure:
    name, shape, axes = equation.name, equation.inputs[0].shape, equation.params["axes"]
    if name == "reduce_sum":
        terms = math.prod(shape[k] for k in axes)
        return e.combine(lambda _, x: np.broadcast_to(x, shape).sum(axes), 1.0, a, terms)
    extreme = np.max if name in ("reduce_max", "reduce_or") else np.min
    low, high = (extreme(np.broadcast_to(x, shape), axes) for x in a[:2])
    return e.between(low, high, len(a.slopes))


def enclose(equation: Equation, operands: list[Value]) -> list[Enclosure] | None:
    """The enclosures of the equation's results, if there is a rule for it."""
    found = _values(equation, operands)
    if found is None:
        return None
    results = found if isinstance(found, list) else [found]
    if equation.outputs[0].dtype.kind == "b":  # Whatever a rule has widened for rounding.
        return [_truth(x.low > 0.5, x.high > 0.5, x) for x in results]
    if equation.outputs[0].dtype.kind == "i":
        return _counts(results[0], np.iinfo(equation.outputs[0].dtype))
    masks = may_be_nan(equation, operands)
    return [x._replace(may_be_nan=mask) for x, mask in zip(results, masks, strict=True)]


def _counts(found: Enclosure, limits: np.iinfo) -> list[Enclosure] | None:
    """Whole numbers, unless they may have overflowed."""
    low, high = np.ceil(found.low), np.floor(found.high)
    fits = np.all(low > limits.min) and np.all(high < limits.max)
    return [e.between(low, high, len(found.slopes))] if fits else None


def _has_rule_for_types(equation: Equation, operands: list[Value]) -> bool:
    """Integers are followed only as counts of events. An index must not depend on the point."""
    sources = {
        v.dtype.kind
        for v, x in zip(equation.inputs, operands, strict=True)
        if isinstance(x, Enclosure)
    }
    if "i" in sources and equation.name in _REARRANGING:
        return False
    if equation.outputs[0].dtype.kind == "i":
        return equation.name in _COUNTING and "f" not in sources
    if equation.name == "convert_element_type":
        return equation.params["new_dtype"] == np.float64 or sources == {"b"}
    return all(v.dtype.kind in "fb" for v in equation.outputs)


def _values(equation: Equation, operands: list[Value]) -> Enclosure | list[Enclosure] | None:
    """As `enclose`, but without regard to NaN or to the results' types."""
    name = equation.name
    first = next(x for x in operands if isinstance(x, Enclosure))
    if not _has_rule_for_types(equation, operands):
        return None
    if name in ("convert_element_type", "copy", "stop_gradient"):
        return first
    if name in _ON_ENCLOSURES:
        return _ON_ENCLOSURES[name](*_lifted(*operands))
    if name in ("mul", "div", "pow"):
        return {"mul": _multiply, "div": _divide, "pow": _power}[name](*operands)
    if name == "integer_pow":
        return _power(first, equation.params["y"])
    if name == "select_n" and len(operands) == 3:
        return _select(*_lifted(*operands))
    if name in ("broadcast_in_dim", "transpose", "reshape", "squeeze"):
        return first.map(functools.partial(_view, equation))
    if name in _REARRANGING:
        return _rearranged(equation, operands)
    if name == "dot_general":
        return _dot(equation, *operands)
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"):
        return _reduced(equation, first)
    return None
