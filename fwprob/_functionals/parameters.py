"""Real parameters that are minimised over beside the measure.

They enter each traced program as an input of their own, so changing them traces nothing again.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._inputs import is_traced, on_device, real_dtype, reals_in_tree
from .._numerics.lifting import STATIC, Lifted, lift, pytree
from .._numerics.switch import XpArray, xp

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree's numbers lie in one vector. The order is that of `ravel_pytree`."""

    structure: Any
    """A `PyTreeDef`, which type checkers do not accept as a type."""
    shapes: tuple[tuple[int, ...], ...]

    def tree(self, flat: XpArray) -> PyTree:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten(flat[a:b].reshape(shape)[()] for a, b, shape in parts)

    @property
    def names(self) -> list[str]:
        """Of each number, as the user would index it."""
        shapes = self.structure.unflatten(range(len(self.shapes)))
        return [
            f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, leaf in jax.tree_util.tree_leaves_with_path(shapes)
            for index in np.ndindex(self.shapes[leaf])
        ]


@pytree
@dataclasses.dataclass(frozen=True)
class Parameters:
    """Stands first in an objective's `args`, if it has any."""

    flat: Float[Array, " k"]
    layout: Layout = dataclasses.field(metadata=STATIC)


def read_parameters(params: PyTree) -> Parameters:
    leaves, structure = jax.tree.flatten(reals_in_tree("params", params))
    if not leaves:
        raise ValueError("params is empty. Give each parameter a start, or leave params out.")
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    return Parameters(on_device(xp.concatenate([leaf.ravel() for leaf in leaves])), layout)


def _is_free(args: tuple[Any, ...]) -> bool:
    return bool(args) and isinstance(args[0], Parameters)


def opened(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments as the user's functions take them, with any parameters at their start."""
    if not _is_free(args):
        return args
    flat = args[0].flat if is_traced(args[0]) else np.asarray(args[0].flat)
    return jax.tree.map(on_device, args[0].layout.tree(flat)), *args[1:]


def lift_with(
    function: Callable[..., Any], args: tuple[Any, ...], *examples: PyTree, **options: int
) -> Lifted:
    """`function(args, *inputs)`, for inputs like `examples`."""
    if not _is_free(args):
        return lift(lambda *inputs: function(args, *inputs), *examples, **options)
    free, *rest = args

    def at(flat: Array, *inputs: PyTree) -> PyTree:
        return function((free.layout.tree(flat), *rest), *inputs)

    return dataclasses.replace(lift(at, free.flat, *examples, **options), params=free.flat)


def at_params(tree: T, flat: Float[Array, " k"] | None) -> T:
    """The same functional, or part of one, at other values of the parameters."""
    if flat is None:
        return tree
    values = flat if is_traced(flat) else np.asarray(flat, real_dtype())

    def holds_params(node: object) -> bool:
        return hasattr(node, "at_params")

    return jax.tree.map(
        lambda node: node.at_params(values) if holds_params(node) else node,
        tree,
        is_leaf=holds_params,
    )
