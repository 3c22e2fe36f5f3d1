"""A plain function's program, in the form that the other steps work on."""

import dataclasses
import functools
import math

import numpy as np

from ..._numerics.jax_internals import Program, Variable, described
from ..._numerics.lifting import Lifted
from ..._numerics.programs import may_lack_a_mode
from ..._numerics.rewriting import SHAPE_PARAMS, Axes, Graph, Label, Rule
from ..._numerics.switch import is_traced
from .idioms import graph_of


class Obstacle(Exception):
    """Why a function stays plain, as a clause."""


@dataclasses.dataclass(frozen=True)
class Reading:
    """The graph's inputs are the arrays that the function reads, any parameters, the atoms and the
    weights."""

    graph: Graph
    num_arrays: int

    @property
    def arrays(self) -> list[Variable]:
        return self.graph.inputs[: self.num_arrays]

    @property
    def params(self) -> list[Variable]:
        """One vector, or none."""
        return self.graph.inputs[self.num_arrays : -2]

    @property
    def atoms(self) -> Variable:
        return self.graph.inputs[-2]

    @property
    def weights(self) -> Variable:
        return self.graph.inputs[-1]

    @functools.cached_property
    def axes(self) -> Axes:
        return Axes(self.graph)

    @property
    def atom_axis(self) -> Label:
        return self.axes.labels(self.weights)[0]

    def is_per_atom(self, variable: Variable) -> bool:
        return self.axes.has(variable, self.atom_axis)

    def entries(self, outputs: list[Variable]) -> int:
        """For each atom, in the largest array that these need."""
        arrays = (v for equation in self.graph.needed(outputs) for v in equation.outputs)
        sizes = (math.prod(v.shape) for v in arrays if self.is_per_atom(v))
        return max((size // self.weights.shape[0] for size in sizes), default=1)

    def rewritten(self, rule: Rule) -> "Reading":
        return Reading(self.graph.rewritten(rule), self.num_arrays)


def read(function: Lifted, twin: Lifted) -> Reading:
    """Of a function that was traced for two numbers of atoms, and did the same for both."""
    if not function.code.trace.is_transparent:
        raise Obstacle("it prints, calls back or uses a primitive that hides its work")
    if may_lack_a_mode(function.program):
        raise Obstacle("it runs a solver, a while loop or a custom_vjp")
    first, second = (Reading(graph_of(f), len(f.constants)) for f in (function, twin))
    counts = first.weights.shape[0], second.weights.shape[0]
    if not _are_alike(first.graph, second.graph, counts):
        raise Obstacle(
            "its program changes with the number of atoms, as a loop or a mean over them does"
        )
    for one, other in zip(function.constants, twin.constants, strict=True):
        if one is not other and (is_traced(one) or described(one) != described(other)):
            raise Obstacle("the arrays that it reads change from one call to the next")
    for one, other in zip(_arrays(first.graph), _arrays(second.graph), strict=True):
        lengths = zip(first.axes.labels(one), one.shape, other.shape, strict=True)
        is_stray = any((a != b) != (label == first.atom_axis) for label, a, b in lengths)
        if is_stray and first.graph.readers.get(one):
            raise Obstacle("it uses the atoms other than one by one, each with its own weight")
    return first


def _arrays(program: Graph | Program) -> list[Variable]:
    steps = (v for equation in program.equations for v in equation.inputs + equation.outputs)
    return [*program.inputs, *steps, *program.outputs]


def _are_alike(first: Graph | Program, second: Graph | Program, counts: tuple[int, int]) -> bool:
    """Whether they differ only in that some axes are as long as these numbers of atoms."""
    if _outline(first) != _outline(second):
        return False
    for one, other in zip(_arrays(first), _arrays(second), strict=True):
        if any(a != b and (a, b) != counts for a, b in zip(one.shape, other.shape, strict=True)):
            return False
    return all(
        _are_alike(*pair, counts)
        for one, other in zip(first.equations, second.equations, strict=True)
        for pair in zip(one.programs, other.programs, strict=True)
    )


def _outline(program: Graph | Program) -> list[object]:
    """All of a program but its lengths, and the programs that it holds."""
    numbers, outline = dict[Variable, int](), list[object]()
    for v in _arrays(program):
        value = program.constants.get(v, v.literal)
        known = np.asarray(value).tobytes() if v.literal is not None else described(value)
        outline.append((numbers.setdefault(v, len(numbers)), v.dtype, len(v.shape), known))
    return outline + [(e.name, e.describe_params(SHAPE_PARAMS)) for e in program.equations]
