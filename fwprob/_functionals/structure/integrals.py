"""Following the weights, to the sums over the atoms that are linear in them.

A stable logarithm of a sum subtracts a maximum over the atoms, and adds it back afterwards. That
shift is followed in the same way as the logarithm of a weight is. It must cancel, and is then
set to zero.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.jax_internals import Equation, Variable, trace_needed
from ..._numerics.rewriting import JOINS, LINEAR, Replacement, Role, is_move
from .reading import Obstacle, Reading

_POWERS = {"abs": 1, "sqrt": 0.5, "rsqrt": -0.5, "square": 2}
"""These raise a positive factor of their operand to that power."""
_SIGNS = {"add": 1, "add_any": 1, "sub": -1, "mul": 1, "dot_general": 1, "div": -1}
"""How the second operand counts: in a sum of logarithms, or in a product."""
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "sign"}
"""A positive factor on all their operands changes nothing."""


@dataclasses.dataclass(frozen=True)
class _Growth:
    """How a value depends on some unknowns s: as g·exp(Σ rate·s), or if `is_added`, g + Σ rate·s.

    An unknown is a shift, or for the variable of the weights, their logarithm.
    """

    rates: dict[Variable, float]
    is_added: bool

    def times(self, factor: float) -> "_Growth":
        return _Growth(
            {s: factor * rate for s, rate in self.rates.items() if factor}, self.is_added
        )

    def plus(self, other: "_Growth") -> "_Growth":
        rates = {s: self.rates.get(s, 0) + other.rates.get(s, 0) for s in self.rates | other.rates}
        return _Growth({s: rate for s, rate in rates.items() if rate}, self.is_added)


_NONE = _Growth({}, False)


class Integrals(NamedTuple):
    reading: Reading
    """With its shifts at zero. J is then a function of the integrals, each of which is the
    weighted sum of its values on single atoms of weight one."""
    variables: list[Variable]
    are_shifted: bool
    """If so, they would overflow unless they are kept as logarithms."""


def integrals_of(reading: Reading) -> Integrals:
    walk = _Walk(reading)
    for equation in reading.graph.equations:
        walk.follow(equation)
    (value,) = reading.graph.outputs
    for shift in walk.growths.get(value, _NONE).rates:
        raise Obstacle(walk.shifts[shift])

    def at_zero(equation: Equation) -> Replacement | None:
        if equation.outputs[0] not in walk.shifts:
            return None
        return trace_needed(lambda: [jnp.zeros(v.shape, v.dtype) for v in equation.outputs], []), []

    reading = reading.rewritten(at_zero) if walk.shifts else reading
    found = [v for v in walk.integrals if v in reading.graph.producers]
    if not found:
        raise Obstacle("it holds no sum that is weighted by the weights")
    if any(map(reading.is_per_atom, reading.graph.downstream(found))):
        raise Obstacle("a sum over the atoms enters the terms of another")
    return Integrals(reading, found, any(v in walk.growths for v in found))


class _Walk:
    def __init__(self, reading: Reading):
        self.reading, self.integrals = reading, list[Variable]()
        self.growths = {reading.weights: _Growth({reading.weights: 1}, False)}
        self.shifts = dict[Variable, str]()
        """Values that are no function of the integrals, each with the reason."""
        self._fills = dict[Variable, complex]()
        """Of the arrays that hold one known number throughout."""

    def follow(self, equation: Equation) -> None:
        reading, name, outputs = self.reading, equation.name, equation.outputs
        keeps_fill = name != "gather" and is_move(equation)
        if keeps_fill and (fill := self._fill(equation.inputs[0])) is not None:
            self._fills.update(dict.fromkeys(outputs, fill))
        role, growth = reading.axes.role(equation, reading.atom_axis), self._growth(equation)
        if role is Role.MIXED:
            is_pairwise = any(reading.axes.labels(v).count(reading.atom_axis) > 1 for v in outputs)
            reason = "it has a term for each pair of atoms" if is_pairwise else None
            return self._lose(equation, reason or f"`{name}` works on all the atoms together")
        if growth is None:
            known = (s for v in equation.inputs for s in self.growths.get(v, _NONE).rates)
            reasons = [self.shifts[s] for s in known if s in self.shifts]
            return self._lose(equation, [*reasons, f"the weights pass through `{name}`"][0])
        if role is Role.SUMMED:
            if growth.rates.get(reading.weights) != 1:
                return self._lose(equation, "a sum over the atoms is not linear in the weights")
            growth = growth.plus(self.growths[reading.weights].times(-1))
            self.integrals += outputs
        if growth.rates:
            self.growths.update(dict.fromkeys(outputs, growth))

    def _lose(self, equation: Equation, reason: str) -> None:
        if any(map(self.reading.is_per_atom, equation.outputs)):
            raise Obstacle(reason)
        for variable in equation.outputs:
            self.shifts[variable], self.growths[variable] = reason, _Growth({variable: 1}, True)

    def _fill(self, variable: Variable) -> complex | None:
        return self._fills.get(variable) if variable.literal is None else variable.literal.item()

    def _growth(self, equation: Equation) -> _Growth | None:
        """Of the results, if a rule gives it."""
        axes, name, inputs = self.reading.axes, equation.name, equation.inputs
        operands = [self.growths.get(variable, _NONE) for variable in inputs]
        kinds, first = {x.is_added for x in operands if x.rates}, (*operands, _NONE)[0]
        if not kinds:
            return _NONE
        # An entry of a shift cancels only against that same entry.
        shifts = (s for x in operands for s in x.rates if s in self.shifts)
        along = (x for s in shifts for x, n in zip(axes.labels(s), s.shape, strict=True) if n > 1)
        if len(kinds) > 1 or not all(axes.is_parallel(equation, label) for label in along):
            return None
        (is_added,) = kinds
        if is_move(equation) or name == "select_n":
            choosers = operands[:1] if name == "select_n" else operands[1:]
            chosen = inputs[1:] if name == "select_n" else inputs[:1]
            return None if any(x.rates for x in choosers) else self._common(chosen, is_added)
        if name in JOINS:
            return self._common(inputs, is_added)
        if name == ("exp" if is_added else "log"):
            return _Growth(first.rates, not is_added)
        if name in (("add", "add_any", "sub") if is_added else ("mul", "div", "dot_general")):
            return _Growth(first.plus(operands[1].times(_SIGNS[name])).rates, is_added)
        if is_added:
            return first.times(-1) if name == "neg" else None
        if name in (*LINEAR, "add", "add_any", "sub", "max", "min", "complex", *_COMPARISONS):
            common = self._common(inputs, is_added)
            return _NONE if common and name in _COMPARISONS else common
        power = equation.params["y"] if name == "integer_pow" else _POWERS.get(name)
        power = self._fill(inputs[1]) if name == "pow" else power
        return first.times(power) if isinstance(power, int | float) else None

    def _common(self, variables: list[Variable], is_added: bool) -> _Growth | None:
        """Their growth if they share one. An infinity has any, and a zero has any factor."""

        def has_any(fill: complex | None) -> bool:
            return fill is not None and not (math.isfinite(abs(fill)) and (is_added or fill != 0))

        found = [self.growths.get(v, _NONE) for v in variables if not has_any(self._fill(v))]
        return found[0] if all(x == found[0] for x in found) else None
