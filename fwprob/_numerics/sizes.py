"""The sizes to which arrays are padded. Each costs a compilation, so there are few."""

_COARSE_SIZES = (16, 64, 256)
"""The small sizes, far apart, for work that takes less time than compiling it."""
_FINE_SIZES = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
"""The small sizes for work that outlasts compiling, where padding is the greater cost."""
_LEAST_STRIDE = 256
"""Beyond those lists, every size is a multiple of this."""
_POWERS_OF_TWO_BEYOND = 2048
"""Beyond this, every coarse size is a power of two."""
_STRIDES_PER_POWER = 16
"""A large fine size is a multiple of the next power of two divided by this."""
_LOOP_STRIDES_PER_POWER = 8
"""The same for a loop, so that at most a fifth of it is padding."""
_ROOMY_SIZE = 2048
"""An accelerator takes little longer over this many atoms than over a few hundred."""


def size_class(count: int, fine: bool = False) -> int:
    """The least standard size that holds `count`. `fine` is for work that outlasts compiling."""
    for size in _FINE_SIZES if fine else _COARSE_SIZES:
        if count <= size:
            return size
    if count > _POWERS_OF_TWO_BEYOND and not fine:
        return power_of_two(count)
    stride = max(_LEAST_STRIDE, power_of_two(count) // _STRIDES_PER_POWER)
    return -(-count // stride) * stride


def roomy_size(count: int) -> int:
    """For an accelerator, where one kernel should serve a measure for as long as it grows."""
    return max(power_of_two(count), _ROOMY_SIZE)


def loop_size(count: int) -> int:
    """For a compiled loop on an accelerator, which takes seconds both to compile and to run."""
    stride = max(power_of_two(count) // _LOOP_STRIDES_PER_POWER, 1)
    return -(-count // stride) * stride


def power_of_two(count: int) -> int:
    """The least that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()
