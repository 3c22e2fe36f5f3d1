"""Binding an objective to its arguments, and reading what one trace of it reveals."""

import hashlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import numpy as np

from ._derivatives import Derivatives, PlainDerivatives, differentiate
from ._inputs import as_data, is_traced, real_dtype
from ._objective import ObjectiveError

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Binding(NamedTuple):
    objective: Callable[..., Any]
    args: tuple[Any, ...]
    derivatives: Derivatives
    arrays: list[Any]
    """Every array that the objective reads, those that it closes over included."""
    reads_weights: bool


class _ByIdentity:
    """Lets an unhashable object, such as a dataclass, be a key of the compilation cache."""

    def __init__(self, inner: Any):
        self._inner = inner

    def __call__(self, *args: Any) -> Any:
        return self._inner(*args)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def __hash__(self) -> int:
        return id(self._inner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other._inner is self._inner


def _hashable(leaf: Any) -> Any:
    return leaf if eqx.is_array(leaf) or leaf.__hash__ is not None else _ByIdentity(leaf)


def bind(objective: Any, args: Any, dim: int) -> Binding:
    """Convert the data, and trace the objective once on atoms with `dim` coordinates."""
    if not callable(objective):
        raise TypeError(
            f"objective must be a function of (atoms, weights), but it is {objective!r:.80}."
        )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(y,).")
    try:
        return _trace(objective, args, dim, floats=True)
    except _NEEDS_CONCRETE_VALUES:
        pass  # It may only branch on a Python float, which then has to be a constant.
    try:
        return _trace(objective, args, dim, floats=False)
    except jax.errors.TracerArrayConversionError as error:
        raise ObjectiveError(
            "The objective passes a JAX array to NumPy, SciPy or pandas, which cannot be "
            "differentiated. Use jax.numpy and jax.scipy in their place."
        ) from error
    except _NEEDS_CONCRETE_VALUES as error:
        raise ObjectiveError(
            "The objective needs an array's value in Python: in an `if`, a mask, float() or the "
            "math module. Use jax.numpy throughout, and jnp.where to choose."
        ) from error


def _trace(objective: Any, args: tuple[Any, ...], dim: int, floats: bool) -> Binding:
    objective = as_data("objective", objective, floats=floats, lists=False)
    args = as_data("args", args, floats=floats)
    objective, args = jax.tree.map(_hashable, (objective, args))
    arrays, rest = eqx.partition((objective, args), eqx.is_array)

    def evaluate(weights: Any, atoms: Any, arrays: Any) -> Any:
        return PlainDerivatives(*eqx.combine(arrays, rest)).evaluate(atoms, weights)

    # An odd number of atoms, so that mistaking their axis for another is likely to fail.
    atoms, weights = (jax.ShapeDtypeStruct(shape, real_dtype()) for shape in [(13, dim), (13,)])
    try:
        traced = jax.make_jaxpr(evaluate)(weights, atoms, arrays)
    except (ObjectiveError, *_NEEDS_CONCRETE_VALUES):
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise ObjectiveError(
            f"The objective failed on atoms of shape (13, {dim}) and weights of shape (13,). It "
            f"must accept any number of atoms, and its data must match the {dim}-dimensional "
            f"domain. {type(error).__name__}: {error}"
        ) from error
    jaxpr = traced.jaxpr
    constants = _constants(traced)
    reads_weights = any(v is jaxpr.invars[0] for equation in jaxpr.eqns for v in equation.invars)
    derivatives = differentiate(objective, args, _fingerprint(traced, constants))
    return Binding(objective, args, derivatives, jax.tree.leaves(arrays) + constants, reads_weights)


def _constants(traced: jax.extend.core.ClosedJaxpr) -> list[Any]:
    found = [c for c in traced.consts if not jax.dtypes.issubdtype(c.dtype, jax.dtypes.prng_key)]
    for equation in traced.jaxpr.eqns:
        for value in equation.params.values():
            if isinstance(value, jax.extend.core.ClosedJaxpr):
                found += _constants(value)
    return found


def _fingerprint(traced: jax.extend.core.ClosedJaxpr, constants: list[Any]) -> bytes:
    """Changes when a global or closed-over value does, which JAX's own cache would not notice."""
    digest = hashlib.sha1(re.sub("0x[0-9a-f]+", "", str(traced)).encode(), usedforsecurity=False)
    for constant in constants:
        digest.update(b"%d" % id(constant) if is_traced(constant) else np.asarray(constant).tobytes())
    return digest.digest()
