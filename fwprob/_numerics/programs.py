"""Reading the trace of an objective."""

from collections.abc import Container, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .jax_internals import Equation, Program, Variable

JUMPS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign"}
"""The primitives whose result jumps as a real operand moves."""
_LONG_PROGRAM = 200
"""A matrix exponential has more equations than this, and a special function's series fewer."""


def nested(traced: Program, in_solvers: bool = True) -> Iterator[Program]:
    """The program and all that it holds, if need be without its solvers' long loops."""
    yield traced
    for equation in traced.equations:
        for program in equation.programs:
            if in_solvers or not is_long_loop(program):  # Then no part of it is one either.
                yield from nested(program)


def all_equations(traced: Program, in_solvers: bool = True) -> list[Equation]:
    """Those of the programs that it holds, too."""
    return [equation for part in nested(traced, in_solvers) for equation in part.equations]


def constants(traced: Program) -> list[Any]:
    """The numeric arrays that the function closes over."""
    found = (constant for part in nested(traced) for constant in part.constants.values())
    return [c for c in found if not jnp.issubdtype(c.dtype, jax.dtypes.prng_key)]


def depends_on_input(traced: Program, index: int) -> bool:
    reached = {traced.inputs[index]}
    for equation in traced.equations:
        if not reached.isdisjoint(equation.inputs):
            reached.update(equation.outputs)
    return not reached.isdisjoint(traced.outputs)


def applies(traced: Program, primitives: set[str], in_solvers: bool = True) -> bool:
    """Whether the program applies any of these to real numbers, if need be outside its solvers."""
    return any(
        equation.name in primitives and jnp.issubdtype(equation.inputs[0].dtype, jnp.floating)
        for equation in all_equations(traced, in_solvers)
    )


def dependences(
    traced: Program,
    labels: Sequence[frozenset[str]],
    opaque: Container[str] = (),
    severing: Container[str] = (),
) -> Iterator[tuple[Equation, list[frozenset[str]], list[Equation]]]:
    """Each equation that the result depends on, with its operands' labels and its readers.

    A value has the labels of the inputs that it depends on. Nothing depends on what passes through
    `stop_gradient`, as the shift in `logsumexp` does, or through a `severing` equation. It does not
    look inside `opaque` ones.
    """
    readers: dict[Variable, list[Equation]] = {output: [] for output in traced.outputs}
    needed = []
    for equation in reversed(traced.equations):
        severs = equation.name == "stop_gradient" or equation.name in severing
        if not severs and any(v in readers for v in equation.outputs):
            needed.append(equation)
            for variable in equation.inputs:
                readers.setdefault(variable, []).append(equation)
    found = dict(zip(traced.inputs, labels, strict=True))
    for equation in reversed(needed):
        operands = [found.get(variable, frozenset[str]()) for variable in equation.inputs]
        together = frozenset[str]().union(*operands)
        found.update(dict.fromkeys(equation.outputs, together))
        yield equation, operands, [e for v in equation.outputs for e in readers.get(v, [])]
        for part in () if equation.name in opaque else equation.programs:
            is_call = part is equation.callee and len(part.inputs) == len(operands)
            inner = operands if is_call else [together] * len(part.inputs)
            yield from dependences(part, inner, opaque, severing)


def may_lack_a_mode(traced: Program) -> bool:
    return any(equation.may_lack_a_mode for equation in all_equations(traced))


def calls(traced: Program, function: str) -> bool:
    """Whether it calls one of JAX's own functions whose name holds this."""
    return any(function in (equation.library_function or "") for equation in all_equations(traced))


def is_long_loop(traced: Program) -> bool:
    """Whether it iterates, and is so long that its higher derivatives would be slow to compile."""
    equations = all_equations(traced)
    return len(equations) > _LONG_PROGRAM and any(equation.is_loop for equation in equations)


def require_indices_in_range(traced: Program) -> None:
    """Raise the `IndexError` that NumPy would for `x[:, 1]`, where JAX silently reads `x[:, 0]`.

    JAX wraps such an index with `where(i < 0, i + size, i)`, which shows both numbers.
    """
    for part in nested(traced):
        equations = part.equations
        for test, wrap in zip(equations, equations[1:], strict=False):
            if (test.name, wrap.name) != ("lt", "add"):
                continue
            values = [v.literal for v in test.inputs + wrap.inputs if v.literal is not None]
            if len(values) == 4 and all(v.dtype.kind == "i" for v in values):
                tested, zero, index, size = map(int, values)
                if (tested, zero) == (index, 0) and not -size <= index < size:
                    raise IndexError(f"index {index} is out of bounds for an axis of size {size}.")
