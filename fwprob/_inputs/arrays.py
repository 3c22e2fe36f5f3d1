"""Turning what users pass into arrays, with errors that name the argument and the cure."""

import datetime
import functools
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from .._numerics.bulk import has_nan, is_bulky
from .._numerics.device import placed, shares_host_memory
from .._numerics.meshes import is_typed_by_mesh
from .._numerics.precision import real_dtype
from .._numerics.switch import XpArray, is_eager, is_traced
from .._numerics.threads import by_blocks, copied
from .indexes import require_same_index
from .names import require_one_order
from .tables import UserArray, is_table, to_numbers
from .unread import Unread

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
USE_FLOAT64 = f"Use float64: leave dtype out, and under a trace call {ENABLE_X64} first."
_CORRECT_THE_ROW = "Drop that row, or correct it."
_FINEST_SHARE = 1e-3
"""float32 must resolve this share of a spread, or the answer would have under three digits."""
_CONSTANT_WITHIN = 1e-13
"""A spread at float64's own rounding is a constant that was computed, not data to resolve."""
_CELLS = str, type(None), datetime.date, datetime.timedelta
"""What a table may hold besides numbers."""


def require(name: str, values: XpArray, valid: XpArray, rule: str, cure: str) -> None:
    """Raise a `ValueError` that shows the first entry of `values` that is not `valid`."""
    if is_traced((values, valid)) or np.all(valid):
        return
    valid = np.asarray(valid)
    index = np.unravel_index(np.argmin(valid), valid.shape)
    entry = f"{name}[{', '.join(map(str, index))}]" if index else "it"
    found = np.broadcast_to(values, valid.shape)[index]
    raise ValueError(f"{name} must {rule}, but {entry} is {found}. {cure}")


def reals(name: str, values: UserArray, cure: str = _CORRECT_THE_ROW) -> XpArray:
    """Finite, non-empty numbers as a float64 NumPy array. Traced values pass unchecked.

    Checks run in NumPy because each eager JAX operation costs a compilation.
    """
    array = reals_with_gaps(name, values)
    if not (is_traced(array) or all(by_blocks(lambda block: np.isfinite(block).all(), array))):
        require(name, array, np.isfinite(array), "be finite", cure)
    return array


def reals_with_gaps(name: str, values: UserArray) -> XpArray:
    """As `reals`, but infinities pass, and whatever marks a missing value becomes NaN."""
    if is_traced(values):
        return jnp.asarray(values, real_dtype())
    array = to_numbers(name, values)
    if np.iscomplexobj(array):
        raise ValueError(
            f"{name} must be real numbers, but they are complex. Stack their real and imaginary "
            "parts, or take the real part if that is all that matters."
        )
    _require_entries(name, array)
    return array if array.dtype == np.float64 else copied(array, np.float64)


def _require_entries(name: str, array: np.ndarray) -> None:
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}). Give it at least one entry.")


def rows_of_points(name: str, values: UserArray, cure: str = _CORRECT_THE_ROW) -> XpArray:
    """Points as rows, of shape (n, d). A flat sequence means d = 1."""
    array = reals(name, values, cure)
    if array.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {array.shape}. Reshape it.")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def count(name: str, value: UserArray, minimum: int = 1) -> int:
    """A whole number. Floats such as 1e6 are accepted."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number, at least {minimum}, but it is {value!r}.")
    return int(value)  # pyright: ignore[reportArgumentType]


def require_resolution(name: str, magnitude: XpArray, spread: XpArray) -> None:
    """Refuse float32 where its spacing at `magnitude` is coarse beside `spread`."""
    if real_dtype() == np.float64 or is_traced((magnitude, spread)):
        return
    by_blocks(functools.partial(_require_resolved, name), *np.broadcast_arrays(magnitude, spread))


def _require_resolved(name: str, values: np.ndarray, spread: np.ndarray) -> None:
    magnitude, limits = np.abs(values), np.finfo(np.float32)
    coarse = (limits.eps * magnitude > _FINEST_SHARE * spread) | (spread < limits.tiny)
    lost = (coarse & (spread > 0)) | (magnitude > limits.max)
    if lost.any():
        raise ValueError(
            f"float32 cannot resolve {name}: differences of {spread[lost][0]:.3g} matter among "
            f"values near {magnitude[lost][0]:.3g}. Centre and rescale the data. {USE_FLOAT64}"
        )


def on_device(values: UserArray) -> Array:
    """A JAX array on the working device, with floats in the working dtype."""
    if is_traced(values):
        return values
    if isinstance(values, jax.Array) and values.is_fully_addressable and is_typed_by_mesh(values):
        values = np.asarray(values)
    if isinstance(values, jax.Array) and (
        values.dtype == real_dtype() or not jnp.issubdtype(values.dtype, jnp.floating)
    ):
        return placed(values)
    array = np.asarray(values)
    dtype = real_dtype() if array.dtype.kind == "f" else array.dtype
    # JAX would share the memory of an aligned array with its owner, who may change it.
    if shares_host_memory() or not is_eager() or array.dtype != dtype:
        return placed(copied(array, dtype))
    return placed(array).block_until_ready()


def _is_array(node: object) -> bool:
    """Whether NumPy reads this as one array. A list must hold numbers, or tables."""
    if isinstance(node, list):
        return all(isinstance(x, numbers.Number) or is_table(x) or _is_nested(x) for x in node)
    return hasattr(type(node), "__array__") and not isinstance(node, Unread)


def _is_nested(item: object) -> bool:
    return isinstance(item, list) and _is_array(item)


def _is_column(node: object) -> bool:
    """Among rows, a list of text or one with gaps is a column too."""
    return _is_array(node) or (isinstance(node, list) and any(isinstance(x, _CELLS) for x in node))


def as_data(
    name: str, tree: PyTree, *, floats: bool = True, lists: bool = True, are_rows: bool = False
) -> PyTree:
    """Convert the data in a pytree to JAX arrays, so that new data compiles nothing.

    Python floats and lists of numbers are data too, unless switched off. Python ints may be
    shapes, so they stay, and so does NumPy's text unless these `are_rows`. Infinities pass, since
    they are how censoring is written. A faulty entry of a dict is an error only once it is read.
    """
    is_data = _is_column if are_rows else _is_array

    def convert(path: KeyPath, leaf: UserArray) -> object:
        if is_traced(leaf) or not (is_data(leaf) or (floats and isinstance(leaf, float))):
            return leaf
        if isinstance(leaf, jax.Array) and (
            jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or not leaf.is_fully_addressable
        ):
            return leaf
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "US" and not are_rows:
            return leaf
        try:
            return _as_array(name + jax.tree_util.keystr(path), leaf)
        except ValueError as error:
            if path and isinstance(path[-1], jax.tree_util.DictKey):
                return Unread(str(error))
            raise

    require_same_index(only_if_reordered=True, **{name: tree})
    require_one_order(name, tree, {})
    return jax.tree_util.tree_map_with_path(convert, tree, is_leaf=is_data if lists else None)


def _as_array(name: str, values: UserArray) -> Array:
    is_ready = isinstance(values, jax.Array) and is_bulky(values) and values.dtype == real_dtype()
    if is_ready and values.size and not has_nan(values):
        return on_device(values)
    array = to_numbers(name, values)
    _require_entries(name, array)
    if array.dtype.kind == "f" and np.isnan(by_blocks(np.min, array)).any():
        require(name, array, ~np.isnan(array), "have no NaN", "Drop that row, or fill it in.")
    if array.dtype.kind in "fi" and real_dtype() == np.float32 != array.dtype:
        _require_faithful_cast(name, array)
    return on_device(_widened(values if isinstance(values, jax.Array) else array))


def _widened(array: XpArray) -> XpArray:
    """Narrow and unsigned integers wrap around, and JAX takes their quotients in float32."""
    widest = jax.dtypes.canonicalize_dtype(np.int64)
    is_raw_key = (
        isinstance(array, jax.Array) and array.dtype == np.uint32 and array.shape[-1:] == (2,)
    )
    if array.dtype.kind not in "iu" or array.dtype in (widest, np.int64) or is_raw_key:
        return array
    fits = np.can_cast(array.dtype, widest) or np.asarray(array).max() <= np.iinfo(widest).max
    return array.astype(widest) if fits else array


def reals_in_tree(name: str, tree: PyTree) -> PyTree:
    """Each leaf of a pytree as finite numbers. A list of numbers is one leaf."""

    def convert(path: KeyPath, leaf: UserArray) -> object:
        return reals(name + jax.tree_util.keystr(path), leaf, "Give it a finite start.")

    return jax.tree_util.tree_map_with_path(convert, tree, is_leaf=_is_array)


def _require_faithful_cast(name: str, array: np.ndarray) -> None:
    if array.dtype.kind == "i":
        require(name, array, np.abs(array) < 2**31, "fit in 32 bits", USE_FLOAT64)
        return
    least, greatest = np.array(by_blocks(lambda block: (block.min(), block.max()), array)).T
    ends = np.array([least.min(), greatest.max()], np.float64)
    if (finite := ends if np.isfinite(ends).all() else array[np.isfinite(array)]).size:
        magnitude, spread = np.float64(np.abs(finite).max()), np.ptp(finite.astype(np.float64))
        require_resolution(
            name, magnitude, spread if spread > _CONSTANT_WITHIN * magnitude else 0.0
        )


def as_key(key: UserArray) -> Array:
    """A typed key. `None` is a fixed one, so that runs repeat."""
    if key is None:
        key = np.zeros(2, np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jax.device_put(key), impl="threefry2x32")
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), but it is {key!r:.80}.")


def require_function(name: str, value: object, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, {signature}, but it is {value!r:.80}.")
