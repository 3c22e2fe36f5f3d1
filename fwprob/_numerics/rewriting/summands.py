"""The logarithm of each term in a sum of peaks, taken before its exponentials can underflow.

A descent on the sum would follow its broadest term, and never see a narrow one. These logarithms
only guide a search, so signs are ignored.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..jax_internals import Equation, Program, Variable
from ..programs import all_equations
from .axes import Axes
from .graph import Graph, Replacement, inlined
from .linearity import JOINS, is_move
from .resizing import Evaluation

_MOST_TERMS = 8
"""Each costs a search for every row, and a product of sums has very many."""

_Term = Callable[[Evaluation], Array]


class Summands:
    """Of a program's result, or of its exponential if it `is_log`, as functions of the operand
    numbered `point`. A term that does not depend on that, such as a floor, is left out."""

    def __init__(self, program: Program, point: int, is_log: bool):
        graph = self._graph = Graph.of(program, _opened)
        self._moving = graph.downstream([graph.inputs[point]])
        powers = (e.outputs[0] for e in graph.equations if e.name == "exp")
        self._fading = graph.downstream(self._moving.intersection(powers))
        self._known: dict[tuple[Variable, bool], list[_Term]] = {}
        self.is_split = False
        """Otherwise there is one term, which is the whole."""
        self._terms = self._of(graph.outputs[0], is_log)

    def __len__(self) -> int:
        return len(self._terms)

    def log(self, term: int, operands: Sequence[ArrayLike]) -> Array:
        given = dict(zip(self._graph.inputs, operands, strict=True))
        return self._terms[term](Evaluation(Axes(self._graph), {}, given))

    def _of(self, variable: Variable, is_log: bool = False) -> list[_Term]:
        def in_its_shape(term: _Term) -> _Term:
            return lambda at: jnp.broadcast_to(term(at), variable.shape).astype(variable.dtype)

        if (variable, is_log) not in self._known:
            equation, found = self._graph.producers.get(variable), []
            is_real = jnp.issubdtype(variable.dtype, jnp.floating)
            if equation and len(equation.outputs) == 1 and is_real and variable in self._moving:
                found = (self._through_exponent if is_log else self._through)(equation)
            found = [*map(in_its_shape, found[:_MOST_TERMS])]
            self._known[variable, is_log] = found or [_whole(variable, is_log)]
        return self._known[variable, is_log]

    def _either(self, variables: list[Variable], is_log: bool) -> list[_Term]:
        moving = [variable for variable in variables if variable in self._moving]
        # A constant is a floor only under an exponential. Otherwise it shapes, as in 1 + tanh.
        if not (is_log or moving[1:] or moving[0] in self._fading):
            return []
        self.is_split = True
        return [term for variable in moving for term in self._of(variable, is_log)]

    def _through(self, equation: Equation) -> list[_Term]:
        name, params, (first, *others) = equation.name, equation.params, equation.inputs
        if name in ("exp", "abs", "neg"):
            return self._of(first, is_log=name == "exp")
        if name in ("add", "max"):
            return self._either(equation.inputs, is_log=False)
        if name == "mul":
            return _combined(jnp.add, *map(self._of, equation.inputs))
        if name == "div":
            return _combined(jnp.subtract, self._of(first), [_whole(others[0], False)])
        if name == "reduce_prod":
            return _combined(lambda logs: logs.sum(params["axes"]), self._of(first))
        if name in ("reduce_sum", "dot_general"):
            return self._along_axes(equation)
        return self._moved(equation, is_log=False)

    def _through_exponent(self, equation: Equation) -> list[_Term]:
        name, (first, *others) = equation.name, equation.inputs
        if name == "log":
            return self._of(first)
        if name == "max" or _is_logaddexp(equation):
            return self._either(equation.inputs, is_log=True)
        is_multiple = name in ("mul", "dot_general") and not self._moving >= {first, *others}
        if is_multiple or name in ("add", "sub", "reduce_sum"):
            rest = [[_whole(v, True)] if name == "sub" else self._of(v, True) for v in others]
            return _combined(lambda *xs: equation.apply(*xs)[0], self._of(first, True), *rest)
        return self._moved(equation, is_log=True)

    def _moved(self, equation: Equation, is_log: bool) -> list[_Term]:
        name, inputs = equation.name, equation.inputs
        if not (name in ("select_n", *JOINS) or is_move(equation)):
            return []
        moved = inputs if name in JOINS else inputs[1:] if name == "select_n" else inputs[:1]
        operands = (self._of(v, is_log) if v in moved else [_whole(v, True)] for v in inputs)
        return _combined(lambda *xs: equation.apply(*xs)[0], *operands)

    def _along_axes(self, total: Equation) -> list[_Term]:
        """A term for each entry along the axes that are summed."""
        is_product = total.name == "dot_general"
        summed = total.params["dimension_numbers"][0] if is_product else [total.params["axes"]]
        lengths = [total.inputs[0].shape[axis] for axis in summed[0]]
        if math.prod(lengths) > _MOST_TERMS:
            add_up = functools.partial(jax.nn.logsumexp, axis=summed[0])
            return [] if is_product else _combined(add_up, self._of(total.inputs[0]))
        self.is_split |= math.prod(lengths) > 1

        def at(index: tuple[int, ...], *operands: Array) -> Array:
            logs = [_sliced(x, axes, index) for x, axes in zip(operands, summed, strict=True)]
            ones = [*map(jnp.ones_like, logs)]
            return sum(total.apply(*ones[:i], x, *ones[i + 1 :])[0] for i, x in enumerate(logs))  # pyright: ignore

        parts = [*map(self._of, total.inputs)]
        entries = (_combined(functools.partial(at, i), *parts) for i in np.ndindex(*lengths))
        return [term for terms in entries for term in terms]


def _steps_in(call: Equation) -> set[str]:
    """A function with a derivative rule is known by these, since resizing it loses its name."""
    return {equation.name for equation in all_equations(call.callee)} if call.callee else set()


def _is_logaddexp(call: Equation) -> bool:
    return len(call.inputs) == 2 and _steps_in(call) >= {"max", "exp", "log1p"}


def _opened(call: Equation) -> Replacement | None:
    is_logsumexp = _steps_in(call) >= {"reduce_max", "exp", "reduce_sum", "log"}
    return (call.callee, call.inputs) if call.callee and is_logsumexp else inlined(call)


def _whole(variable: Variable, is_log: bool) -> _Term:
    return lambda at: at[variable] if is_log else jnp.log(abs(at[variable]))


def _combined(function: Callable[..., Array], *operands: Iterable[_Term]) -> list[_Term]:
    """Of each choice of one term from every operand."""

    def of(chosen: tuple[_Term, ...]) -> _Term:
        return lambda at: function(*(term(at) for term in chosen))

    return [*map(of, itertools.islice(itertools.product(*operands), _MOST_TERMS))]


def _sliced(array: Array, axes: Sequence[int], index: tuple[int, ...]) -> Array:
    for axis, place in zip(axes, index, strict=True):
        array = jax.lax.slice_in_dim(array, place, place + 1, axis=axis)
    return array
