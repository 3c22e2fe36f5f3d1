"""Turning what users pass into arrays, with errors that name the argument and the cure."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.meshes import is_typed_by_mesh
from .._numerics.precision import real_dtype
from .._numerics.switch import is_traced
from .indexes import require_same_index

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
USE_FLOAT64 = f"Use float64: leave dtype out, and under a trace call {ENABLE_X64} first."
_FINEST_SHARE = 1e-3
"""Of a spread: float32 must resolve this, or the answer would have under three digits."""
_CONSTANT_WITHIN = 1e-13
"""A spread at float64's own rounding is a constant that was computed, not data to resolve."""
_NOT_A_TIME = -(2.0**63)
"""What NumPy makes of NaT, the missing date or duration, when it casts it to a float."""


def require(name: str, values: Any, valid: Any, rule: str, cure: str) -> None:
    """Raise a `ValueError` that shows the first entry of `values` that is not `valid`."""
    if is_traced((values, valid)) or np.all(valid):
        return
    valid = np.asarray(valid)
    index = np.unravel_index(np.argmin(valid), valid.shape)
    entry = f"{name}[{', '.join(map(str, index))}]" if index else "it"
    found = np.broadcast_to(values, valid.shape)[index]
    raise ValueError(f"{name} must {rule}, but {entry} is {found}. {cure}")


def reals(name: str, values: Any, cure: str = "Drop that row, or correct it.") -> Any:
    """Finite, non-empty numbers as a float64 NumPy array. Traced values pass unchecked.

    Checks run in NumPy because each eager JAX operation costs a compilation.
    """
    array = reals_with_gaps(name, values)
    if not is_traced(array):
        require(name, array, np.isfinite(array), "be finite", cure)
    return array


def reals_with_gaps(name: str, values: Any) -> Any:
    """As `reals`, but infinities pass, and whatever marks a missing value becomes NaN."""
    if is_traced(values):
        return jnp.asarray(values, real_dtype())
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray | list | tuple):
            values = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
        if hasattr(values, "isna") and (missing := np.asarray(values.isna())).any():
            values = np.where(missing, np.nan, np.asarray(values, object))
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be real numbers in rows of equal length, with none missing: {error}."
        ) from error
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}). Give it at least one entry.")
    return (
        np.where(array == _NOT_A_TIME, np.nan, array) if _NOT_A_TIME in array else np.asarray(array)
    )


def rows_of_points(name: str, values: Any) -> Any:
    """Points as rows, of shape (n, d). A flat sequence means d = 1."""
    array = reals(name, values)
    if array.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {array.shape}. Reshape it.")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number. Floats such as 1e6 are accepted."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number, at least {minimum}, but it is {value!r}.")
    return int(value)  # pyright: ignore[reportArgumentType]


def require_resolution(name: str, magnitude: Any, spread: Any) -> None:
    """Refuse float32 where its spacing at `magnitude` is coarse beside `spread`."""
    if real_dtype() == np.float64 or is_traced((magnitude, spread)):
        return
    magnitude, spread = np.broadcast_arrays(np.abs(magnitude), spread)
    limits = np.finfo(np.float32)
    coarse = (limits.eps * magnitude > _FINEST_SHARE * spread) | (spread < limits.tiny)
    lost = (coarse & (spread > 0)) | (magnitude > limits.max)
    if lost.any():
        raise ValueError(
            f"float32 cannot resolve {name}: differences of {spread[lost][0]:.3g} matter among "
            f"values near {magnitude[lost][0]:.3g}. Centre and rescale the data. {USE_FLOAT64}"
        )


def on_device(values: Any) -> Array:
    """A JAX array, with floats in the working dtype. Compiles nothing."""
    if is_traced(values):
        return values
    if isinstance(values, jax.Array) and values.is_fully_addressable and is_typed_by_mesh(values):
        values = np.asarray(values)
    if isinstance(values, jax.Array) and (
        values.dtype == real_dtype() or not jnp.issubdtype(values.dtype, jnp.floating)
    ):
        return values
    array = np.asarray(values)
    return jax.device_put(array.astype(real_dtype()) if array.dtype.kind == "f" else array)


def _is_table(node: Any) -> bool:
    """Whether this is a pandas object or a (nested) list of numbers."""
    if isinstance(node, list):
        return all(isinstance(item, numbers.Number) or _is_table(item) for item in node)
    return hasattr(node, "to_numpy")


def as_data(name: str, tree: PyTree, *, floats: bool = True, lists: bool = True) -> PyTree:
    """Convert the data in a pytree to JAX arrays, so that new data compiles nothing.

    Python floats and lists of numbers are data too, unless switched off. Python ints may be
    shapes, so they stay. Infinities pass, since they are how censoring is written.
    """

    def convert(path: Any, leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array) or _is_table(leaf)
        if is_traced(leaf) or not (is_array or (floats and isinstance(leaf, float))):
            return leaf
        if isinstance(leaf, jax.Array) and (
            jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or not leaf.is_fully_addressable
        ):
            return leaf
        label = name + jax.tree_util.keystr(path)
        ragged = isinstance(leaf, list) and len({np.shape(item) for item in leaf}) > 1
        array = reals(label, leaf) if ragged or np.ma.is_masked(leaf) else np.asarray(leaf)
        if array.dtype.kind in "US":
            return leaf
        if array.dtype.kind in "mM":
            raise TypeError(
                f"{label} holds dates or durations. Drop any NaT, and convert the rest to numbers "
                'in a unit of your choice, as in durations / np.timedelta64(1, "D").'
            )
        if array.dtype == object or array.size == 0:
            array = reals(label, array)
        if array.dtype.kind == "f":
            require(label, array, ~np.isnan(array), "have no NaN", "Drop that row, or fill it in.")
        if array.dtype.kind in "fi" and real_dtype() == np.float32 != array.dtype:
            _require_faithful_cast(label, array)
        return on_device(leaf if isinstance(leaf, jax.Array) else array)

    require_same_index(only_if_reordered=True, **{name: tree})
    return jax.tree_util.tree_map_with_path(convert, tree, is_leaf=_is_table if lists else None)


def reals_in_tree(name: str, tree: PyTree) -> PyTree:
    """Each leaf of a pytree as finite numbers. A list of numbers is one leaf."""

    def convert(path: Any, leaf: Any) -> Any:
        return reals(name + jax.tree_util.keystr(path), leaf, "Give it a finite start.")

    return jax.tree_util.tree_map_with_path(convert, tree, is_leaf=_is_table)


def _require_faithful_cast(name: str, array: np.ndarray) -> None:
    finite = array[np.isfinite(array)].astype(np.float64)
    if array.dtype.kind == "i":
        require(name, array, np.abs(array) < 2**31, "fit in 32 bits", USE_FLOAT64)
    elif finite.size:
        magnitude, spread = np.abs(finite).max(), np.ptp(finite)
        require_resolution(
            name, magnitude, spread if spread > _CONSTANT_WITHIN * magnitude else 0.0
        )


def as_key(key: Any) -> Array:
    """A typed key. `None` is a fixed one, so that runs repeat."""
    if key is None:
        key = np.zeros(2, np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jax.device_put(key), impl="threefry2x32")
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), but it is {key!r:.80}.")


def require_function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, {signature}, but it is {value!r:.80}.")
