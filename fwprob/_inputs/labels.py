"""Labels that sort rows into groups, and the names of a data frame's columns."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Int

from .._numerics.switch import is_traced
from .arrays import require


def read_labels(name: str, labels: Any) -> tuple[np.ndarray, Int[np.ndarray, " N"]]:
    """The distinct labels, sorted if they can be, and each row's place among them."""
    if is_traced(labels):
        raise TypeError(f"{name} must be known before jax.jit traces the model. Close over them.")
    if isinstance(labels, list | tuple):  # NumPy would make 1 and "1" one string.
        array = np.fromiter(labels, object, len(labels))
    else:
        array = np.asarray(labels)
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


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA will not say whether it equals itself.
        return True


def column_names(table: Any) -> tuple[str, ...]:
    """Of a data frame or a named series. Anything else has none."""
    names = table.columns if hasattr(table, "columns") else [getattr(table, "name", None)]
    return _if_words(names)


def index_names(series: Any) -> tuple[str, ...]:
    """Of a series with one entry for each coordinate, such as `frame.min()`."""
    return _if_words(series.index) if hasattr(getattr(series, "index", None), "equals") else ()


def coordinate_names(dim: int, *sources: Any) -> tuple[str, ...]:
    """Those of the first domain, model or solution that has one for each coordinate, if any."""
    found = (getattr(source, "_names", None) for source in sources)
    return next((names for names in found if isinstance(names, tuple) and len(names) == dim), ())


def _if_words(names: Any) -> tuple[str, ...]:
    return tuple(names) if all(isinstance(name, str) for name in names) else ()
