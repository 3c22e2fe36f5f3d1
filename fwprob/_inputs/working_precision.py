"""Float64 for every eager call, whatever `jax_enable_x64` is. The setting is left as it was.

With that setting off, JAX cuts a float64 array to float32 in the next operation. So such a caller
gets NumPy arrays, which become JAX arrays again when they are passed back. The decorators here
also take the work to the device that the caller has committed data to.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._numerics.device import beside, is_on_one_device
from .._numerics.jax_internals import is_eager, keep_digits_in_callbacks, outside_transformations
from .._numerics.precision import is_double, real_dtype
from .arrays import ENABLE_X64, on_device

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

_callers_setting = contextvars.ContextVar[bool | None]("jax_enable_x64", default=None)
"""What the user's own code had set, or None while that code is running."""
_holders: list[type] = []
"""The classes whose arrays may have been handed out in NumPy."""


@contextlib.contextmanager
def _setting(x64: bool, callers: bool | None) -> Iterator[None]:
    token = _callers_setting.set(callers)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        _callers_setting.reset(token)


def working_precision(dtype: DTypeLike | None = None) -> contextlib.AbstractContextManager[None]:
    """By default float64, unless a trace or an enclosing call has already fixed the precision."""
    callers = _callers_setting.get()
    if dtype is None:
        x64 = is_double() or (is_eager() and callers is None)
    elif (x64 := _read(dtype) == np.float64) != is_double() and not is_eager():
        cure = f"Call {ENABLE_X64} first" if x64 else "Trace it under jax.enable_x64(False)"
        raise ValueError(
            f"Under jax.jit, jax.vmap or jax.grad the precision is the trace's, {real_dtype()}, "
            f'but this problem is in {_read(dtype)}. {cure}, or give dtype="{real_dtype()}".'
        )
    keep_digits_in_callbacks()
    return _setting(x64, is_double() if callers is None else callers)


def _read(dtype: DTypeLike) -> np.dtype:
    with contextlib.suppress(TypeError):
        if (found := np.dtype(dtype)) in (np.float32, np.float64):
            return found
    raise ValueError(f'dtype must be "float64" or "float32", but it is {dtype!r:.80}.')


def as_the_caller(callback: Callable[[T], R], argument: T) -> R:
    """Call a user's function back under their own setting."""
    with _setting(bool(_callers_setting.get()), None):
        return callback(for_the_caller(argument))


def for_the_caller(result: T) -> T:
    if is_double() or _callers_setting.get() is not None:
        return result
    return _converted(result, _is_too_wide, lambda array: np.asarray(array)[()])


def _is_too_wide(leaf: object) -> bool:
    return is_on_one_device(leaf) and leaf.dtype in (np.float64, np.int64, np.uint64)


def _converted(tree: T, applies: Callable[[Any], bool], convert: Callable[[Any], Any]) -> T:
    if type(tree) is dict:  # JAX would sort its keys, whose order may be that of coordinates.
        return cast(T, {key: _converted(part, applies, convert) for key, part in tree.items()})
    leaves, structure = jax.tree.flatten(tree)
    if not any(map(applies, leaves)):
        return tree
    return structure.unflatten(convert(leaf) if applies(leaf) else leaf for leaf in leaves)


def with_device_arrays(tree: T) -> T:
    """Its numeric arrays as JAX arrays, with the floats in the working dtype."""

    def is_foreign(leaf: object) -> bool:
        if isinstance(leaf, np.ndarray | np.generic):
            return leaf.dtype.kind in "biuf"
        other = np.float32 if is_double() else np.float64
        return is_on_one_device(leaf) and leaf.dtype == other

    with outside_transformations():
        return _converted(tree, is_foreign, on_device)


def _taken_back(argument: T) -> T:
    return with_device_arrays(argument) if isinstance(argument, tuple(_holders)) else argument


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function. Under a trace, or inside a solve, the precision stays as it is."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        with working_precision(), beside((args, options)):
            named = {name: _taken_back(value) for name, value in options.items()}
            result = function(*map(_taken_back, args), **named)  # pyright: ignore
        return for_the_caller(result)

    return call


def in_chosen_precision(entry: Callable[P, R]) -> Callable[P, R]:
    """For a function with a keyword `dtype`, which reads the arrays in its arguments itself."""

    @functools.wraps(entry)
    def call(*args: P.args, **options: P.kwargs) -> R:
        dtype: Any = options.get("dtype")
        with working_precision(dtype), beside((args, options)):
            result = entry(*args, **options)
        return for_the_caller(result)

    return call


def _constructing(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def call(self: object, *args: PyTree, **options: PyTree) -> None:
        with working_precision(), beside((args, options)):
            init(self, *args, **options)
        vars(self).update({name: for_the_caller(x) for name, x in vars(self).items()})

    return call


def built_in_float64(cls: type[T]) -> type[T]:
    """For a public module that holds arrays: `in_float64` around its constructor."""
    if "__init__" in vars(cls):
        cls.__init__ = _constructing(cls.__init__)
    _holders.append(cls)
    return cls


def methods_in_float64(cls: type[T]) -> type[T]:
    """The same, and around its call and its public methods."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, classmethod | staticmethod):
            setattr(cls, name, type(member)(in_float64(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, in_float64(member))
    return built_in_float64(cls)
