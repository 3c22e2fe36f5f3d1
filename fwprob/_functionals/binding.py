"""Binding an objective to its arguments, and reading what one trace of it reveals."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._domains import Domain, View
from .._inputs import as_data
from .._numerics.jax_internals import Equation, Program
from .._numerics.lifting import Lifted
from .._numerics.precision import is_double
from .._numerics.programs import (
    JUMPS,
    applies,
    constants,
    dependences,
    depends_on_input,
    require_indices_in_range,
)
from .._numerics.sequences import Seed
from .._numerics.switch import XpArray
from .base import Functional
from .composite import ObjectiveError, RowTerms
from .draws import BLOCK, Batches, Sample, Simulator, first_draws
from .expectation import Expectation, checked_sampler
from .forms import functional_of, loss_of
from .parameters import Parameters, opened
from .plain import TRACED_ATOMS, Plain
from .sampled import Sampled
from .viewed import viewed
from .worst_case import WorstCase

_KINKS_OF_SCALARS = {"max", "min", "abs"}
_CHOICES_IN_ARRAYS = {"reduce_max", "reduce_min", "argmax", "argmin", "sort"}
_SMOOTH_IN_ABS = {"log", "square", "integer_pow"}
"""These leave no kink of an absolute value that a finite J could sit on."""
_FACTORISATIONS = {"lu", "cholesky", "eigh"}
"""The logarithm of a determinant is a design's criterion."""

_HOLDS_FLOAT32 = (
    "It is solved in float64, but holds float32 arrays. Make those with NumPy, or inside the "
    'objective; or give dtype="float32". '
)

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Traits(NamedTuple):
    """What the operations in an objective's program suggest of its h."""

    may_jump: bool
    """Whether h may jump, as far as the operations on the atoms show."""
    takes_maximum: bool
    """Of several integrals, without being a `WorstCase`."""
    takes_logs: bool
    """Of integrals, as a likelihood does."""
    is_mixture: bool
    """Whether it is a `Composite` with `log`, or was found to be a likelihood of that form."""


class Binding(NamedTuple):
    objective: PyTree
    args: tuple[Any, ...]
    """Any `Parameters` come first."""
    functional: Functional
    arrays: list[XpArray]
    """Every array that the objective reads, those that it closes over included."""
    reads_weights: bool
    traits: Traits
    view: View
    domain: Domain | None
    """The one that the objective was prepared for."""
    plain: Plain | None = None
    """The user's own function, if `functional` is a form that was found in it."""
    account: str = ""
    """Of the structure that the solve uses, for the user."""


def offers_smoothing(objective: PyTree) -> bool:
    """An objective that turns out to need no smoothing returns itself from `smoothed`."""
    return hasattr(objective, "smoothed") and objective.smoothed(1.0) is not objective


def bind(
    objective: PyTree,
    args: tuple[Any, ...],
    view: View,
    seed: Seed,
    domain: Domain | None = None,
    params: Parameters | None = None,
) -> Binding:
    """Convert the data, and trace the objective on atoms as `view` shows them.

    An `Expectation` is bound to the first block of the draws that `seed` gives.
    """
    if not (callable(objective) or isinstance(objective, Expectation | WorstCase)):
        raise TypeError(
            f"objective must be a function of (atoms, weights), but it is {objective!r:.80}."
        )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(y,).")
    try:
        return _bind(objective, args, view, seed, domain, params, floats=True)
    except _NEEDS_CONCRETE_VALUES:
        pass  # It may only branch on a Python float, which then has to be a constant.
    try:
        return _bind(objective, args, view, seed, domain, params, floats=False)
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


def _bind(
    objective: PyTree,
    args: tuple[Any, ...],
    view: View,
    seed: Seed,
    domain: Domain | None,
    params: Parameters | None,
    floats: bool,
) -> Binding:
    objective = as_data("objective", objective, floats=floats, lists=False)
    args, sampler, draws = as_data("args", args, floats=floats), None, None
    args, dim = args if params is None else (params, *args), view.dim
    sample = first_draws(seed, BLOCK) if isinstance(objective, Expectation) else None
    if sample is not None:
        sampler, draws = _sampler(objective, args, sample, floats)
    try:
        if domain is not None and hasattr(objective, "prepare"):
            shown = domain.abridged() if getattr(objective, "prepares_on_a_part", False) else domain
            objective = objective.prepare(shown.as_given, *opened(args))  # pyright: ignore
        objective = viewed(objective, view)
        if sample is None:
            functional = functional_of(objective, args, dim, domain)
        else:
            functional = Sampled(loss_of(objective.loss, args, dim, draws, domain), sampler, sample)
        core = _core(functional)
        programs = _programs(core)
        for program in programs:
            require_indices_in_range(program)
    except (ObjectiveError, *_NEEDS_CONCRETE_VALUES):
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        is_of_a_dict = isinstance(error, AttributeError | KeyError)
        if "closes over" in str(error) or (is_of_a_dict and not view.described):
            raise
        raise _failed_on_atoms(error, objective, view, params) from error
    found = jax.tree.leaves((objective, args, draws)) + [c for p in programs for c in constants(p)]
    arrays = list({id(array): array for array in found if eqx.is_array(array)}.values())
    # The weights are a plain function's second input, and their integral is a loss's first.
    measure = int(functional.costs.uses_probes)
    reads_weights = depends_on_input(programs[-1], measure)
    traits = Traits(
        # A solver compares numbers to choose its steps, which does not make its result jump.
        may_jump=applies(programs[0], JUMPS, not functional.costs.runs_solver),
        takes_maximum=_takes_maximum(programs[-1], measure)
        and not isinstance(objective, WorstCase),
        takes_logs=is_likelihood(core),
        is_mixture=getattr(core, "log", False),
    )
    return Binding(objective, args, functional, arrays, reads_weights, traits, view, domain)


def _failed_on_atoms(
    error: Exception, objective: object, view: View, params: Parameters | None
) -> ObjectiveError:
    cases = "It is called as objective(atoms, weights, theta, *args). "
    free = "It receives params as the first of its args. " * (params is not None)
    dim = view.sizes[0]
    shapes = (
        f"The objective failed on atoms of shape {(TRACED_ATOMS, dim)} and weights "
        f"{(TRACED_ATOMS,)}. It must accept any number of atoms, and its data must match the "
        f"{dim}-dimensional domain. "
    )
    return ObjectiveError(
        (
            f"The objective failed on {TRACED_ATOMS} atoms. {view.described}"
            if view.described
            else shapes
        )
        + f"{cases * isinstance(objective, WorstCase)}{free}"
        f"{_HOLDS_FLOAT32 * ('float32' in str(error) and is_double())}"
        f"{type(error).__name__}: {error}"
    )


def _sampler(
    expectation: Expectation, args: tuple[Any, ...], sample: Sample, floats: bool
) -> tuple[Lifted | Batches, PyTree]:
    try:
        return checked_sampler(expectation, args, sample)
    except (TypeError, jax.errors.JAXIndexError) as error:
        may_retry = floats and isinstance(error, _NEEDS_CONCRETE_VALUES)
        if isinstance(expectation.sample, Simulator) or may_retry:
            raise
        raise ObjectiveError(
            "sample(key, *args) must be a JAX function whose draws never change shape. For a "
            f"simulator outside JAX, use Expectation.from_batches. {type(error).__name__}: {error}"
        ) from error


def _core(functional: Functional) -> Plain | RowTerms:
    held = jax.tree.leaves(functional, is_leaf=lambda node: isinstance(node, Plain | RowTerms))
    (core,) = (node for node in held if isinstance(node, Plain | RowTerms))
    return core


def _takes_maximum(last: Program, measure: int) -> bool:
    """Whether it chooses among values that all depend on the measure, its input of that index.

    A maximum over the atoms or a floor under a density does not. Nor does one inside a function
    with a derivative rule of its own, such as `logaddexp`, or one that only sets a threshold.
    """
    labels = [frozenset(["measure"] * (i == measure)) for i in range(len(last.inputs))]

    def chooses(equation: Equation, readers: list[Equation]) -> bool:
        shape = equation.inputs[0].shape
        if equation.name in _CHOICES_IN_ARRAYS:
            return math.prod(shape) > 1 and TRACED_ATOMS not in shape
        if equation.name == "abs" and {reader.name for reader in readers} & _SMOOTH_IN_ABS:
            return False
        return equation.name in _KINKS_OF_SCALARS and math.prod(shape) == 1

    return any(
        operands and all(operands) and chooses(equation, readers)
        for equation, operands, readers in dependences(last, labels, {"custom_jvp_call"}, JUMPS)
    )


def is_likelihood(core: Plain | RowTerms) -> bool:
    """Whether it seems to take the logarithms of integrals."""
    if isinstance(core, RowTerms) and (core.log or core.factored):
        return core.log
    last = _programs(core)[-1]
    return applies(last, {"log"}) and not applies(last, _FACTORISATIONS)


def _programs(core: Plain | RowTerms) -> list[Program]:
    """Of the user's functions. The last is the one that returns J."""
    lifted: list[Any] = (
        [core.traced_at(TRACED_ATOMS).program]
        if isinstance(core, Plain)
        else [core.feature, core.loss]
    )
    return [function.program for function in lifted]
