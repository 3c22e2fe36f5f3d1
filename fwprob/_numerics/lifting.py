"""A user's function as a value: its traced program, with the arrays that it reads lifted out."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import get_abstract_mesh
from jaxtyping import Array, PyTree

from .device import placed
from .jax_internals import Program, Trace, described, is_eager, trace
from .precision import real_dtype
from .settings import tracing_settings
from .switch import is_traced

T = TypeVar("T")

_DERIVATIVE_ORDERS = 2
"""How many times a solve differentiates a function."""
_MOST_PROGRAMS_PER_RULE = 32
"""Whose descriptions are remembered. One model needs a few."""


def pytree(cls: type[T]) -> type[T]:
    """For a dataclass that each call of a kernel flattens. An equinox module is slower."""
    return jax.tree_util.register_dataclass(cls)


STATIC = {"static": True}
"""The metadata of a `pytree`'s field that is part of its structure, and not a leaf."""


class _Meaning:
    """Stands for one description of a program, and is quicker to compare."""


_meanings: weakref.WeakValueDictionary[Hashable, _Meaning] = weakref.WeakValueDictionary()
_derivatives: weakref.WeakKeyDictionary[object, dict[Hashable, Hashable]]
_derivatives = weakref.WeakKeyDictionary()
"""The descriptions of programs, by their first rule. A rule inside `jax.jit` is met again."""


@dataclasses.dataclass(frozen=True)
class Code:
    meaning: _Meaning
    trace: Trace = dataclasses.field(compare=False)
    has_rules: bool = dataclasses.field(compare=False)
    """Whether the user gave some part a derivative of their own."""

    def open_program(self) -> Program:
        """With the constants and any parameters as its first inputs."""
        return self.trace.program([])


@pytree
@dataclasses.dataclass(frozen=True)
class Lifted:
    """Called as the function was, on the same shapes. Equal programs are equal pytree nodes."""

    constants: list[Any]
    code: Code = dataclasses.field(metadata=STATIC)
    params: PyTree = None
    """If not None, its first argument, which callers then leave out."""

    def __call__(self, *args: PyTree) -> PyTree:
        return self.code.trace.evaluate(self.constants, (self.params, *args))

    def at_params(self, params: PyTree) -> "Lifted":
        return self if self.params is None else Lifted(self.constants, self.code, params)

    @property
    def result(self) -> PyTree:
        """The shapes of what it returns."""
        return self.code.trace.result

    @functools.cached_property
    def program(self) -> Program:
        return self.code.trace.program(self.operands())

    def operands(self, *args: PyTree) -> list[Array]:
        """Of its code's `open_program`."""
        return [*self.constants, *jax.tree.leaves((self.params, args))]


def reals_of(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, real_dtype())


def lift(
    function: Callable[..., Any], *examples: PyTree, orders: int = _DERIVATIVE_ORDERS
) -> Lifted:
    """What `function` computes now, for arguments shaped like `examples`.

    Equal results have equal derivatives, up to that many `orders`.
    """
    with tracing_settings():
        traced, constants = trace(function, *examples)
    if is_eager():
        if is_traced(constants):
            raise ValueError(
                "The objective closes over a value that is being differentiated or vmapped. Pass "
                "it through args, or make it a field of an equinox.Module."
            )
        # Copied, since a CPU device would share an aligned array's memory with its owner.
        constants = [placed(c if isinstance(c, jax.Array) else np.array(c)) for c in constants]
    # The mesh that is set enters the types of a program's values, but not its text.
    description, has_rules = _description(traced, constants, examples, orders)
    meaning = _meanings.setdefault((description, get_abstract_mesh()), _Meaning())
    return Lifted(constants, Code(meaning, traced, has_rules))


def derived(
    through: Callable[..., Any],
    function: Lifted,
    examples: PyTree,
    orders: int = _DERIVATIVE_ORDERS,
) -> Lifted:
    """`through(function, *inputs)`, with the same parameters."""
    if function.params is None:
        return lift(functools.partial(through, function), *examples, orders=orders)

    def at(params: PyTree, *inputs: PyTree) -> PyTree:
        return through(function.at_params(params), *inputs)

    lifted = lift(at, function.params, *examples, orders=orders)
    return dataclasses.replace(lifted, params=function.params)


def _description(
    traced: Trace, constants: list[Array], examples: PyTree, orders: int
) -> tuple[Hashable, bool]:
    """A custom derivative rule is not in the program, so it is described by the derivative's."""
    description, rules = traced.describe()
    if not (rules and orders):
        return description, bool(rules)
    known = _derivatives.setdefault(rules[0], {})
    if (key := (description, orders, *map(weakref.ref, rules))) not in known:
        known[key] = _with_derivative(description, traced, constants, examples, orders)
        if len(known) > _MOST_PROGRAMS_PER_RULE:
            known.pop(next(iter(known)), None)
    return known[key], True


def _with_derivative(
    description: Hashable, traced: Trace, constants: list[Array], examples: PyTree, orders: int
) -> Hashable:
    inputs = constants, examples

    def derivative(constants: list[Array], args: PyTree, of_constants: bool) -> PyTree:
        leaves, structure = jax.tree.flatten((constants, args))
        first = 0 if of_constants else len(constants)
        varied = [i for i, x in enumerate(leaves) if i >= first and _is_real(x)]

        def total(*values: Array) -> Array | float:
            changed = dict(zip(varied, values, strict=True))
            given = structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves))
            return sum(
                (x.sum() for x in jax.tree.leaves(traced.evaluate(*given)) if _is_real(x)), 0.0
            )

        return jax.grad(total, range(len(varied)))(*(leaves[i] for i in varied))

    for of_constants in (True, False):
        with contextlib.suppress(Exception):  # A rule may refuse some inputs, or a second order.
            again, read = trace(lambda c, a, of=of_constants: derivative(c, a, of), *inputs)
            deeper = _description(again, read, inputs, orders - 1)
            return description, deeper, described(read)
    return description if orders < _DERIVATIVE_ORDERS else object()


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
