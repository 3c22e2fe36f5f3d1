"""Rows are paired by position, which is wrong for pandas objects whose indexes disagree."""

import itertools

import jax
from jaxtyping import PyTree

from .tables import UserArray, index_of, is_table


def labelled_leaves(tree: PyTree) -> list[tuple[str, UserArray]]:
    """The data frames and series in a pytree, each with its path."""
    leaves = jax.tree_util.tree_leaves_with_path(tree, _is_list_of_numbers)
    return [(jax.tree_util.keystr(path), leaf) for path, leaf in leaves if is_table(leaf)]


def require_same_index(*, only_if_reordered: bool = False, **inputs: PyTree) -> None:
    """Of the pandas objects of equal length in these pytrees.

    Where they may be unrelated, only the same labels in another order are evidence of a mistake.
    """
    indexes = [
        (name + path, index)
        for name, tree in inputs.items()
        for path, leaf in labelled_leaves(tree)
        if (index := index_of(leaf)) is not None
    ]
    for (name, index), (other_name, other) in itertools.combinations(indexes, 2):
        if len(index) != len(other) or index.equals(other):
            continue
        if not only_if_reordered or (index.isin(other).all() and other.isin(index).all()):
            raise ValueError(
                f"The pandas index of {name} differs from that of {other_name}, so their rows may "
                "not belong together. Align them, as in b.loc[a.index], or pair them by position "
                "with .to_numpy()."
            )


def _is_list_of_numbers(node: object) -> bool:
    """It may be long, and is not worth walking."""
    return isinstance(node, list) and bool(node) and isinstance(node[0], int | float)
