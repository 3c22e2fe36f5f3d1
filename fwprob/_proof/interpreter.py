"""Running a traced function on boxes instead of points."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._functionals import ObjectiveError
from .._numerics.jax_internals import Equation, Program, Variable, trace_needed
from .definitions import definition
from .enclosure import Enclosure, exactly, rounded
from .rules import enclose

_PROBES_EFFECT, _ROUNDING = 1e-40, 1e-11
"""Relative sizes: far above a probe's weight but far below rounding, and that of many roundings."""


def enclosing(function: Callable[[Any], Any], shape: tuple[int, int]) -> Callable[..., Enclosure]:
    """A function from the corners of m boxes, each (m, d), to an enclosure of `function`."""
    program, interpreter = trace_needed(function, [Variable(shape, np.float64)]), _Interpreter()

    def on_boxes(lower: np.ndarray, upper: np.ndarray) -> Enclosure:
        slopes = tuple((upper - lower) / 2 * axis for axis in np.eye(shape[1]))
        with np.errstate(all="ignore"):
            boxes = rounded(Enclosure(lower, upper, (lower + upper) / 2, 0.0, slopes))
            (result,) = interpreter.run(program, [boxes._replace(low=lower, high=upper)])
        result = result if isinstance(result, Enclosure) else exactly(result, shape[1])
        return result.map(lambda field: np.broadcast_to(field, program.outputs[0].shape))

    return on_boxes


class _Interpreter:
    """Values are enclosures or constant arrays. A definition is traced once for all the boxes."""

    def __init__(self):
        self._definition = functools.cache(lambda equation: definition(equation, self.run))

    def run(self, program: Program, operands: list[Any]) -> list[Any]:
        values = {variable: np.asarray(x) for variable, x in program.constants.items()}
        values.update(zip(program.inputs, operands, strict=True))
        from_maximum: set[Variable] = set()
        last_reader = {x: equation for equation in program.equations for x in equation.inputs}

        def read(variable: Variable) -> Any:
            return values[variable] if variable.literal is None else variable.literal

        for equation in program.equations:
            name, inputs = equation.name, [read(variable) for variable in equation.inputs]
            shifts = not from_maximum.isdisjoint(equation.inputs)
            if name == "reduce_max" or (shifts and name in ("max", "select_n", "broadcast_in_dim")):
                from_maximum.update(equation.outputs)
            if name == "stop_gradient" and shifts and isinstance(inputs[0], Enclosure):
                # The shift inside logsumexp and softmax cancels, so any one value of it will do.
                shape = equation.outputs[0].shape
                results = [np.broadcast_to(np.nan_to_num(inputs[0].low, neginf=0), shape)]
            else:
                results = self._evaluate(equation, inputs)
            values.update(zip(equation.outputs, results, strict=True))
            # Reusing a few large arrays is quicker than asking the system for many.
            for variable in equation.inputs:
                if last_reader[variable] is equation and variable not in program.outputs:
                    values.pop(variable, None)
        return [read(variable) for variable in program.outputs]

    def _evaluate(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        varies = any(isinstance(x, Enclosure) for x in inputs)
        if program := (varies and self._definition(equation)) or equation.callee:
            return self.run(program, inputs)
        if varies and (repeats := equation.repeats) is not None:
            return self._loop(equation, repeats, inputs)
        if varies and (result := enclose(equation, inputs)) is not NotImplemented:
            return result if isinstance(result, list) else [result]
        if all(map(_is_as_good_as_constant, inputs)):
            constants = map(_constant, inputs, equation.inputs)
            return [np.asarray(x) for x in equation.apply(*constants)]
        if equation.decomposition is not None:
            with contextlib.suppress(ObjectiveError):  # Name the primitive that the user called.
                return self.run(equation.decomposition, inputs)
        raise ObjectiveError(
            f"The gap cannot be proved: the objective uses the primitive `{equation.name}` "
            "on a quantity that depends on the atoms, and there is no enclosure for it. Rewrite "
            "that step with elementary functions, or leave out prove=True."
        )

    def _loop(self, equation: Equation, repeats: int, inputs: list[Any]) -> list[Any]:
        """A loop of fixed length that only carries values, as those over blocks of data do."""
        fixed = len(inputs) - len(equation.outputs)
        carry = inputs[fixed:]
        for _ in range(repeats):
            carry = self.run(equation.programs[0], inputs[:fixed] + carry)
        return carry


def _is_as_good_as_constant(x: Any) -> bool:
    """Whether a value depends on the point only through a probe's negligible weight, if at all.

    So the Cholesky factor of an information matrix, say, needs no rule.
    """
    if not isinstance(x, Enclosure):
        return True
    size = np.abs(x.center).max()
    is_flat = all(np.all(np.abs(slope) <= _PROBES_EFFECT * size) for slope in x.slopes)
    return is_flat and bool(np.all(x.error <= _ROUNDING * size))


def _constant(x: Any, variable: Variable) -> Any:
    if not isinstance(x, Enclosure):
        return x
    return np.broadcast_to(x.center, variable.shape).astype(variable.dtype)
