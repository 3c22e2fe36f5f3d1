"""Setting apart the light terms of a sum, such as a penalty beside a likelihood."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.jax_internals import Equation, Variable, trace_needed
from ..._numerics.rewriting import Replacement, is_affine
from .reading import Reading

_LIGHTER = 8
"""A term is light if another has this many times its entries. It would otherwise be computed
again for each row, or spoil the other's form."""
_ADDITIONS = {"add", "add_any", "sub"}

_Addend = tuple[Equation, int]
"""An operand of an addition, by its place."""


def split(reading: Reading) -> tuple[Reading, Reading | None]:
    """The heavy terms with any constants, and the light ones, if there are any."""
    graph = reading.graph
    of_measure = graph.downstream([reading.atoms, reading.weights])
    terms, constants = dict[_Addend, int](), list[_Addend]()
    pending: list[tuple[Variable, _Addend | None]] = [(graph.outputs[0], None)]
    while pending:
        variable, addend = pending.pop()
        equation = graph.producers.get(variable)
        # Only a value that nothing else reads may be changed.
        is_own = equation is not None and len(graph.readers[variable]) <= 1
        if equation and is_own and variable in of_measure and _is_linear(equation, of_measure):
            for place, operand in enumerate(equation.inputs):
                if equation.name in _ADDITIONS:
                    pending.append((operand, (equation, place)))
                elif operand in of_measure:
                    pending.append((operand, addend))
        elif addend is not None and variable in of_measure:
            terms[addend] = reading.entries([variable])
        elif addend is not None:
            constants.append(addend)
    light = [term for term, size in terms.items() if _LIGHTER * size <= max(terms.values())]
    if not light:
        return reading, None
    heavy = [term for term in terms if term not in light]
    return _without(reading, light), _without(reading, heavy + constants)


def _is_linear(equation: Equation, varied: set[Variable]) -> bool:
    """An addition of single numbers, or a multiple of one."""
    names = *_ADDITIONS, "neg", "mul", "div", "convert_element_type"
    return equation.name in names and is_affine(equation, varied)


def _without(reading: Reading, addends: list[_Addend]) -> Reading:
    dropped = {(equation.outputs[0], place) for equation, place in addends}

    def rule(equation: Equation) -> Replacement | None:
        is_kept = [(equation.outputs[0], i) not in dropped for i in range(len(equation.inputs))]
        if all(is_kept):
            return None

        def the_rest(*operands: Array) -> list[Array]:
            pairs = zip(operands, is_kept, strict=True)
            return equation.apply(*(x if kept else jnp.zeros_like(x) for x, kept in pairs))

        return trace_needed(the_rest, equation.inputs), equation.inputs

    return reading.rewritten(rule)
