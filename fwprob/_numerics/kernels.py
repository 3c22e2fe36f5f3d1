"""The one place where code is compiled, and the bounded cache that holds it.

No kernel is keyed on a user's function. Such a function is first traced to a `Lifted` program, so
the same code in a fresh lambda is a hit, and any change in what it computes is a miss.
"""

import collections
import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .clock import check_deadline, compiling
from .device import as_sent, on_accelerator, working_device
from .jax_internals import compiler_options, is_eager, kept_however_quick
from .lifting import Lifted, lift
from .memory import require_room_for_kernel
from .peers import after_roll_call
from .precision import is_double
from .settings import tracing_settings

P = ParamSpec("P")
R = TypeVar("R")

MOST_KERNELS = 192
"""Each holds a few megabytes, and some dozens of the 65,530 memory maps that Linux allows."""

_cache: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.Lock()


class Kernel(Generic[P, R]):
    """A compiled function. Positional arguments are pytrees of arrays, and keywords are static."""

    def __init__(self, function: Callable[P, R]):
        self._function = function
        functools.update_wrapper(self, function)

    def __call__(self, *args: P.args, **options: P.kwargs) -> R:
        check_deadline()
        leaves, structure = jax.tree.flatten(args)
        leaves, shapes = as_sent(leaves), tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        # The device alone does not settle `on_accelerator`, since benchmarks pose as one on a CPU.
        setting = is_eager(), is_double(), working_device(), on_accelerator()
        key = self._function, structure, shapes, *options.items(), setting
        with _lock:
            if (jitted := _cache.get(key)) is not None:
                _cache.move_to_end(key)
        if jitted is None:
            with compiling():
                jitted = self._jitted(structure, leaves, options)
            with _lock:
                _cache[key] = jitted
                if len(_cache) > MOST_KERNELS:
                    _cache.popitem(last=False)
        return after_roll_call(functools.partial(jitted, *leaves))

    def _jitted(
        self, structure: Any, leaves: list[Any], options: dict[str, Any]
    ) -> Callable[..., R]:
        def call(*leaves: Array) -> R:
            with tracing_settings():
                return self._function(*structure.unflatten(leaves), **options)  # pyright: ignore

        call.__name__ = self._function.__name__
        # JAX takes compiler options only for the outermost program.
        return self._compiled(call, leaves) if is_eager() else jax.jit(call)

    def _compiled(self, call: Callable[..., Any], leaves: list[Any]) -> Callable[..., Any]:
        jitted = jax.jit(call, compiler_options=compiler_options(working_device().platform))
        with kept_however_quick():
            require_room_for_kernel(jitted.lower(*leaves).compile())  # The call reuses this.
        return jitted


class Fetched(Kernel[P, R]):
    """A kernel that returns a pair. The first holds reals, which come as `xp` arrays.

    They travel as one array, since each costs more to fetch than a small kernel does to run.
    """

    def _compiled(self, call: Callable[..., Any], leaves: list[Any]) -> Callable[..., Any]:
        layout: list[Any] = []

        @functools.wraps(call)
        def packed(*leaves: Array) -> PyTree:
            small, large = call(*leaves)
            parts, structure = jax.tree.flatten(small)
            ends = itertools.accumulate(part.size for part in parts)
            places = [
                (slice(end - x.size, end), x.shape) for end, x in zip(ends, parts, strict=True)
            ]
            layout[:] = structure, places
            return jnp.concatenate([part.ravel() for part in parts]), large

        jitted = super()._compiled(packed, leaves)

        def unpacked(*leaves: Array) -> PyTree:
            (flat, large), (structure, places) = jitted(*leaves), layout
            flat = np.asarray(flat, float)
            return structure.unflatten([flat[at].reshape(shape)[()] for at, shape in places]), large

        return unpacked


class Wide(Kernel[P, R]):
    """A kernel that may use 64 bits whatever the working precision, as the host does."""

    def __call__(self, *args: P.args, **options: P.kwargs) -> R:
        with jax.enable_x64(True):
            return super().__call__(*args, **options)


@Kernel
def run(function: Lifted, *args: PyTree) -> PyTree:
    return function(*args)


class Compiled:
    """Any function as a kernel. It is traced once for each shape, for as long as this lives.

    Only the arrays among its arguments may differ from one call to the next.
    """

    def __init__(self, function: Callable[..., Any]):
        self._function = function
        self._lifted: dict[Hashable, Lifted] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        if not is_eager():
            return self._function(*args)
        arrays, others = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        key = structure, *(leaf.shape for leaf in leaves)
        if key not in self._lifted:

            def on_leaves(*leaves: Array) -> PyTree:
                return self._function(*eqx.combine(structure.unflatten(leaves), others))

            self._lifted[key] = lift(on_leaves, *leaves, orders=0)
        return run(self._lifted[key], *leaves)
