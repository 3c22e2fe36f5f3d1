"""Where two inputs both name their columns, the names say which belong together."""

import itertools

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from .indexes import labelled_leaves
from .tables import (
    Names,
    UserArray,
    all_labels,
    column_names,
    entry_names,
    index_labels,
    index_names,
    is_frame,
    is_table,
    take,
)

FrameColumns = tuple[tuple[str, Names], ...]
"""For each data frame in a pytree, its path and the names of its columns."""


def places_of(name: str, found: Names, wanted: Names, of: str) -> list[int] | None:
    """Where each wanted name is found. None if position serves, as for `a, b` and `a_se, b_se`."""
    if found != wanted and wanted and all(wanted) and all(found.count(x) == 1 for x in wanted):
        return [found.index(x) for x in wanted]
    _require_agreement(name, found, of, wanted)
    return None


def _require_agreement(name: str, names: Names, other: str, others: Names) -> None:
    """That no name is in one place here, and in another there."""
    if any(x and x in others and others[k : k + 1] != (x,) for k, x in enumerate(names)):
        raise ValueError(
            f"The columns of {name} are {list(names)}, but those of {other} are {list(others)}. "
            "Give both the same columns in one order, or pair them by position with .to_numpy()."
        )


def has_labels(values: UserArray, wanted: Names) -> bool:
    """Numbers may only count rows or columns. If they are the names wanted, they are names too."""
    if not is_table(values) or np.shape(values)[-1] != len(wanted):
        return False
    return set(all_labels(values)) == set(wanted)


def by_name(
    name: str, values: UserArray, wanted: Names, of: str, *, needs_all: bool = False
) -> UserArray:
    """A data frame's columns, or a series' entries, in the order wanted. Any others are dropped.

    With `needs_all`, a data frame with other names is an error, unless there is only one column.
    """
    if not is_frame(values) and len(wanted) < 2:  # A series is then a column, and not a point.
        return values
    found = column_names(values) if is_frame(values) else index_names(values)
    if has_labels(values, wanted):
        found = all_labels(values)
    elif not wanted and found and set(found) == set(map(str, range(len(found)))):
        _require_agreement(name, found, of, tuple(sorted(found, key=int)))
    if needs_all and is_frame(values) and found and len(wanted) > 1 and set(wanted) - set(found):
        raise ValueError(
            f"{name} needs the columns {list(wanted)} of {of}, but it has {list(found)}. Rename "
            "them, or pair them by position with .to_numpy()."
        )
    places = places_of(name, found, wanted, of)
    return values if places is None else take(values, places)


def square_by_name(name: str, matrix: UserArray, wanted: Names, of: str) -> UserArray:
    """A matrix whose rows and columns both stand for coordinates, such as `frame.cov()`."""
    if not is_frame(matrix):
        return matrix
    found = index_labels(matrix)
    if set(found) != set(wanted):
        found = index_names(matrix) or column_names(matrix)
    rows = places_of(name, found, wanted, of)
    matrix = by_name(name, matrix, wanted, of)
    return matrix if rows is None or len(matrix) <= max(rows) else np.asarray(matrix)[rows]


def frame_columns(tree: PyTree) -> FrameColumns:
    leaves = labelled_leaves(tree)
    return tuple((path, column_names(leaf)) for path, leaf in leaves if is_frame(leaf))


def with_columns(name: str, tree: PyTree, columns: FrameColumns) -> PyTree:
    """New rows, with the columns that each data frame had in the model's own rows."""

    def matched(keys: KeyPath, leaf: UserArray) -> UserArray:
        path = jax.tree_util.keystr(keys)
        return by_name(name + path, leaf, dict(columns).get(path, ()), "the model", needs_all=True)

    return jax.tree_util.tree_map_with_path(matched, tree) if columns else tree


def require_one_order(name: str, tree: PyTree, known: dict[str, Names]) -> None:
    """Of any `known` names and the tables in a pytree, which a user's code pairs by position.

    They may be unrelated, so only the same names in another order are evidence of a mistake.
    """
    tables = [(name + path, leaf) for path, leaf in labelled_leaves(tree)]
    known = known | {path: column_names(leaf) for path, leaf in tables if is_frame(leaf)}
    widths = set(map(len, known.values()))
    known |= {p: entry_names(x) for p, x in tables if not is_frame(x) and len(x) in widths}
    for (one, names), (other, others) in itertools.combinations(known.items(), 2):
        if set(names) == set(others):
            _require_agreement(one, names, other, others)


def names_of(source: object) -> Names:
    """Of the coordinates of a domain, a model, a measure or a solution."""
    names = getattr(source, "coordinate_labels", ())
    return names if isinstance(names, tuple) else ()


def coordinate_names(dim: int, *sources: object) -> Names:
    """Those of the first source that has one for each coordinate. No other may contradict it."""
    found = [(f"the {type(x).__name__}", names_of(x)) for x in sources if len(names_of(x)) == dim]
    for one, other in itertools.combinations(found, 2):
        _require_agreement(*one, *other)
    return found[0][1] if found else ()
