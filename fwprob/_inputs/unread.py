"""A column that is not sound numbers does no harm until a user's function reads it."""

from typing import NoReturn

import jax

from .errors import ObjectiveError

_OPERATORS = "add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"
_USES = (
    *_OPERATORS,
    *(f"r{name}" for name in _OPERATORS),
    *("eq", "ne", "lt", "le", "gt", "ge", "neg", "pos", "abs", "invert", "hash", "contains"),
    *("bool", "int", "float", "index", "len", "iter", "getitem", "array"),
)
"""Comparisons are among them, since `row["site"] == "north"` would otherwise just be false."""


@jax.tree_util.register_pytree_node_class
class Unread:
    """Stands for such a column in a dict. It holds no arrays, and any use of it is an error."""

    def __init__(self, fault: str):
        self.fault = fault

    def tree_flatten(self) -> tuple[tuple[()], str]:
        return (), self.fault

    @classmethod
    def tree_unflatten(cls, fault: str, _: object) -> "Unread":
        return cls(fault)

    def __repr__(self) -> str:
        return f"Unread({self.fault!r})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ObjectiveError(f"The objective reads a column that it cannot use. {self.fault}")

    # JAX asks whether this exists, and where it does may raise a vaguer error of its own.
    __jax_array__ = property(_refuse)


for _name in _USES:
    setattr(Unread, f"__{_name}__", Unread._refuse)
