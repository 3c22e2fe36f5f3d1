"""Data frames and series, of any library that narwhals serves. No other file knows their types."""

import datetime
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Shaped

from .errors import NotNumbersError

Names = tuple[str, ...]
UserArray: TypeAlias = Any
"""Numbers as a user holds them: a number, a list, an array, a series or a data frame."""

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


def is_frame(value: object) -> bool:
    return nw.dependencies.is_into_dataframe(value)


def is_table(value: object) -> bool:
    """A data frame or a series."""
    return is_frame(value) or nw.dependencies.is_into_series(value)


def _wrapped(table: UserArray) -> Any:
    return nw.from_native(table, allow_series=True)


def index_of(value: UserArray) -> Any:
    """The pandas index, or None."""
    return nw.maybe_get_index(_wrapped(value)) if is_table(value) else None


def column_names(value: UserArray) -> Names:
    """Of a data frame or a named series. Anything else has none."""
    if is_frame(value):
        return _unless_counted(_wrapped(value).columns)
    name = _wrapped(value).name if is_table(value) else None
    return (name,) if name and isinstance(name, str) else ()


def entry_names(value: UserArray) -> Names:
    """Of one entry for each coordinate. `frame.min()` is a pandas series, or a polars row."""
    if is_frame(value):
        return column_names(value) if len(value) == 1 else ()
    return index_names(value)


def index_names(value: UserArray) -> Names:
    """The labels in a pandas index, if they are words, as those of columns are."""
    index = index_of(value)
    return tuple(index) if index is not None and all(isinstance(x, str) for x in index) else ()


def index_labels(value: UserArray) -> Names:
    """The labels in a pandas index, even where they only number the rows."""
    index = index_of(value)
    return () if index is None else tuple(map(str, index))


def all_labels(value: UserArray) -> Names:
    """Of a data frame's columns or a pandas series' entries, even where they only number them."""
    return tuple(map(str, _wrapped(value).columns)) if is_frame(value) else index_labels(value)


def _unless_counted(labels: list[object]) -> Names:
    """pandas numbers the columns that were given no names."""
    return () if labels == [*range(len(labels))] else tuple(map(str, labels))


def take(table: UserArray, places: list[int]) -> UserArray:
    """Those columns of a data frame, or those entries of a series."""
    wrapped = _wrapped(table)
    return (wrapped[:, places] if is_frame(table) else wrapped[places]).to_native()


def to_numpy(value: UserArray) -> Shaped[np.ndarray, "..."]:
    """A series, or anything that NumPy reads, with entries of any type. NaN is a missing number."""
    return _wrapped(value).to_numpy() if is_table(value) else np.asarray(value)


def to_numbers(name: str, value: UserArray) -> Shaped[np.ndarray, "..."]:
    """Numbers of the type that they were given in. Whatever marks a missing one becomes NaN."""
    if isinstance(nw.from_native(value, pass_through=True), nw.LazyFrame):
        raise NotNumbersError(f"{name} is a lazy frame. Call .collect() on it first.")
    if is_frame(value):
        columns = [_of_series(f"{name}[{c.name!r}]", c) for c in _wrapped(value).iter_columns()]
        return np.stack(columns, axis=1) if columns else np.zeros((len(value), 0))
    if is_table(value):
        return _of_series(name, _wrapped(value))
    try:
        array = (np.ma.asarray if isinstance(value, list | tuple) else np.asanyarray)(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be real numbers in rows of equal length: {error}."
        ) from error
    return _numbers(name, np.asarray(array), np.ma.getmask(array))


def _of_series(name: str, series: nw.Series[Any]) -> Shaped[np.ndarray, " N"]:
    return _numbers(name, series.to_numpy(), series.is_null().to_numpy())


def _numbers(
    name: str, array: Shaped[np.ndarray, "..."], missing: np.ndarray | np.bool_
) -> np.ndarray:
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    # Their counts are in whichever unit each was stored in, and the answer would not say which.
    if any(issubclass(kind, _TIMES) for kind in kinds):
        raise NotNumbersError(
            f"{name} must be real numbers, but it holds dates or durations. Drop any NaT, and "
            'convert the rest to a unit of your choice, as in durations / np.timedelta64(1, "D").'
        )
    # Digits are no exception, since they may be labels that a user's function compares with text.
    if any(issubclass(kind, str | bytes) for kind in kinds):
        text = next(x for x in array.flat if isinstance(x, str | bytes))
        raise NotNumbersError(
            f"{name} must be real numbers, but it holds text, such as {str(text)!r:.80}. "
            "Convert it to numbers, or leave it out."
        )
    if array.dtype != object and not array.dtype.names:
        return np.where(missing, np.nan, array) if missing.any() else array
    try:
        return np.where(missing, np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise NotNumbersError(
            f"{name} must be real numbers ({error}). Convert it to numbers, or leave it out."
        ) from error
