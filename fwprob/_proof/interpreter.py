"""Running a traced function on boxes instead of points."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

from .._functionals import ObjectiveError
from .._numerics.jax_internals import Equation, Program, Variable, trace_needed
from .definitions import definition, last_resort
from .enclosure import Enclosure, Reals, Value, exactly, of_boxes
from .quadratic import with_least_of_model
from .rules import enclose

_MOST_RELATIVE_SPREAD = 1e-11
"""A value counts as constant only if it varies by at most this share of its largest entry."""
_MOST_ROUNDINGS = 2
"""A value counts as constant only if it varies by at most this many of its own rounding errors."""
_OFF_CENTRE = 0.381966
"""Rounding errors are measured this far across a box, since jumps often lie at its centre."""


class _NeedsRounding(Exception):
    """A value may be constant, which only its rounding errors can tell."""


def enclosing(
    function: Callable[[Array], Array], shape: tuple[int, int]
) -> Callable[..., Enclosure]:
    """A function from the corners of m boxes, each (m, d), to an enclosure of `function`."""
    program, interpreter = trace_needed(function, [Variable(shape, np.float64)]), _Interpreter()

    def run(lower: np.ndarray, upper: np.ndarray) -> Value:
        return interpreter.run(program, [of_boxes(lower, upper)])[0]

    @np.errstate(all="ignore")
    def on_boxes(lower: np.ndarray, upper: np.ndarray) -> Enclosure:
        if interpreter.roundings is not None:
            points = lower + _OFF_CENTRE * (upper - lower)
            with interpreter.measuring():
                run(points, points)
        try:
            result = run(lower, upper)
        except _NeedsRounding:
            interpreter.roundings = {}
            return on_boxes(lower, upper)
        result = result if isinstance(result, Enclosure) else exactly(result, 0)
        output = program.outputs[0]
        return with_least_of_model(result.map(lambda field: np.broadcast_to(field, output.shape)))

    return on_boxes


class _Interpreter:
    """A definition is traced once for all the boxes."""

    def __init__(self):
        self._definition = functools.cache(lambda equation: definition(equation, self.run))
        self._last_resort = functools.cache(last_resort)
        self.roundings: dict[Equation, list[list[Reals]]] | None = None
        """For each use of a primitive without a rule, its operands' errors at single points."""
        self._is_measuring = False

    @contextlib.contextmanager
    def measuring(self) -> Iterator[None]:
        self.roundings, self._is_measuring = {}, True
        try:
            yield
        finally:
            self._is_measuring = False

    def run(self, program: Program, operands: list[Value]) -> list[Value]:
        values: dict[Variable, Value] = {v: np.asarray(x) for v, x in program.constants.items()}
        values.update(zip(program.inputs, operands, strict=True))
        from_maximum: set[Variable] = set()
        last_reader = {x: equation for equation in program.equations for x in equation.inputs}

        def read(variable: Variable) -> Value:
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

    def _evaluate(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        varies = any(isinstance(x, Enclosure) for x in inputs)
        if varies and (function := self._definition(equation)):
            return function(*inputs)
        if equation.callee:
            return self.run(equation.callee, inputs)
        if varies and (repeats := equation.repeats) is not None:
            return self._loop(equation, repeats, inputs)
        if varies and (results := enclose(equation, inputs)) is not None:
            return list(results)
        if not varies or self._is_as_good_as_constant(equation, inputs):
            constants = map(_constant, inputs, equation.inputs)
            return [np.asarray(x) for x in equation.apply(*constants)]
        if (program := self._last_resort(equation)) is not None:
            with contextlib.suppress(ObjectiveError):  # Name the primitive that the user called.
                return self.run(program, inputs)
        raise ObjectiveError(
            f"The gap cannot be proved: the objective uses the primitive `{equation.name}` "
            "on a quantity that depends on the atoms, and there is no enclosure for it. Rewrite "
            "that step with elementary functions, or leave out prove=True."
        )

    def _loop(self, equation: Equation, repeats: int, inputs: list[Value]) -> list[Value]:
        """A loop of fixed length that only carries values, as those over blocks of data do."""
        fixed = len(inputs) - len(equation.outputs)
        carry = inputs[fixed:]
        for _ in range(repeats):
            carry = self.run(equation.programs[0], inputs[:fixed] + carry)
        return carry

    def _is_as_good_as_constant(self, equation: Equation, inputs: list[Value]) -> bool:
        """Whether each entry varies over the boxes by no more than rounding moves it at a point.

        So it is with the information matrix of a plain function, which the point enters only with a
        probe's negligible weight. Its Cholesky factor then needs no rule.
        """
        varying = [x for x in inputs if isinstance(x, Enclosure)]
        if self.roundings is not None and self._is_measuring:
            self.roundings.setdefault(equation, []).append([x.spread for x in varying])
            return True
        if not all(map(_is_nearly_constant, varying)):
            return False
        if self.roundings is None:
            raise _NeedsRounding
        errors = self.roundings[equation].pop(0) if self.roundings.get(equation) else []
        pairs = zip(varying, errors, strict=False)
        return len(errors) == len(varying) and all(
            np.all(x.spread <= _MOST_ROUNDINGS * e) for x, e in pairs
        )


def _is_nearly_constant(x: Enclosure) -> bool:
    return bool(
        np.all(x.spread <= _MOST_RELATIVE_SPREAD * np.abs(x.center).max())
        and not np.any(x.may_be_nan)
    )


def _constant(x: Value, variable: Variable) -> np.ndarray:
    if not isinstance(x, Enclosure):
        return x
    return np.broadcast_to(x.center, variable.shape).astype(variable.dtype)
