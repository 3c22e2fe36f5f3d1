"""JAX's explicit sharding, under which each operation must be told how to split its result."""

import contextlib
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding

from .jax_internals import is_eager


def is_typed_by_mesh(array: jax.Array) -> bool:
    """Whether this array's type would clash with those of the arrays that the library makes."""
    sharding = array.sharding
    return (
        isinstance(sharding, NamedSharding)
        and AxisType.Explicit in sharding.mesh.axis_types
        and (any(sharding.spec) or sharding.mesh.abstract_mesh != jax.sharding.get_abstract_mesh())
    )


def outside_any_mesh() -> contextlib.AbstractContextManager[Any]:
    """Suspends `jax.set_mesh`."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    if is_eager():
        return jax.set_mesh(None)
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
