"""Keeping an integral of exponentials as its logarithm, which cannot underflow."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.jax_internals import Equation, Variable
from ..._numerics.rewriting import SUMS, Evaluation, is_affine, is_move
from .integrals import Integrals
from .reading import Reading


class Logarithms(NamedTuple):
    exponentials: set[Variable]
    """Each is a factor times the exponential of something, where no factor depends on an atom.
    The integrals are among them."""
    ends: list[Equation]
    """The logarithms and signs of those, through which alone J depends on the integrals."""
    is_likelihood: bool
    """Whether J is affine in these logarithms."""


def logarithms_of(integrals: Integrals) -> Logarithms | None:
    reading, graph = integrals.reading, integrals.reading.graph
    moving, found = set(filter(reading.is_per_atom, graph.downstream([reading.atoms]))), set()
    for equation in graph.equations:
        result, factors = equation.outputs[0], [v for v in equation.inputs if v not in found]
        if not jnp.issubdtype(result.dtype, jnp.floating):
            continue
        if len(factors) < len(equation.inputs):
            if _is_product(equation, reading) and moving.isdisjoint(factors):
                found.add(result)
        elif equation.name == "exp" and reading.is_per_atom(result):
            found.add(result)
    totals = {variable for variable in found if not reading.is_per_atom(variable)}
    readers = (equation for equation in graph.equations if not totals.isdisjoint(equation.inputs))
    ends = [equation for equation in readers if equation.outputs[0] not in found]
    if not found.issuperset(integrals.variables) or not totals.isdisjoint(graph.outputs):
        return None
    if any(equation.name not in ("log", "sign") for equation in ends):
        return None
    varied = graph.downstream(equation.outputs[0] for equation in ends if equation.name == "log")
    return Logarithms(found, ends, all(is_affine(e, varied) for e in graph.equations))


def _is_product(equation: Equation, reading: Reading) -> bool:
    """Whether on one atom it only multiplies and moves numbers."""
    if equation.name in SUMS:
        params, first = equation.params, equation.inputs[0]
        summed = params["axes"] if "axes" in params else params["dimension_numbers"][0][0]
        others = (k for k in summed if reading.axes.labels(first)[k] != reading.atom_axis)
        return math.prod(first.shape[k] for k in others) == 1
    is_single = len(equation.inputs) == len(equation.outputs) == 1
    return equation.name in ("mul", "div", "reduce_prod", "abs") or (
        is_single and is_move(equation)
    )


class InLogarithms:
    """Evaluates the exponentials by their parts. `exponents` holds any that are given."""

    def __init__(self, evaluation: Evaluation, logs: Logarithms, exponents: dict[Variable, Array]):
        self._evaluation, self._logs, self._exponents = evaluation, logs, exponents
        self.factor = functools.cache(self._factor)

    def _factor(self, variable: Variable) -> Array:
        evaluation = self._evaluation
        if variable not in self._logs.exponentials:
            return evaluation[variable]
        equation = evaluation.axes.graph.producers[variable]
        if equation.name == "exp":
            return jnp.ones(evaluation.shape(variable), variable.dtype)
        return evaluation.apply(equation, *map(self.factor, equation.inputs))[0]

    def exponent(self, variable: Variable) -> Array:
        if variable not in self._exponents:
            self._exponents[variable] = self._exponent(variable)
        return self._exponents[variable]

    def _exponent(self, variable: Variable) -> Array:
        evaluation = self._evaluation
        equation = evaluation.axes.graph.producers[variable]
        name, inputs = equation.name, equation.inputs
        if name == "exp":
            return evaluation[inputs[0]]
        if name == "abs":
            return self.exponent(inputs[0])
        if name == "reduce_prod":
            return self.exponent(inputs[0]).sum(equation.params["axes"])

        def spread(own: int) -> Array:
            """One operand's exponent, in the result's shape."""
            exponent = self.exponent(inputs[own])
            if name == "div":
                return jnp.broadcast_to(-exponent if own else exponent, evaluation.shape(variable))
            operands = [jnp.ones(evaluation.shape(v), v.dtype) for v in inputs]
            return evaluation.apply(equation, *operands[:own], exponent, *operands[own + 1 :])[0]

        parts = [spread(i) for i, v in enumerate(inputs) if v in self._logs.exponentials]
        return functools.reduce(jnp.add, parts)

    def fill_in_ends(self) -> None:
        for equation in self._logs.ends:
            (operand,), (result,) = equation.inputs, equation.outputs
            (value,) = self._evaluation.apply(equation, self.factor(operand))
            is_log = equation.name == "log"
            self._evaluation.values[result] = value + self.exponent(operand) if is_log else value
