"""Reading the trace of an objective."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from ._inputs import is_traced


def nested(traced: ClosedJaxpr) -> Iterator[ClosedJaxpr]:
    yield traced
    for equation in traced.jaxpr.eqns:
        for value in equation.params.values():
            if isinstance(value, ClosedJaxpr):
                yield from nested(value)


def constants(traced: ClosedJaxpr) -> list[Any]:
    """The numeric arrays that the function closes over."""
    found = (constant for part in nested(traced) for constant in part.consts)
    return [c for c in found if not jnp.issubdtype(c.dtype, jax.dtypes.prng_key)]


def fingerprint(traced: ClosedJaxpr) -> bytes:
    """Changes when a global or closed-over value does, which JAX's own cache would not notice."""
    digest = hashlib.sha1(re.sub("0x[0-9a-f]+", "", str(traced)).encode(), usedforsecurity=False)
    for value in constants(traced):
        digest.update(b"%d" % id(value) if is_traced(value) else np.asarray(value).tobytes())
    return digest.digest()


def depends_on_first_input(traced: ClosedJaxpr) -> bool:
    reached = {id(traced.jaxpr.invars[0])}
    for equation in traced.jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return any(id(variable) in reached for variable in traced.jaxpr.outvars)


def require_indices_in_range(traced: ClosedJaxpr) -> None:
    """Raise the `IndexError` that NumPy would for `x[:, 1]`, where JAX silently reads `x[:, 0]`.

    JAX wraps such an index with `where(i < 0, i + size, i)`, which shows both numbers.
    """
    for part in nested(traced):
        equations = part.jaxpr.eqns
        for test, wrap in zip(equations, equations[1:], strict=False):
            if (test.primitive.name, wrap.primitive.name) != ("lt", "add"):
                continue
            values = [v.val for v in (*test.invars, *wrap.invars) if isinstance(v, Literal)]
            if len(values) == 4 and all(np.asarray(v).dtype.kind == "i" for v in values):
                tested, zero, index, size = map(int, values)
                if (tested, zero) == (index, 0) and not -size <= index < size:
                    raise IndexError(f"index {index} is out of bounds for an axis of size {size}.")
