"""The sizes that suit the device."""

import jax

from .memory import available_bytes
from .sizes import power_of_two

_IN_CACHE, _FOR_PRODUCTS = 2**16, 2**19
"""On a CPU a block should stay in the cache, unless it goes into matrix products."""
_BYTES_PER_ENTRY, _MOST_ENTRIES = 1024, 2**26
"""An accelerator wants few, large kernels. A Hessian holds a dozen arrays the size of a block."""


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def entries_per_block(for_products: bool = False) -> int:
    if on_accelerator():
        return power_of_two(int(min(available_bytes() / _BYTES_PER_ENTRY, _MOST_ENTRIES)))
    return _FOR_PRODUCTS if for_products else _IN_CACHE
