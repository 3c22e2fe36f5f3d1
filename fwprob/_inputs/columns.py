"""Checks on the columns of a data set."""

import jax
import numpy as np
from jaxtyping import PyTree

from .._numerics.switch import XpArray
from .arrays import as_data, reals, require
from .indexes import require_same_index
from .tables import UserArray
from .unread import Unread


def as_rows(name: str, data: PyTree) -> PyTree:
    """An array, or a pytree of arrays, of equal length."""
    require_same_index(**{name: data})
    data = as_data(name, data, are_rows=True)
    lengths = [getattr(column, "shape", ())[:1] for column in jax.tree.leaves(data)]
    if not lengths and (unread := jax.tree.leaves(data, lambda x: isinstance(x, Unread))):
        raise ValueError(unread[0].fault)
    if len(set(lengths)) != 1 or () in lengths:
        raise ValueError(
            f"Each array in {name} needs one entry per row, but their lengths are {lengths}. "
            "Pass what all rows share through args."
        )
    return data


def column(name: str, values: UserArray) -> XpArray:
    """One number for each observation."""
    array = reals(name, values)
    if array.ndim > 2 or array.shape[1:] not in [(), (1,)]:
        raise ValueError(f"{name} must have shape (N,), not {array.shape}. Pass a single column.")
    return array.reshape(-1)


def per_row(name: str, values: UserArray, rows: int, of: str) -> XpArray:
    """One number for all the rows of `of`, or one for each."""
    array = reals(name, values)
    if array.ndim == 0:
        return array
    array = column(name, array)
    require_length(name, array, rows, of)
    return array


def require_length(name: str, array: XpArray, rows: int, of: str) -> None:
    if len(array) != rows:
        raise ValueError(
            f"{name} has {len(array)} rows, but {of} has {rows}. Give one for each row of {of}."
        )


def require_counts(name: str, values: XpArray) -> None:
    whole = (values >= 0) & (values == values.round())
    require(name, values, whole, "be whole numbers ≥ 0", "Pass raw counts, not rates or shares.")


def positive_number(name: str, value: UserArray) -> XpArray:
    number = reals(name, value, "Give it a finite value.")
    if number.ndim:
        raise ValueError(f"{name} must be one number, not of shape {number.shape}.")
    require(name, number, number > 0, "be positive", "Give it a value above zero.")
    return number


def probabilities(name: str, values: UserArray) -> XpArray:
    levels = reals(name, values, "Give levels in [0, 1].")
    cure = "Give a probability, not a percentage."
    require(name, levels, (levels >= 0) & (levels <= 1), "lie in [0, 1]", cure)
    return levels


def row_weights(name: str, values: UserArray, rows: int, of: str) -> XpArray:
    """Non-negative weights, one for each row, not all zero. `None` means equal ones."""
    weights = per_row(name, 1.0 if values is None else values, rows, of) * np.ones(rows)
    require(name, weights, weights >= 0, "be non-negative", "Drop that row, or correct it.")
    require(f"the sum of {name}", weights.sum(), weights.sum() > 0, "be positive", "Keep some row.")
    return weights


def require_vectors(atoms: object) -> None:
    if isinstance(atoms, dict):
        parts = ", ".join(f"atoms[{key!r}]" for key in atoms)
        raise TypeError(
            "This model takes each atom as one vector, but these have named coordinates. Join "
            f"them in the order that the model expects, as in jnp.hstack([{parts}])."
        )


def require_dim(x: XpArray, dim: int, of: str) -> None:
    require_vectors(x)
    if x.shape[-1] != dim:
        raise ValueError(
            f"{of} has {dim} coordinate{'s' * (dim > 1)}, but the atoms have {x.shape[-1]}. "
            f"Use a domain of dimension {dim}."
        )
