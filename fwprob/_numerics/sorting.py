"""Sorting millions of numbers, on an accelerator if there is one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Real

from .device import on_accelerator
from .kernels import Wide
from .switch import native

_WORTH_COMPILING = 2**21
"""The host sorts so many in a tenth of a second, and each length is compiled."""


@Wide
def _order(values: Real[Array, " n"]) -> Int[Array, " n"]:
    return jax.lax.sort_key_val(values, jnp.arange(len(values), dtype=jnp.uint32))[1]


def ascending(values: Real[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The order that sorts them."""
    if not (on_accelerator() and _WORTH_COMPILING <= len(values) < 2**32):
        return np.argsort(values)
    return native(_order(values)).astype(int)  # pyright: ignore
