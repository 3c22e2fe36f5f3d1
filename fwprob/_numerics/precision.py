"""The working precision, and values beyond it."""

import jax
import numpy as np

from .switch import XpArray, xp

PRINTED_PRECISION = 1e-6
"""The relative error that a figure from a published table or another solver is likely to have."""
NULL_EIGENVALUE = 1e-14
"""Of a user's matrix, scaled to a unit diagonal in float64. Rounding alone can give this much."""


def is_double() -> bool:
    return jax.enable_x64.value  # pyright: ignore[reportFunctionMemberAccess]


def real_dtype() -> np.dtype:
    """The dtype of every solve: float64 under `jax_enable_x64`, and float32 otherwise."""
    return np.dtype(np.float64 if is_double() else np.float32)


def eps() -> float:
    """The relative spacing of numbers."""
    return 2.0**-52 if is_double() else 2.0**-23


def difference_step() -> float:
    """A relative length for finite differences, at which rounding and curvature are slight."""
    return eps() ** 0.4


def tiny() -> float:
    """A positive number that can be squared and divided by."""
    return 2.0**-511 if is_double() else 2.0**-63


def finite_or_zero(array: XpArray) -> XpArray:
    return xp.where(xp.isfinite(array), array, 0)


def nan_to_inf(array: XpArray) -> XpArray:
    return xp.fmin(array, np.inf)
