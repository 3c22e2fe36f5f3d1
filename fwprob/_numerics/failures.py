"""Explaining an error that a user's compiled code raises, as an ODE solver does when it fails."""

import re
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .jax_internals import callbacks_unlogged
from .switch import XpArray, is_traced

T = TypeVar("T")

_RAISED = jax.errors.JaxRuntimeError, ValueError
"""A failed callback raises `JaxRuntimeError`, or `ValueError` in a kernel that has run before."""


def at_points(evaluate: Callable[[XpArray], T], points: XpArray, error_type: type[Exception]) -> T:
    """`evaluate(points)`, or else an error that names a point at which it fails."""
    if is_traced(points):
        return evaluate(points)

    def fails(some: np.ndarray) -> bool:
        try:
            jax.block_until_ready(evaluate(np.resize(some, points.shape)))
        except _RAISED:
            return True
        return False

    with callbacks_unlogged():
        try:
            return jax.block_until_ready(evaluate(points))
        except _RAISED as error:
            if "calling callback" not in str(error):
                raise
            reason = _reason(str(error))
        suspects = np.unique(points, axis=0)
        while len(suspects) > 1:
            first, second = np.array_split(suspects, 2)
            suspects = first if fails(first) else second
    raise error_type(
        f'The objective fails when an atom lies at {suspects[0].tolist()}: "{reason}" Shrink the '
        "domain to where it can be computed. Or give its ODE solver more steps, looser tolerances "
        "or a method for stiff problems."
    )


def _reason(text: str) -> str:
    """The first line of the innermost error, from among XLA's tracebacks."""
    lines = re.findall(r"^[\w.]*(?:Error|Exception): (.+)$", text, re.MULTILINE)
    return (lines[-1] if lines else text.strip().splitlines()[-1]).strip()
