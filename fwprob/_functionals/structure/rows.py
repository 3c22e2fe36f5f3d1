"""Finding an axis of the data along which J is a mean of terms, each of which reads one row."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._numerics.jax_internals import Equation, Variable
from ..._numerics.rewriting import Evaluation, Label, Role, is_affine
from .reading import Obstacle, Reading


class Rows(NamedTuple):
    """J is affine in its sums along `axis`. So it is the mean over the rows of the program on one
    row, with each such sum multiplied by `length`."""

    axis: Label | None
    columns: list[Variable]
    """The data that have that axis."""
    shared: list[Variable]
    """The other data. Among them are the literals that may hold the number of rows, so that data
    of another length give the same programs."""
    length: Variable | None = None


def no_rows(reading: Reading) -> Rows:
    return Rows(None, [], _data(reading, set()))


def candidate_axes(reading: Reading) -> list[Label]:
    """Those that meet the atoms' axis in some array, longest first."""
    tables = filter(reading.is_per_atom, reading.graph.producers)
    lengths = {x: n for v in tables for x, n in zip(reading.axes.labels(v), v.shape, strict=True)}
    found = [label for label, n in lengths.items() if n > 1 and label != reading.atom_axis]
    return sorted(found, key=lambda label: -lengths[label])


def rows_along(reading: Reading, axis: Label) -> Rows:
    graph, axes = reading.graph, reading.axes
    if axes.has(reading.atoms, axis):
        raise Obstacle("they are the coordinates of the atoms")
    varying = graph.downstream([*reading.params, reading.atoms, reading.weights])
    totals, computed_once, literals = set[Variable](), set[Variable](), list[Variable]()
    for equation in graph.equations:
        role, name, inputs = axes.role(equation, axis), equation.name, equation.inputs
        if equation.outputs[0] not in varying:
            # Whatever mixes rows of the data alone, such as their mean, is more data.
            follows = role is Role.ABSENT and not computed_once.isdisjoint(inputs)
            is_per_atom = any(map(reading.is_per_atom, equation.outputs))
            if not axes.is_parallel(equation, axis) or (follows and not is_per_atom):
                computed_once.update(equation.outputs)
        elif role is Role.MIXED:
            raise Obstacle(f"they cannot be followed through `{name}`")
        elif role is not Role.ABSENT and not totals.isdisjoint(inputs):
            raise Obstacle("a sum over them enters each one's term")
        elif not is_affine(equation, totals):
            raise Obstacle(f"their sum passes through `{name}`")
        elif role is Role.SUMMED or not totals.isdisjoint(inputs):
            totals.update(equation.outputs)
            literals += [variable for variable in inputs if variable.literal is not None]
    data = _data(reading, computed_once)
    columns = [variable for variable in data if axes.has(variable, axis)]
    if not columns or any(map(reading.is_per_atom, data)):
        raise Obstacle("they do not come from data")
    length = Variable((), np.dtype(np.int32), np.asarray(axis[0].shape[axis[1]], np.int32))
    return Rows(axis, columns, [*(v for v in data if v not in columns), *literals, length], length)


def _data(reading: Reading, computed_once: set[Variable]) -> list[Variable]:
    unknowns = *reading.params, reading.atoms, reading.weights
    sources = reading.graph.sources(reading.graph.outputs, computed_once)
    return [variable for variable in sources if variable not in unknowns]


class OnOneRow(Evaluation):
    """Of the program on one row, and on one atom of weight one."""

    def __init__(self, reading: Reading, rows: Rows, given: Mapping[Variable, ArrayLike]):
        lengths = {axis: 1 for axis in (reading.atom_axis, rows.axis) if axis is not None}
        weight = {reading.weights: np.ones(1, reading.weights.dtype)}
        super().__init__(reading.axes, lengths, {**given, **weight})
        self._rows = rows
        for column in rows.columns:
            # Arranging the rows puts any reals in the working precision.
            self.values[column] = jnp.asarray(given[column], column.dtype).reshape(
                self.shape(column)
            )

    def apply(self, equation: Equation, *operands: ArrayLike) -> list[Array]:
        results, (axis, *_, length) = super().apply(equation, *operands), self._rows
        if length is None or self.axes.role(equation, axis) is not Role.SUMMED:
            return results
        return [self[length].astype(result.dtype) * result for result in results]
