"""The backtracking line search. Its callers say what they accept, and how far to cut a step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .switch import XpScalar, select, while_loop

T = TypeVar("T")


class Backtracked(NamedTuple, Generic[T]):
    point: T
    """The last that was tried, or the start."""
    length: XpScalar
    """That of the step if it was accepted, and otherwise the next that would be tried."""
    trials: XpScalar
    is_accepted: XpScalar


def backtrack(
    attempt: Callable[[Backtracked[T]], tuple[T, XpScalar, XpScalar]],
    start: T,
    most_trials: int,
    first_length: XpScalar = 1.0,
    is_worth_trying: Callable[[XpScalar], XpScalar] = lambda _: np.True_,
) -> Backtracked[T]:
    """`attempt(so_far)` tries a step of `so_far.length`. It returns the point, whether that is
    accepted, and the factor on the length if it is not."""

    def tried(now: Backtracked[T]) -> Backtracked[T]:
        point, is_accepted, cut = attempt(now)
        length = select(is_accepted, now.length, cut * now.length)
        return Backtracked(point, length, now.trials + 1, is_accepted)

    def is_searching(now: Backtracked[T]) -> XpScalar:
        return ~now.is_accepted & (now.trials < most_trials) & is_worth_trying(now.length)

    return while_loop(is_searching, tried, Backtracked(start, first_length, 0, np.False_))
