"""How many slots to give a measure. Each size costs a compilation, so there are few."""

_SIZES = (16, 64, 256, 512, 1024, 1536, 2048, 3072)


def capacity_for(atoms: int) -> int:
    """The smallest standard size that holds this many atoms."""
    return next((size for size in _SIZES if size >= atoms), 1 << (atoms - 1).bit_length())
