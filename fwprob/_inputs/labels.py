"""Labels that sort rows into groups."""

import contextlib

import numpy as np
from jaxtyping import Int

from .._numerics.switch import is_traced
from .arrays import require
from .tables import UserArray, to_numpy


def read_labels(name: str, labels: UserArray) -> tuple[np.ndarray, Int[np.ndarray, " N"]]:
    """The distinct labels, sorted if they can be, and each row's place among them."""
    if is_traced(labels):
        raise TypeError(f"{name} must be known before jax.jit traces the model. Close over them.")
    if isinstance(labels, list | tuple):  # NumPy would make 1 and "1" one string.
        array = np.fromiter(labels, object, len(labels))
    else:
        array = to_numpy(labels)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one label for each row, but its shape is {array.shape}. Pass a "
            "single column, or a list of tuples."
        )
    is_missing = np.array([*map(_is_missing, array)]) if array.dtype == object else array != array
    cure = "Drop that row, or give it its label."
    require(name, array, ~(is_missing | np.ma.getmask(labels)), "have none missing", cure)
    if array.dtype != object:
        return np.unique(array, return_inverse=True)
    distinct = list(dict.fromkeys(array))
    with contextlib.suppress(TypeError):
        distinct = sorted(distinct)
    places = {label: place for place, label in enumerate(distinct)}
    return np.fromiter(distinct, object), np.array([places[label] for label in array])


def _is_missing(label: object) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA will not say whether it equals itself.
        return True
