"""The sizes to which arrays are padded. Each costs a compilation, so there are few."""

_COARSE = (16, 64, 256)
_FINE = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_STRIDE, _LAST_STRIDE, _STRIDES = 256, 2048, 16
"""Past the second, a fine size is a multiple of the next power of two over the third."""


def size_class(count: int, fine: bool = False) -> int:
    """The least standard size that holds `count`. `fine` is for work that outlasts compiling."""
    for size in _FINE if fine else _COARSE:
        if count <= size:
            return size
    if count > _LAST_STRIDE and not fine:
        return power_of_two(count)
    stride = max(_STRIDE, power_of_two(count) // _STRIDES)
    return -(-count // stride) * stride


def power_of_two(count: int) -> int:
    """The least that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()
