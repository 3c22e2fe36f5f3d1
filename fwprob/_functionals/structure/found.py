"""From a plain function to its structured form. Each program is analysed once."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._numerics.device import placed
from ..._numerics.jax_internals import Variable, is_eager
from ..._numerics.kernels import run
from ..._numerics.lifting import Lifted, lift, reals_of
from ..._numerics.programs import JUMPS, applies
from ..._numerics.rewriting import Evaluation
from ..._numerics.settings import tracing_settings
from ..._numerics.switch import xp
from ..composite import RowTerms
from ..plain import TRACED_ATOMS, Plain, Source
from ..row_mean import RowMean
from .form import Form, form_of, shapes_of
from .penalised import OnAnyAtoms, Penalised
from .reading import Obstacle, Reading, read
from .terms import split
from .unit_mass import with_unit_mass

_OTHER_ATOMS = 17
"""In the second trace, which shows what depends on their number."""
_MOST_REMEMBERED = 512
"""Programs whose analysis is kept. Each length of the data makes another, of some kilobytes."""


class Found(NamedTuple):
    functional: RowMean
    may_jump: bool
    """Whether a comparison or a rounding depends on where an atom lies."""
    is_mixture: bool
    """Whether J is a sum over the rows of the logarithm of one integral each."""
    account: str
    """For the user."""


def find_structure(source: Source, has_unit_mass: bool) -> Found:
    """Raises an `Obstacle` if there is none that can be proved."""
    function = source.traced_at(TRACED_ATOMS)
    memory = _memory(function.code.meaning, has_unit_mass)
    if not memory:
        try:
            with tracing_settings():
                reading = read(function, source.traced_at(_OTHER_ATOMS))
                memory.append(_Plan.of(with_unit_mass(reading) if has_unit_mass else reading))
        except Obstacle as obstacle:
            memory.append(str(obstacle))
        except Exception as error:  # The plain function can still be solved, or shows it again.
            raise Obstacle(f"taking it apart raised {type(error).__name__}: {error}") from error
    if isinstance(memory[0], str):
        raise Obstacle(memory[0])
    return memory[0].on_data_of(function)


@functools.lru_cache(_MOST_REMEMBERED)
def _memory(meaning: Hashable, has_unit_mass: bool) -> list["_Plan | str"]:
    return []


class _Penalty(NamedTuple):
    reading: Reading
    data: list[Variable]
    program: Lifted
    """It takes those data, any parameters, the atoms and the weights."""

    @classmethod
    def of(cls, reading: Reading) -> "_Penalty":
        graph = reading.graph
        data = [v for v in graph.sources(graph.outputs) if v in reading.arrays]
        inputs = [*data, *reading.params, reading.atoms, reading.weights]
        program = _program(reading, inputs, graph.outputs, orders=2)
        shapes = shapes_of(inputs[:-2]), reals_of(_OTHER_ATOMS, reading.atoms.shape[1])
        # It must also run on another number of atoms.
        jax.eval_shape(
            lambda known, *mu: OnAnyAtoms(_bound(program, known, None))(*mu),
            *shapes,
            reals_of(_OTHER_ATOMS),
        )
        return cls(reading, data, program)

    def on_data(self, arrays: dict[Variable, ArrayLike], params: Array | None) -> Plain:
        reading, program = (
            self.reading,
            _bound(self.program, [arrays[v] for v in self.data], params),
        )
        axes = map(reading.axes.labels, reading.graph.producers)
        is_pairwise = any(labels.count(reading.atom_axis) > 1 for labels in axes)
        entries = reading.entries(reading.graph.outputs)
        return Plain(None, entries, OnAnyAtoms(program), is_pairwise=is_pairwise)  # pyright: ignore


@dataclasses.dataclass(frozen=True)
class _Plan:
    """It holds none of the user's data."""

    form: Form
    feature: Lifted
    loss: Lifted
    derived: list[Variable]
    """Data that are computed from the given arrays once, such as their mean."""
    derivation: Lifted | None
    penalty: _Penalty | None
    may_jump: bool

    @classmethod
    def of(cls, whole: Reading) -> "_Plan":
        heavy, light = split(whole)
        form = form_of(heavy)
        reading, (feature, loss) = form.reading, form.programs()
        derived = [v for v in form.rows.columns + form.rows.shared if v in reading.graph.producers]
        derivation = _program(reading, reading.arrays, derived, orders=0) if derived else None
        may_jump = _may_jump(reading, form.integrals.variables)
        may_jump |= light is not None and _may_jump(light, light.graph.outputs)
        return cls(form, feature, loss, derived, derivation, light and _Penalty.of(light), may_jump)

    def on_data_of(self, function: Lifted) -> Found:
        form, reading, params = self.form, self.form.reading, function.params
        arrays = dict(zip(reading.arrays, function.constants, strict=True))
        if self.derivation is not None:
            derivation = _bound(self.derivation, function.constants, None)
            values = run(derivation) if is_eager() else derivation()
            arrays.update(zip(self.derived, values, strict=True))

        def value(variable: Variable) -> ArrayLike:
            if variable in arrays:
                return arrays[variable]
            known = reading.graph.constants.get(variable, variable.literal)
            assert known is not None
            return _sent(known)

        def column(variable: Variable) -> ArrayLike:
            axis = reading.axes.labels(variable).index(form.rows.axis)  # pyright: ignore
            found = value(variable)
            return _sent(xp.moveaxis(xp.asarray(found), axis, 0) if axis else found)

        shared = [*map(value, form.rows.shared)]
        feature, loss = (_bound(part, shared, params) for part in (self.feature, self.loss))
        terms = RowTerms(feature, loss, form.logs is not None, form.factor is not None)
        rows = [*map(column, form.rows.columns)] or [np.zeros(1, np.int32)]
        if self.penalty is None:
            functional = RowMean(terms, rows)
        else:
            functional = Penalised(terms, rows, penalty=self.penalty.on_data(arrays, params))
        is_mixture = bool(form.logs and form.logs.is_likelihood and form.rows.columns)
        is_mixture &= form.entries == 1 and self.penalty is None
        return Found(functional, self.may_jump, is_mixture, self._account)

    @functools.cached_property
    def _account(self) -> str:
        form, count = self.form, self.form.entries
        integrals = "one integral" if count == 1 else f"{count:,} integrals"
        if form.factor:
            integrals = f"the integral of a {count} × {count} outer product"
        elif form.logs:
            integrals = f"the logarithm{'s' * (count > 1)} of {integrals}"
        mean = f"a sum over {form.num_rows:,} rows, each " * bool(form.rows.columns)
        penalty = ", and a lighter term beside that" * (self.penalty is not None)
        remark = form.why_no_rows * (not form.rows.columns and not form.factor)
        return f"It is {mean}a function of {integrals}{penalty}. {remark}".strip()


def _program(
    reading: Reading, inputs: list[Variable], outputs: list[Variable], orders: int
) -> Lifted:
    def call(*values: Array) -> list[Array]:
        evaluation = Evaluation(reading.axes, {}, dict(zip(inputs, values, strict=True)))
        return [evaluation[variable] for variable in outputs]

    return lift(call, *shapes_of(inputs), orders=orders)


def _bound(program: Lifted, data: list[ArrayLike], params: Array | None) -> Lifted:
    """With its first arguments given."""
    return Lifted([*map(_sent, program.constants), *data], program.code, params)


def _sent(array: ArrayLike) -> ArrayLike:
    """To the device, once, unless a trace will hold it. Its dtype stays as the program has it."""
    if not is_eager():
        return array
    return placed(array if isinstance(array, jax.Array) else np.array(array))


def _may_jump(reading: Reading, outputs: list[Variable]) -> bool:
    moving = reading.graph.downstream([reading.atoms])
    return any(
        (equation.name in JUMPS and jnp.issubdtype(equation.inputs[0].dtype, jnp.floating))
        or any(applies(program, JUMPS) for program in equation.programs)
        for equation in reading.graph.needed(outputs)
        if equation.outputs[0] in moving
    )
