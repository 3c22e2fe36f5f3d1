"""A traced program as one list of equations, which can be cut and rewritten."""

import dataclasses
import functools
from collections.abc import Callable, Container, Iterable

from jaxtyping import ArrayLike

from ..jax_internals import Equation, Program, Variable

Replacement = tuple[Program, list[Variable]]
"""A program that takes an equation's place, and its operands."""
Rule = Callable[[Equation], Replacement | None]


def inlined(equation: Equation) -> Replacement | None:
    """Any call, unless it carries a derivative rule."""
    if equation.params.get("branches_platforms") == (("mosaic",), None):  # As in `jnp.diagonal`.
        return equation.programs[-1], equation.inputs[1:]
    callee = None if equation.name.startswith("custom_") else equation.callee
    return callee and (callee, equation.inputs)


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """It holds only the equations that its outputs need."""

    inputs: list[Variable]
    constants: dict[Variable, ArrayLike]
    equations: list[Equation]
    outputs: list[Variable]

    @classmethod
    def of(cls, program: Program, rule: Rule = inlined) -> "Graph":
        whole = cls(program.inputs, program.constants, program.equations, program.outputs)
        return whole.rewritten(rule)

    def rewritten(self, rule: Rule) -> "Graph":
        """The rule also sees the equations that it brings in."""
        equations, constants, aliases = [], dict(self.constants), dict[Variable, Variable]()

        def read(variables: list[Variable]) -> list[Variable]:
            return [aliases.get(variable, variable) for variable in variables]

        def add(equation: Equation) -> None:
            equation = equation.reading(read(equation.inputs))
            if (replacement := rule(equation)) is None:
                return equations.append(equation)
            program, operands = replacement
            constants.update(program.constants)
            aliases.update(zip(program.inputs, operands, strict=True))
            for inner in program.equations:
                add(inner)
            aliases.update(zip(equation.outputs, read(program.outputs), strict=True))

        for equation in self.equations:
            add(equation)
        whole = Graph(self.inputs, constants, equations, read(self.outputs))
        return dataclasses.replace(whole, equations=whole.needed(whole.outputs))

    @functools.cached_property
    def producers(self) -> dict[Variable, Equation]:
        return {variable: equation for equation in self.equations for variable in equation.outputs}

    @functools.cached_property
    def readers(self) -> dict[Variable, list[Equation]]:
        """An equation that reads a variable twice is listed twice."""
        found = {variable: [] for variable in (*self.inputs, *self.producers)}
        for equation in self.equations:
            for variable in equation.inputs:
                found.setdefault(variable, []).append(equation)
        return found

    def needed(
        self, outputs: Iterable[Variable], known: Container[Variable] = ()
    ) -> list[Equation]:
        """The equations, in order, that lead to these outputs from what is `known`."""
        wanted, found = {v for v in outputs if v not in known}, []
        for equation in reversed(self.equations):
            if not wanted.isdisjoint(equation.outputs):
                found.append(equation)
                wanted.update(v for v in equation.inputs if v not in known)
        return found[::-1]

    def sources(self, outputs: list[Variable], known: Container[Variable] = ()) -> list[Variable]:
        """The inputs, constants and `known` variables that those equations read."""
        read = [v for equation in self.needed(outputs, known) for v in equation.inputs] + outputs
        given = (v for v in read if v in known or (v not in self.producers and v.literal is None))
        return list(dict.fromkeys(given))

    def downstream(self, variables: Iterable[Variable]) -> set[Variable]:
        """These, and all that depend on them."""
        reached = set(variables)
        for equation in self.equations:
            if not reached.isdisjoint(equation.inputs):
                reached.update(equation.outputs)
        return reached
