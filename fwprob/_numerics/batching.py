"""Whole solves under `jax.vmap`, in groups that suit the device."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Int, PyTree

from .device import on_accelerator
from .jax_internals import Program, trace
from .memory import device_bytes
from .programs import all_equations
from .sizes import power_of_two
from .switch import in_batches, padded

T = TypeVar("T")

_BYTES_PER_ENTRY = 128
"""Of the largest array. A dozen of its size may be held at once, and each number takes 8 bytes."""
_MOST_SENT = 1024
"""Problems in one call on an accelerator, which then takes less time over them than the host."""
_MOST_SENT_TO_A_CPU = 16
"""It takes them in turn, so more would save nothing, and would keep an interrupt waiting."""


def in_groups(function: Callable[[], T]) -> T:
    """`function()`, whose instances a `jax.vmap` runs in lockstep only as far as that pays.

    In lockstep each loop lasts as long as its slowest instance, so on a CPU they run in turn. An
    accelerator takes as many at once as its memory holds.
    """
    traced, constants = trace(function)

    def evaluate(constants: list[Array]) -> T:
        return traced.evaluate(constants, ())

    if not on_accelerator():
        return sequential_vmap(evaluate)(constants)
    needed = _BYTES_PER_ENTRY * _largest_array(traced.program(constants))
    return _at_most(max(int(device_bytes() // needed), 1), evaluate)(constants)


def group_size(total: int, example: PyTree) -> int:
    """How many of so many problems to send in one call, if each has arrays like these."""
    numbers = sum(math.prod(getattr(x, "shape", ())) for x in jax.tree.leaves(example))
    fitting = max(int(device_bytes() // (_BYTES_PER_ENTRY * numbers)), 1)
    most = _MOST_SENT if on_accelerator() else _MOST_SENT_TO_A_CPU
    return min(power_of_two(total), power_of_two(fitting + 1) // 2, most)


def stacked(trees: Sequence[T], size: int) -> T:
    """On the host, with a new first axis that copies of the first tree bring to this size."""
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    arrays = (padded(np.array([*map(np.asarray, column)]), size) for column in columns)
    return jax.tree.structure(trees[0]).unflatten(arrays)


def unstacked(tree: T) -> Iterator[T]:
    """Each has its own NumPy arrays, and so does not keep the others alive."""
    leaves, structure = jax.tree.flatten(tree)
    columns = (x if x.ndim == 1 else map(np.ndarray.copy, x) for x in leaves)
    return map(structure.unflatten, zip(*columns, strict=True))


def _largest_array(program: Program) -> int:
    outputs = (variable for equation in all_equations(program) for variable in equation.outputs)
    return max((math.prod(variable.shape) for variable in outputs), default=1)


def _at_most(most: int, function: Callable[[list[Array]], T]) -> Callable[[list[Array]], T]:
    limited = custom_vmap(function)

    @limited.def_vmap
    def rule(total: int, is_mapped: list[list[bool]], arrays: list[Array]) -> tuple[T, PyTree]:
        def of_all(arrays: list[Array]) -> T:
            def of_one(index: Int[Array, ""]) -> T:
                pairs = zip(arrays, is_mapped[0], strict=True)
                return function([x[index] if mapped else x for x, mapped in pairs])

            return in_batches(jax.vmap(of_one), jnp.arange(total), most, most)

        # A further `vmap` has what room is left.
        found = _at_most(max(most // total, 1), of_all)(arrays)
        return found, jax.tree.map(lambda _: True, found)

    return limited
