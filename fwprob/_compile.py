"""The one place where functions are compiled."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._inputs import is_traced
from ._jax_internals import compiler_options, is_outermost

P = ParamSpec("P")
R = TypeVar("R")


class _Compiled(Generic[P, R]):
    def __init__(self, function: Callable[P, R], is_heavy: Callable[..., bool]):
        def call(arrays: list[Any], static: tuple[Any, Any]) -> R:
            others, structure = static
            leaves = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, **kwargs)  # pyright: ignore[reportCallIssue]

        def jitted(outermost: bool, heavy: bool) -> Any:
            options = compiler_options(heavy) if outermost else None
            return jax.jit(call, static_argnums=1, compiler_options=options)

        call.__name__ = function.__name__
        self._jitted, self._is_heavy = functools.cache(jitted), is_heavy
        self._seen: set[int] = set()

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._jitted(is_outermost(), self._is_heavy(*args))(*_split((args, kwargs)))

    @contextlib.contextmanager
    def compiling(self, *args: P.args, **kwargs: P.kwargs) -> Iterator[None]:
        """Compile for these arguments on another core, while the block runs."""
        arrays, static = _split((args, kwargs))
        signature = hash((static, *((a.shape, a.dtype) for a in arrays if a is not None)))
        if not is_outermost() or signature in self._seen:
            yield
            return
        self._seen.add(signature)
        lowered = self._jitted(True, self._is_heavy(*args)).lower(arrays, static)
        x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(jax.enable_x64(x64)(lowered.compile))
            yield


def _split(arguments: Any) -> tuple[list[Any], tuple[Any, Any]]:
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return arrays, (tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)


def compiled(function: Callable[P, R]) -> _Compiled[P, R]:
    """`jax.jit` that traces the arrays among the arguments and holds all else static."""
    return _Compiled(function, lambda *_: False)


def compiled_for_size(
    is_heavy: Callable[..., bool],
) -> Callable[[Callable[P, R]], _Compiled[P, R]]:
    """Like `compiled`, but slower to compile and faster to run where the arguments are heavy."""
    return lambda function: _Compiled(function, is_heavy)


def under_transformation() -> bool:
    """Whether the caller is being staged, by `jax.jit` or a loop, even with no traced argument."""
    return is_traced(jax.device_put(np.int32(0)))
