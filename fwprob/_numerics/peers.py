"""Keeping the processes of a sharded solve in step, so that none waits for one that has failed.

Before each kernel, all answer a roll call. One that has failed answers once more, to say so.
"""

import contextlib
import contextvars
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from jax.experimental import multihost_utils

from .switch import XpArray

T = TypeVar("T")


class PeerFailed(RuntimeError):
    """Another process has left the solve."""


@dataclasses.dataclass
class _Group:
    is_broken: bool = False


_GROUP: contextvars.ContextVar[_Group | None] = contextvars.ContextVar("group", default=None)


def from_all(value: XpArray) -> np.ndarray:
    """Each process's value, stacked. One that works alone has only its own."""
    value = np.asarray(value)
    if not in_company():
        return value[None]
    return np.asarray(multihost_utils.process_allgather(value)).reshape(-1, *value.shape)


def in_company() -> bool:
    return _GROUP.get() is not None


def roll_call(vote: bool = False) -> bool:
    """Whether any process votes yes. Raises `PeerFailed` if one has left."""
    if (group := _GROUP.get()) is None:
        return vote
    if group.is_broken:
        raise PeerFailed("A process has left the solve, so no other can go on.")
    left, votes = from_all(np.array([0, vote], np.int32)).T
    if left.any():
        group.is_broken = True
        raise PeerFailed(f"Process {left.argmax()} failed or was interrupted. See its own message.")
    return bool(votes.any())


def after_roll_call(launch: Callable[[], T]) -> T:
    """Once this process has answered, the others wait for it inside the kernel. So Ctrl-C is held
    back until that has been launched."""
    if not in_company():
        return launch()
    with _interrupts_held():
        roll_call()
        return launch()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # No other receives signals.
        yield
        return
    held = []
    usual = signal.signal(signal.SIGINT, lambda *_: held.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if held:
            signal.raise_signal(signal.SIGINT)


def leave() -> None:
    if (group := _GROUP.get()) is not None and not group.is_broken:
        group.is_broken = True
        with contextlib.suppress(Exception):  # If another has died, there is nobody to tell.
            from_all(np.array([1, 0], np.int32))


@contextlib.contextmanager
def in_step(has_peers: bool) -> Iterator[None]:
    """Around work that every process does. Without peers, it also suspends an outer group."""
    token = _GROUP.set(_Group() if has_peers else None)
    try:
        yield
    except BaseException:
        leave()
        raise
    else:
        with contextlib.suppress(PeerFailed):  # One may have failed after the last kernel.
            roll_call()
    finally:
        _GROUP.reset(token)
