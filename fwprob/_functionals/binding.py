"""Binding an objective to its arguments, and reading what one trace of it reveals."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._domains import Domain
from .._inputs import as_data
from .._numerics.jax_internals import Program
from .._numerics.lifting import reals_of
from .._numerics.programs import (
    applies,
    constants,
    depends_on_input,
    nested,
    require_indices_in_range,
)
from .._numerics.sequences import FIXED_SEED, Seed
from .base import Functional
from .composite import ObjectiveError, RowTerms, has_structure, row_terms, rows_of
from .draws import BLOCK, Simulator, first_draws
from .expectation import Expectation, checked_sampler
from .parameters import Parameters, lift_with, opened
from .plain import Plain, Source
from .row_mean import RowMean
from .sampled import Sampled
from .sharded import OnMesh
from .sharding import Sharded
from .worst_case import WorstCase

_TRACED_ATOMS = 13
"""An odd number, so that mistaking the atoms' axis for another is likely to fail."""
FIRST_CASES = 32
"""Slots for the cases of a `WorstCase`. Most adversaries need a few, and each a twin or two."""
_JUMPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign"}
_MAXIMA = {"max", "min", "reduce_max", "reduce_min", "argmax", "argmin", "sort", "abs"}
_FACTORISATIONS = {"lu", "cholesky", "eigh"}
"""The logarithm of a determinant is a design's criterion."""

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Binding(NamedTuple):
    objective: Any
    args: tuple[Any, ...]
    """Any `Parameters` come first."""
    functional: Any
    arrays: list[Any]
    """Every array that the objective reads, those that it closes over included."""
    reads_weights: bool
    may_jump: bool
    """Whether h may, as far as the operations on the atoms show."""
    takes_maximum: bool
    is_likelihood: bool
    """Whether it takes logarithms of integrals, as a mixture's likelihood does."""

    @property
    def is_smoothed(self) -> bool:
        """An objective that turns out to need no smoothing returns itself from `smoothed`."""
        objective = self.objective
        return hasattr(objective, "smoothed") and objective.smoothed(1.0) is not objective


def bind(
    objective: Any,
    args: Any,
    dim: int,
    seed: Seed,
    domain: Domain | None = None,
    params: Parameters | None = None,
) -> Binding:
    """Convert the data, and trace the objective on atoms with `dim` coordinates.

    An `Expectation` is bound to the first block of the draws that `seed` gives.
    """
    if not (callable(objective) or isinstance(objective, Expectation | WorstCase)):
        raise TypeError(
            f"objective must be a function of (atoms, weights), but it is {objective!r:.80}."
        )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(y,).")
    try:
        return _bind(objective, args, dim, seed, domain, params, floats=True)
    except _NEEDS_CONCRETE_VALUES:
        pass  # It may only branch on a Python float, which then has to be a constant.
    try:
        return _bind(objective, args, dim, seed, domain, params, floats=False)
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
    objective: Any, args: Any, dim: int, seed: Seed, domain: Domain | None, params: Parameters | None, floats: bool
) -> Binding:
    objective = as_data("objective", objective, floats=floats, lists=False)
    args, sampler, draws = as_data("args", args, floats=floats), None, None
    args = args if params is None else (params, *args)
    sample = first_draws(seed, BLOCK) if isinstance(objective, Expectation) else None
    if sample is not None:
        sampler, draws = _sampler(objective, args, sample, floats)
    try:
        if domain is not None and hasattr(objective, "prepare"):
            objective = objective.prepare(domain, *opened(args))  # pyright: ignore
        if sample is None:
            functional = functional_of(objective, args, dim)
        else:
            functional = Sampled(_loss_of(objective.loss, args, dim, draws), sampler, sample)
        programs = _programs(functional)
        for program in programs:
            require_indices_in_range(program)
    except (ObjectiveError, *_NEEDS_CONCRETE_VALUES):
        raise
    except (IndexError, TypeError, ValueError) as error:
        if "closes over" in str(error):
            raise
        cases = "It is called as objective(atoms, weights, theta, *args). "
        free = "It receives params as the first of its args. " * (params is not None)
        raise ObjectiveError(
            f"The objective failed on atoms of shape {(_TRACED_ATOMS, dim)} and weights "
            f"{(_TRACED_ATOMS,)}. It must accept any number of atoms, and its data must match the "
            f"{dim}-dimensional domain. {cases * isinstance(objective, WorstCase)}{free}"
            f"{type(error).__name__}: {error}"
        ) from error
    found = jax.tree.leaves((objective, args, draws)) + [c for p in programs for c in constants(p)]
    arrays = list({id(array): array for array in found if eqx.is_array(array)}.values())
    # The weights are a plain function's second input, and their integral is a loss's first.
    reads_weights = depends_on_input(programs[-1], int(functional.costs.uses_probes))
    return Binding(
        objective,
        args,
        functional,
        arrays,
        reads_weights,
        applies(programs[0], _JUMPS),
        applies(programs[-1], _MAXIMA),
        _takes_logs(_core(functional), programs[-1]),
    )


def _sampler(expectation: Expectation, args: Any, sample: Any, floats: bool) -> Any:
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


def functional_of(objective: Any, args: tuple[Any, ...], dim: int) -> Any:
    """Of any objective but an `Expectation`, as it computes now."""
    if isinstance(objective, Sharded):
        if objective.rows is None:
            return OnMesh(functional_of(objective.objective, args, dim), None, objective.mesh)
        per_row = _loss_of(objective.objective, args, dim, objective.rows[0])
        return OnMesh(per_row, objective.rows, objective.mesh)
    if isinstance(objective, WorstCase):
        # The mean over a few cases, which is what the checks see. A solve puts in its own.
        over = objective.over._frozen()
        cases = over._retract(over._spread(FIXED_SEED, FIRST_CASES))
        per_case = _loss_of(objective.objective, args, dim, cases)
        return per_case.on_rows(cases, np.ones(FIRST_CASES))
    if has_structure(objective):
        rows = rows_of(objective)
        return RowMean(lifted_terms(partial(row_terms, objective), args, dim, rows), rows)
    return _plain(Source(objective, args, dim))


def _loss_of(loss: Any, args: tuple[Any, ...], dim: int, rows: PyTree) -> Plain | RowMean:
    """Of `loss(atoms, weights, row, *args)`, for rows like these."""
    if has_structure(loss) and loss.data is None:
        return RowMean(lifted_terms(partial(row_terms, loss, has_row=True), args, dim, rows), None)
    return _plain(Source(loss, args, dim, (_one_of(rows),)))


def _one_of(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.typeof(x).dtype), rows)


def lifted_terms(
    given: Callable[[tuple[Any, ...]], RowTerms], args: tuple[Any, ...], dim: int, rows: PyTree
) -> RowTerms:
    """A feature and a loss see one point and one row, so one trace serves every size."""
    terms, row = given(args), _one_of(rows)
    feature = lift_with(lambda args, *at: given(args).feature(*at), args, reals_of(dim), row)
    shape = feature.result.shape[:1] * 2 if terms.factored else feature.result.shape
    loss = lift_with(lambda args, *at: given(args).loss(*at), args, reals_of(*shape), row)
    return RowTerms(feature, loss, terms.log, terms.factored)


def _plain(source: Source) -> Plain:
    parts = nested(source.traced_at(_TRACED_ATOMS).program)
    shapes = (v.shape for part in parts for equation in part.equations for v in equation.outputs)
    largest = max((math.prod(shape) for shape in shapes if _TRACED_ATOMS in shape), default=0)
    return Plain(source, max(largest // _TRACED_ATOMS, 1))


def _core(functional: Functional) -> Plain | RowTerms:
    held = jax.tree.leaves(functional, is_leaf=lambda node: isinstance(node, Plain | RowTerms))
    (core,) = (node for node in held if isinstance(node, Plain | RowTerms))
    return core


def _takes_logs(core: Plain | RowTerms, last: Program) -> bool:
    if isinstance(core, RowTerms) and (core.log or core.factored):
        return core.log
    return applies(last, {"log"}) and not applies(last, _FACTORISATIONS)


def _programs(functional: Functional) -> list[Program]:
    """Of the user's functions. The last is the one that returns J."""
    core = _core(functional)
    lifted: Any = (
        [core.traced_at(_TRACED_ATOMS).program]
        if isinstance(core, Plain)
        else [core.feature, core.loss]
    )
    return [function.program for function in lifted]
