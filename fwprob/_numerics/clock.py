"""Ending a solve on time, from however deep in a step, without losing that step's work."""

import contextlib
import contextvars
import dataclasses
import math
import time
from collections.abc import Iterator

from jaxtyping import PyTree


class OutOfTime(Exception):
    """The deadline has passed."""


@dataclasses.dataclass
class Clock:
    deadline: float = math.inf
    """On the scale of `time.perf_counter`."""
    is_strict: bool = False
    """Until there is a measure to return, the deadline is only advice."""
    counts_compiling: bool = True
    latest: PyTree = None
    """The last iterate of the step that is under way."""

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        token = _RUNNING.set(self)
        try:
            yield
        finally:
            _RUNNING.reset(token)


_RUNNING: contextvars.ContextVar[Clock | None] = contextvars.ContextVar("clock", default=None)


def time_is_up() -> bool:
    return (clock := _RUNNING.get()) is not None and time.perf_counter() >= clock.deadline


def check_deadline() -> None:
    if (clock := _RUNNING.get()) is not None and clock.is_strict and time_is_up():
        raise OutOfTime


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    began = time.perf_counter()
    yield
    if (clock := _RUNNING.get()) is not None and not clock.counts_compiling:
        clock.deadline += time.perf_counter() - began


def keep_if_interrupted(iterate: PyTree) -> None:
    if (clock := _RUNNING.get()) is not None:
        clock.latest = iterate
