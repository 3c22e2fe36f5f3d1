"""The device that a call works on, and keeping arrays there."""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any, Protocol, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .jax_internals import Tracer, is_eager

T = TypeVar("T")

_WORTH_KEEPING = 2**14
"""An array of fewer numbers is sent in less time than the call of a kernel takes."""
_WORTH_SPLITTING = 2**28
"""Bytes. One core copies each array on its way, so a larger one travels faster in parts."""
_PARTS = 8
"""So many travel three times faster than one, and more gain nothing."""
_ROOM_TO_JOIN = 4
"""The device must have room for so many copies, since it briefly holds two."""

_commits = contextvars.ContextVar[bool | None]("commits", default=None)
"""Whether arrays are committed to the working device. None until a call has chosen that device."""
_copies: dict[int, jax.Array] = {}
"""On the device, by the identity of each `resident` array."""


class Device(Protocol):
    """What is read of a `jax.Device`, which type checkers do not take for a class."""

    platform: str

    def memory_stats(self) -> dict[str, int] | None: ...


def working_device() -> Device:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def on_accelerator() -> bool:
    return platform() != "cpu"


def drives_accelerator() -> bool:
    """Whether Python is calling an accelerator's kernels. A trace is one program already."""
    return is_eager() and on_accelerator()


def platform() -> str:
    return working_device().platform


def shares_host_memory() -> bool:
    return working_device().platform == "cpu"


def _is_concrete(leaf: object) -> TypeGuard[jax.Array]:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)


def is_on_one_device(leaf: object) -> TypeGuard[jax.Array]:
    return _is_concrete(leaf) and len(leaf.sharding.device_set) == 1


@contextlib.contextmanager
def working_on(device: Device, commits: bool) -> Iterator[None]:
    token = _commits.set(commits)
    try:
        with jax.default_device(device):
            yield
    finally:
        _commits.reset(token)


def beside(arguments: PyTree) -> contextlib.AbstractContextManager[None]:
    """Work on the device that the largest committed array is on, and leave the results there."""
    if _commits.get() is not None:
        return contextlib.nullcontext()
    leaves = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, list))
    committed = [leaf for leaf in leaves if _is_concrete(leaf) and leaf.committed]
    if not committed or not all(map(is_on_one_device, committed)):
        return contextlib.nullcontext()
    (device,) = max(committed, key=lambda array: array.size).devices()
    return working_on(device, commits=True)


def _travels_in_parts(array: np.ndarray) -> bool:
    if array.nbytes < _WORTH_SPLITTING or not drives_accelerator():
        return False
    stats = working_device().memory_stats() or {}
    room = stats.get("bytes_limit", np.inf) - stats.get("bytes_in_use", 0)
    return _ROOM_TO_JOIN * array.nbytes <= room


def placed(array: ArrayLike) -> jax.Array:
    """On the working device, unless it is spread over several."""
    commits = bool(_commits.get()) and is_eager()
    if not isinstance(array, jax.Array):
        where = working_device() if commits else None
        if isinstance(array, np.ndarray) and _travels_in_parts(array):
            return jnp.concatenate(jax.device_put(np.array_split(array, _PARTS), where))
        return jax.device_put(array, where)
    if not (is_eager() and is_on_one_device(array)):
        return array
    is_there = array.devices() == {working_device()}
    if commits:
        return array if is_there else jax.device_put(array, working_device())
    if is_there and not array.committed:
        return array
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            placed(jax.random.key_data(array)), impl=jax.random.key_impl(array)
        )
    return jax.device_put(np.asarray(array))  # Only a fresh array is free of a commitment.


def resident(array: T) -> T:
    """The same array, which must never change. If it is large, kernels share one copy of it."""
    if not isinstance(array, np.ndarray) or array.size < _WORTH_KEEPING:
        return array
    if on_accelerator() and not is_resident(array):
        _copies[id(array)] = placed(array)
        weakref.finalize(array, _copies.pop, id(array))
    return array


def is_resident(array: object) -> bool:
    return id(array) in _copies


def as_sent(leaves: list[Any]) -> list[Any]:
    """With the device's copy in place of each resident array."""
    return [_copies.get(id(leaf), leaf) for leaf in leaves] if _copies else leaves
