"""A plain function's feature and loss, as programs that are free of its data."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from ..._numerics.jax_internals import Variable
from ..._numerics.lifting import Lifted, lift, reals_of
from ..._numerics.rewriting import Evaluation
from .factors import factor_of
from .integrals import Integrals, integrals_of
from .logarithms import InLogarithms, Logarithms, logarithms_of
from .reading import Obstacle, Reading
from .rows import OnOneRow, Rows, candidate_axes, no_rows, rows_along

_ALWAYS_AFFORDABLE = 256
"""Entries of the features at one point. A kernel's call takes longer than so many do."""
_MOST_INFLATION = 4
"""Of those entries, over the function's own largest array. Beyond this, it has contracted
something by a matrix product which the features would spell out."""
_MOST_HIDDEN_WORK = 256
"""The same ratio the other way round. Blocks are sized by the features' entries, and would not
hold a function whose own arrays are so much larger."""


@dataclasses.dataclass(frozen=True)
class Form:
    integrals: Integrals
    rows: Rows
    logs: Logarithms | None
    factor: Variable | None
    why_no_rows: str = ""

    @property
    def reading(self) -> Reading:
        return self.integrals.reading

    @property
    def num_rows(self) -> int:
        return 1 if self.rows.length is None else int(self.rows.length.literal)  # pyright: ignore

    @property
    def entries(self) -> int:
        """Of one row's feature. A complex number takes two."""
        variables = [self.factor] if self.factor else self.integrals.variables
        return sum(math.prod(self._shape(v)) * (1 + _is_complex(v)) for v in variables)

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        """On one row and one atom."""
        pairs = zip(self.reading.axes.labels(variable), variable.shape, strict=True)
        return tuple(1 if x in (self.reading.atom_axis, self.rows.axis) else n for x, n in pairs)

    def _feature(self, evaluation: Evaluation, x: Array) -> Array:
        evaluation.values[self.reading.atoms] = x[None]
        if self.factor:
            return evaluation[self.factor].reshape(-1, 1)
        of = (
            InLogarithms(evaluation, self.logs, {}).exponent
            if self.logs
            else evaluation.__getitem__
        )
        values = map(of, self.integrals.variables)
        parts = [p for v in values for p in ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,))]
        if self.entries == 1:
            return parts[0].reshape(())
        return jnp.concatenate([part.ravel() for part in parts])

    def _loss(self, evaluation: Evaluation, integral: Array) -> Scalar:
        variables, given = self.integrals.variables, dict[Variable, Array]()
        sizes = [math.prod(self._shape(v)) * (1 + _is_complex(v)) for v in variables]
        parts = jnp.split(integral.ravel(), [*itertools.accumulate(sizes)][:-1])
        for variable, part in zip(variables, parts, strict=True):
            part = jax.lax.complex(*part.reshape(2, -1)) if _is_complex(variable) else part
            given[variable] = part.reshape(self._shape(variable))
        if self.logs:
            InLogarithms(evaluation, self.logs, given).fill_in_ends()
        else:
            evaluation.values.update(given)
        return evaluation[self.reading.graph.outputs[0]]

    def programs(self) -> tuple[Lifted, Lifted]:
        """The feature and the loss. Each takes the shared data and any parameters, then a point or
        an integral, and then a row."""
        feature = self._lifted(self._feature, reals_of(self.reading.atoms.shape[1]))
        shape = feature.result.shape[:1] * 2 if self.factor else feature.result.shape
        return feature, self._lifted(self._loss, reals_of(*shape))

    def _lifted(self, part: Callable[[Evaluation, Array], Array], example: PyTree) -> Lifted:
        reading, (axis, columns, shared, _) = self.reading, self.rows

        def call(known: list[Array], argument: Array, row: list[Array]) -> Array:
            values = known + row[: len(columns)]
            given = dict(zip(shared + reading.params + columns, values, strict=True))
            return part(OnOneRow(reading, self.rows, given), argument)

        def one_row(column: Variable) -> jax.ShapeDtypeStruct:
            pairs = zip(reading.axes.labels(column), column.shape, strict=True)
            return jax.ShapeDtypeStruct([n for label, n in pairs if label != axis], column.dtype)

        row = [*map(one_row, columns)] or [jax.ShapeDtypeStruct((), jnp.int32)]
        examples = shapes_of(shared + reading.params), example, row
        if (lifted := lift(call, *examples)).code.has_rules:
            jax.eval_shape(jax.hessian(call, 1), *examples)  # A rule is resized only when used.
        return lifted


def shapes_of(variables: list[Variable]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(variable.shape, variable.dtype) for variable in variables]


def _is_complex(variable: Variable) -> bool:
    return bool(jnp.issubdtype(variable.dtype, jnp.complexfloating))


def form_of(reading: Reading) -> Form:
    """With the longest axis of rows that there is, or else with none."""
    integrals = integrals_of(reading)
    reading, logs = integrals.reading, logarithms_of(integrals)
    if any(jnp.finfo(v.dtype).dtype != reading.weights.dtype for v in integrals.variables):
        raise Obstacle("an integral is not in the working precision")
    if integrals.are_shifted and logs is None:
        raise Obstacle("a logsumexp over the atoms holds, or meets, a term that is no exponential")
    # Any other function of a logarithm may rely on its underflow.
    logs = logs if logs and (logs.is_likelihood or integrals.are_shifted) else None
    own_entries, reasons = reading.entries(reading.graph.outputs), []

    def with_rows(rows: Rows) -> Form:
        factor = None if logs else factor_of(integrals, rows.axis)
        form = Form(integrals, rows, logs, factor, reasons[0] if reasons else "")
        entries = form.num_rows * form.entries
        if entries > max(_MOST_INFLATION * own_entries, _ALWAYS_AFFORDABLE):
            raise Obstacle(
                "the integrals are too many, as when there is a second long axis of data"
            )
        if own_entries > _MOST_HIDDEN_WORK * entries:
            raise Obstacle("each of its integrals is itself a long sum")
        return form

    for axis in candidate_axes(reading):
        try:
            return with_rows(rows_along(reading, axis))
        except Obstacle as obstacle:
            length = axis[0].shape[axis[1]]
            reasons.append(
                f"The {length:,} entries along its longest axis are no rows: {obstacle}."
            )
    return with_rows(no_rows(reading))
