"""Running a jaxpr on boxes instead of points."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from .._objective import ObjectiveError
from .enclosure import Enclosure, exactly, rounded
from .rules import enclose

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


def enclosing(function: Callable[[Any], Any], shape: tuple[int, int]) -> Callable[..., Enclosure]:
    """A function from the corners of m boxes, each (m, d), to an enclosure of `function`."""
    traced = jax.make_jaxpr(function)(np.zeros(shape))
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True], instantiate=True)
    constants = [np.asarray(constant) for constant in traced.consts]

    def on_boxes(lower: np.ndarray, upper: np.ndarray) -> Enclosure:
        slopes = tuple((upper - lower) / 2 * axis for axis in np.eye(shape[1]))
        with np.errstate(all="ignore"):
            boxes = rounded(Enclosure(lower, upper, (lower + upper) / 2, 0.0, slopes))
            (result,) = _run(jaxpr, constants, [boxes._replace(low=lower, high=upper)])
        result = result if isinstance(result, Enclosure) else exactly(result, shape[1])
        return result.map(lambda field: np.broadcast_to(field, traced.out_avals[0].shape))  # pyright: ignore

    return on_boxes


def _call(jaxpr: Any, operands: list[Any]) -> list[Any]:
    if isinstance(jaxpr, ClosedJaxpr):
        return _run(jaxpr.jaxpr, [np.asarray(constant) for constant in jaxpr.consts], operands)
    return _run(jaxpr, [], operands)


def _run(jaxpr: Any, constants: list[Any], operands: list[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))
    from_maximum: set[Any] = set()

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, variable.aval.dtype)  # pyright: ignore
        return values[variable]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [read(variable) for variable in equation.invars]
        shifts = any(not isinstance(v, Literal) and v in from_maximum for v in equation.invars)
        if name == "reduce_max" or (shifts and name in ("max", "select_n", "broadcast_in_dim")):
            from_maximum.update(equation.outvars)
        if name == "stop_gradient" and shifts and isinstance(inputs[0], Enclosure):
            # The shift inside logsumexp and softmax cancels, so any one value of it will do.
            shape = equation.outvars[0].aval.shape
            results = [np.broadcast_to(np.nan_to_num(inputs[0].low, neginf=0), shape)]
        else:
            results = _evaluate(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _evaluate(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    primitive = equation.primitive
    if primitive.name in _CALLS:
        return _call(equation.params[_CALLS[primitive.name]], inputs)
    result: Any = NotImplemented
    if any(isinstance(x, Enclosure) for x in inputs):
        result = _loop(equation, inputs) if primitive.name == "scan" else enclose(equation, inputs)
    if result is NotImplemented:
        frozen = [_frozen(equation, x, v) for x, v in zip(inputs, equation.invars, strict=True)]
        result = jax.tree.map(np.asarray, primitive.bind(*frozen, **equation.params))
    return list(result) if primitive.multiple_results else [result]


def _loop(equation: JaxprEqn, inputs: list[Any]) -> Any:
    """A loop of fixed length that only carries values, as those over blocks of data do."""
    fixed, carried = equation.params["num_consts"], equation.params["num_carry"]
    if len(inputs) > fixed + carried or len(equation.outvars) > carried:
        return NotImplemented
    carry = inputs[fixed:]
    for _ in range(equation.params["length"]):
        carry = _call(equation.params["jaxpr"], inputs[:fixed] + carry)
    return carry


def _frozen(equation: JaxprEqn, x: Any, variable: Any) -> Any:
    """A value that depends on the point only through a probe's negligible weight, as a constant.

    So the Cholesky factor of an information matrix, say, needs no rule.
    """
    if not isinstance(x, Enclosure):
        return x
    size = np.abs(x.center).max()
    if np.all(x.error <= 1e-11 * size) and all(np.all(np.abs(s) <= 1e-40 * size) for s in x.slopes):
        return np.broadcast_to(x.center, variable.aval.shape).astype(variable.aval.dtype)
    raise ObjectiveError(
        f"The gap cannot be proved: the objective uses the primitive `{equation.primitive.name}` "
        "on a quantity that depends on the atoms, and there is no enclosure for it. Rewrite that "
        "step with elementary functions, or leave out prove=True."
    )
