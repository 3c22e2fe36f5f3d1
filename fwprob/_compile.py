"""The one place where functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import numpy as np

from ._inputs import is_traced

P = ParamSpec("P")
R = TypeVar("R")

# A solver's step is hundreds of small kernels. On a CPU these options halve the time to compile
# them, and shorten the time to run them.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
}

with jax.ensure_compile_time_eval():
    _EAGER = jax.extend.core.get_opaque_trace_state()


@functools.cache
def _options() -> dict[str, Any] | None:
    """The options above, if this backend and this version of XLA know them."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`jax.jit` that traces the arrays among the arguments and holds all else static."""

    def call(arrays: list[Any], static: tuple[Any, Any]) -> R:
        others, structure = static
        leaves = [
            other if array is None else array for array, other in zip(arrays, others, strict=True)
        ]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return function(*args, **kwargs)  # pyright: ignore[reportCallIssue]

    call.__name__ = function.__name__

    @functools.cache
    def jitted(outermost: bool) -> Callable[..., R]:
        return jax.jit(call, static_argnums=1, compiler_options=_options() if outermost else None)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        outermost = jax.extend.core.get_opaque_trace_state() == _EAGER
        return jitted(outermost)(arrays, (others, structure))

    return wrapper


def under_transformation() -> bool:
    """Whether the caller is being staged, by `jax.jit` or a loop, even with no traced argument."""
    return is_traced(jax.device_put(np.int32(0)))
