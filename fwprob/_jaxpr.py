"""Reading the trace of an objective."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._inputs import is_traced
from ._jax_internals import Program


def nested(traced: Program) -> Iterator[Program]:
    yield traced
    for equation in traced.equations:
        for program in equation.programs:
            yield from nested(program)


def constants(traced: Program) -> list[Any]:
    """The numeric arrays that the function closes over."""
    found = (constant for part in nested(traced) for constant in part.constants.values())
    return [c for c in found if not jnp.issubdtype(c.dtype, jax.dtypes.prng_key)]


def fingerprint(traced: Program) -> bytes:
    """Changes when a global or closed-over value does, which JAX's own cache would not notice."""
    digest = hashlib.sha1(re.sub("0x[0-9a-f]+", "", str(traced)).encode(), usedforsecurity=False)
    for value in constants(traced):
        digest.update(b"%d" % id(value) if is_traced(value) else np.asarray(value).tobytes())
    return digest.digest()


def depends_on_first_input(traced: Program) -> bool:
    reached = {traced.inputs[0]}
    for equation in traced.equations:
        if not reached.isdisjoint(equation.inputs):
            reached.update(equation.outputs)
    return not reached.isdisjoint(traced.outputs)


def require_indices_in_range(traced: Program) -> None:
    """Raise the `IndexError` that NumPy would for `x[:, 1]`, where JAX silently reads `x[:, 0]`.

    JAX wraps such an index with `where(i < 0, i + size, i)`, which shows both numbers.
    """
    for part in nested(traced):
        equations = part.equations
        for test, wrap in zip(equations, equations[1:], strict=False):
            if (test.name, wrap.name) != ("lt", "add"):
                continue
            values = [v.literal for v in test.inputs + wrap.inputs if v.literal is not None]
            if len(values) == 4 and all(v.dtype.kind == "i" for v in values):
                tested, zero, index, size = map(int, values)
                if (tested, zero) == (index, 0) and not -size <= index < size:
                    raise IndexError(f"index {index} is out of bounds for an axis of size {size}.")
