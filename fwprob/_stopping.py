"""Rules that the host loop and the traced loop share. They work on NumPy and JAX values alike."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ._inputs import is_traced
from ._solvers import State
from ._status import Status

_IDLE_STEPS = 6


def is_better(state: State, best: State) -> Any:
    """Whether to return `state` rather than `best`. The gap decides between equal values."""
    tied = state.value <= best.value + state.value_noise
    lower = state.value < best.value - state.value_noise
    usable = (state.value > -np.inf) & (state.value < np.inf)
    replaces = lower | (tied & (state.gap <= best.gap)) | (best.value != best.value)
    return (state.status == int(Status.CONVERGED)) | (usable & replaces)


class Pace(NamedTuple):
    """The steps since the gap last halved, or the value last fell by a fair part of the gap."""

    gap: Any
    value: Any
    smoothing: Any
    idle: Any

    @classmethod
    def at(cls, state: State) -> "Pace":
        return cls(state.gap, state.value, state.smoothing, 0 * state.steps)

    def after(self, state: State, share: float) -> "Pace":
        """`share` is the part of the gap that counts as a fair fall."""
        xp = jnp if is_traced(state) else np
        fall = state.value_noise + (share * state.gap if share else 0)
        gained = (state.gap < self.gap / 2) | (state.value + fall < self.value)
        gained |= state.smoothing < self.smoothing
        return Pace(
            xp.where(gained, xp.minimum(self.gap, state.gap), self.gap),
            xp.where(gained, xp.minimum(self.value, state.value), self.value),
            state.smoothing,
            xp.where(gained, 0, self.idle + 1),
        )

    @property
    def stalled(self) -> Any:
        return self.idle >= _IDLE_STEPS


def stall_status(state: State, capacity_is_fixed: bool) -> Any:
    """The likeliest reason for making no progress."""
    xp = jnp if is_traced(state) else np
    by_rounding = state.gap <= 1e3 * state.h_noise
    status = xp.where(by_rounding, int(Status.PRECISION_LIMIT), int(Status.STALLED))
    return xp.where(capacity_is_fixed & xp.all(state.live), int(Status.MAX_ATOMS), status)
