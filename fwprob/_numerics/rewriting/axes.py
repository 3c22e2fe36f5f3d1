"""Following an axis, such as that of the atoms or of the rows, through a whole program."""

import enum
import functools
from typing import TypeAlias

from ..jax_internals import Equation, Variable
from .graph import Graph
from .linearity import SUMS
from .ties import RULES, Tie

Label: TypeAlias = tuple[Variable, int]
"""One axis, which stands for all those that are tied to it by way of any equations."""


class Role(enum.Enum):
    """What an equation does along the axes with some label."""

    ABSENT = enum.auto()
    PARALLEL = enum.auto()
    """Each entry is treated alone, and all alike."""
    SUMMED = enum.auto()
    MIXED = enum.auto()


class Axes:
    def __init__(self, graph: Graph):
        self.graph, self._parents = graph, dict[Label, Label]()
        self._ties = {equation: _ties(equation) for equation in graph.equations}
        for equation, ties in self._ties.items():
            arrays = equation.inputs + equation.outputs
            for tie in ties:
                first, *others = (self._root((arrays[i], axis)) for i, axis in tie)
                self._parents.update((other, first) for other in others if other != first)
        self.labels = functools.cache(self._labels)
        """Of each of a variable's axes."""

    def _root(self, label: Label) -> Label:
        while label in self._parents:
            label = self._parents[label]
        return label

    def _labels(self, variable: Variable) -> list[Label]:
        return [self._root((variable, axis)) for axis in range(len(variable.shape))]

    def has(self, variable: Variable, label: Label | None) -> bool:
        return label in self.labels(variable)

    def places(self, equation: Equation, label: Label | None) -> Tie:
        arrays = enumerate(equation.inputs + equation.outputs)
        return [(i, k) for i, v in arrays for k, own in enumerate(self.labels(v)) if own == label]

    def role(self, equation: Equation, label: Label | None) -> Role:
        if not (places := self.places(equation, label)):
            return Role.ABSENT
        is_one_tie = any(sorted(tie) == places for tie in self._ties[equation])
        if not is_one_tie:  # So an array with two such axes, as for pairs, mixes them.
            return Role.MIXED
        if places[-1][0] >= len(equation.inputs):
            return Role.PARALLEL
        return Role.SUMMED if equation.name in SUMS else Role.MIXED

    def is_parallel(self, equation: Equation, label: Label | None) -> bool:
        return self.role(equation, label) in (Role.ABSENT, Role.PARALLEL)


def _ties(equation: Equation) -> list[Tie]:
    if equation.name in RULES:
        return RULES[equation.name](equation)
    if equation.name != "custom_jvp_call" or equation.callee is None:
        return []
    inner = Axes(graph := Graph.of(equation.callee))
    arrays = [inner.labels(variable) for variable in graph.inputs + graph.outputs]
    return [
        [(i, k) for i, labels in enumerate(arrays) for k, own in enumerate(labels) if own == label]
        for label in dict.fromkeys(label for v in graph.inputs for label in inner.labels(v))
        if all(labels.count(label) <= 1 for labels in arrays)
        and all(inner.is_parallel(step, label) for step in graph.equations)
    ]
