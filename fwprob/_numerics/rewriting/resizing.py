"""Running a program with some of its axes at other lengths than it was traced for."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from ..jax_internals import Equation, Program, Variable, trace_needed
from .axes import Axes, Label
from .graph import Graph

SHAPE_PARAMS = {"shape", "new_sizes", "limit_indices", "slice_sizes"}
"""The parameters that repeat the lengths of an equation's arrays."""


class Evaluation:
    """The values of a program's variables, each computed when it is first asked for."""

    def __init__(
        self, axes: Axes, lengths: Mapping[Label, int], given: Mapping[Variable, ArrayLike]
    ):
        self.axes, self.lengths = axes, lengths
        self.values: dict[Variable, ArrayLike] = {**axes.graph.constants, **given}

    def __getitem__(self, variable: Variable) -> Array:
        for equation in self.axes.graph.needed([variable], self.values):
            results = self.apply(equation, *map(self._read, equation.inputs))
            self.values.update(zip(equation.outputs, results, strict=True))
        return jnp.asarray(self._read(variable))

    def _read(self, variable: Variable) -> ArrayLike:
        is_literal = variable.literal is not None and variable not in self.values
        return variable.literal if is_literal else self.values[variable]  # pyright: ignore

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(map(self.lengths.get, self.axes.labels(variable), variable.shape))

    def apply(self, equation: Equation, *operands: ArrayLike) -> list[Array]:
        if all(self.shape(v) == v.shape for v in equation.inputs + equation.outputs):
            return equation.apply(*operands)
        if equation.name == "custom_jvp_call":
            return _with_its_rule(equation, operands)
        changes = {}
        for name in SHAPE_PARAMS & equation.params.keys():
            if name in ("shape", "new_sizes"):
                changes[name] = self.shape(equation.outputs[0])
            else:  # A slice takes the whole of any axis that is resized.
                table = equation.inputs[0]
                sizes = zip(equation.params[name], table.shape, self.shape(table), strict=True)
                changes[name] = tuple(new if size == old else size for size, old, new in sizes)
        return equation.apply(*operands, **changes)


def at_any_size(program: Program, operands: Sequence[ArrayLike]) -> list[Array]:
    """The program's outputs, with each axis as long as the operands have it."""
    axes = Axes(graph := Graph.of(program))
    given = dict(zip(graph.inputs, operands, strict=True))
    lengths = {
        label: length
        for variable, value in given.items()
        for label, length in zip(axes.labels(variable), jnp.shape(value), strict=True)
    }
    evaluation = Evaluation(axes, lengths, given)
    return [evaluation[variable] for variable in graph.outputs]


def _with_its_rule(equation: Equation, operands: Sequence[ArrayLike]) -> list[Array]:
    """The rule too was traced for the old lengths, so it is resized in its turn."""
    callee, count = equation.callee, len(operands)
    assert callee is not None

    def rule(
        primals: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        varied = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]

        def derivative(*inputs: Array) -> tuple[list[Array], list[Array]]:
            def of_varied(*values: Array) -> list[Array]:
                changed = dict(zip(varied, values, strict=True))
                return equation.apply(*(changed.get(i, inputs[i]) for i in range(count)))

            return jax.jvp(of_varied, tuple(inputs[i] for i in varied), inputs[count:])

        program = trace_needed(derivative, equation.inputs + [equation.inputs[i] for i in varied])
        found = at_any_size(program, [*primals, *(tangents[i] for i in varied)])
        return found[: len(equation.outputs)], found[len(equation.outputs) :]

    function = jax.custom_jvp(lambda *operands: at_any_size(callee, operands))
    function.defjvp(rule, symbolic_zeros=True)
    return function(*operands)
