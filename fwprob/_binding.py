"""Binding an objective to its arguments, and reading what one trace of it reveals."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ._derivatives import Derivatives, PlainDerivatives, SampledDerivatives, differentiate
from ._domains import Domain
from ._draws import BLOCK, Sample, Simulator, first_draws
from ._expectation import Expectation, pilot_draws
from ._inputs import as_data, as_key, is_traced, real_dtype
from ._jax_internals import trace
from ._jaxpr import constants, depends_on_first_input, fingerprint, require_indices_in_range
from ._memory import TRACED_ATOMS, require_room_for_probes
from ._objective import ObjectiveError

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Binding(NamedTuple):
    objective: Any
    args: tuple[Any, ...]
    derivatives: Derivatives
    arrays: list[Any]
    """Every array that the objective reads, those that it closes over included."""
    reads_weights: bool
    closes_over_tracers: bool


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


def bind(
    objective: Any, args: Any, dim: int, domain: Domain | None = None, key: Any = None
) -> Binding:
    """Convert the data, and trace the objective once on atoms with `dim` coordinates.

    An `Expectation` is bound to the first block of the draws that `key` gives.
    """
    if not (callable(objective) or isinstance(objective, Expectation)):
        raise TypeError(
            f"objective must be a function of (atoms, weights), but it is {objective!r:.80}."
        )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(y,).")
    sample = (
        first_draws(as_key(key), np.int32(BLOCK)) if isinstance(objective, Expectation) else None
    )
    try:
        return _trace(objective, args, dim, domain, sample, floats=True)
    except _NEEDS_CONCRETE_VALUES:
        pass  # It may only branch on a Python float, which then has to be a constant.
    try:
        return _trace(objective, args, dim, domain, sample, floats=False)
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


def _trace(
    objective: Any,
    args: tuple[Any, ...],
    dim: int,
    domain: Domain | None,
    sample: Sample | None,
    floats: bool,
) -> Binding:
    objective = as_data("objective", objective, floats=floats, lists=False)
    args = as_data("args", args, floats=floats)
    objective, args = jax.tree.map(_hashable, (objective, args))
    draws = None if sample is None else _pilot(objective, args, sample, floats)
    shapes = (TRACED_ATOMS, dim), (TRACED_ATOMS,)
    atoms, weights = (jax.ShapeDtypeStruct(shape, real_dtype()) for shape in shapes)
    try:
        if domain is not None and hasattr(objective, "prepare"):
            objective = objective.prepare(domain, *args)
        arrays, rest = eqx.partition((objective, args, sample), eqx.is_array)

        def evaluate(weights: Any, atoms: Any, arrays: Any) -> Any:
            objective, args, sample = eqx.combine(arrays, rest)
            if sample is None:
                return PlainDerivatives(objective, args).evaluate(atoms, weights)
            return (
                SampledDerivatives(objective, args, sample)
                .block(sample.start)
                .value(atoms, weights)
            )

        traced = trace(evaluate, weights, atoms, arrays)
        require_indices_in_range(traced)
    except (ObjectiveError, *_NEEDS_CONCRETE_VALUES):
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise ObjectiveError(
            f"The objective failed on atoms of shape {shapes[0]} and weights {shapes[1]}. It "
            f"must accept any number of atoms, and its data must match the {dim}-dimensional "
            f"domain. {type(error).__name__}: {error}"
        ) from error
    derivatives = differentiate(objective, args, fingerprint(traced), sample)
    if domain is not None and derivatives.traits.uses_probes:
        require_room_for_probes(traced)
    arrays = jax.tree.leaves((arrays[:2], draws)) + constants(traced)
    return Binding(
        objective,
        args,
        derivatives,
        arrays,
        depends_on_first_input(traced),
        is_traced(constants(traced)),
    )


def _pilot(expectation: Expectation, args: tuple[Any, ...], sample: Sample, floats: bool) -> PyTree:
    try:
        return pilot_draws(expectation, args, sample)
    except (TypeError, jax.errors.JAXIndexError) as error:
        if isinstance(expectation.sample, Simulator) or (
            floats and isinstance(error, _NEEDS_CONCRETE_VALUES)
        ):
            raise
        raise ObjectiveError(
            "sample(key, *args) must be a JAX function whose draws never change shape. For a "
            f"simulator outside JAX, use Expectation.from_batches. {type(error).__name__}: {error}"
        ) from error
