"""Sorting millions of numbers, on an accelerator if there is one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Real

from .bulk import Bulk, taken, where_true
from .device import on_accelerator
from .kernels import Wide
from .switch import XpArray, XpScalar, native

_WORTH_COMPILING = 2**21
"""The host sorts so many in a tenth of a second, and each length is compiled."""
_SAMPLE = 2**16
"""So many values place a quantile of 1% to within a few per cent."""
_BEYOND_THE_QUANTILE = 1.5
"""The factor on a sample's rank, so that enough values lie below the one that it gives."""


@Wide
def _order(values: Real[Array, " n"]) -> Int[Array, " n"]:
    return jax.lax.sort_key_val(values, jnp.arange(len(values), dtype=jnp.uint32))[1]


def ascending(values: Real[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The order that sorts them."""
    if not (on_accelerator() and _WORTH_COMPILING <= len(values) < 2**32):
        return np.argsort(values)
    return native(_order(values)).astype(int)  # pyright: ignore


@Bulk
def _at_most(values: Real[XpArray, " n"], bound: XpScalar) -> Bool[XpArray, " n"]:
    return values <= bound


def lowest(values: Real[XpArray, " n"], count: int) -> Int[np.ndarray, " k"]:
    """The rows of the `count` lowest values, in no order. A sample rules out most of the rest."""
    sample = np.sort(taken(values, np.arange(0, len(values), 1 + len(values) // _SAMPLE)))
    rank = min(int(_BEYOND_THE_QUANTILE * count * len(sample) / len(values)), len(sample) - 1)
    rows = where_true(_at_most(values, sample[rank]))
    rows = rows if len(rows) >= count else np.arange(len(values))
    return rows[np.argpartition(taken(values, rows), min(count, len(rows)) - 1)[:count]]
