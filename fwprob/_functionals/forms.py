"""Tracing a user's functions, and choosing the functional that their derivatives allow."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._domains import Domain, stencil_of
from .._numerics.lifting import Lifted, derived, lift, reals_of
from .._numerics.modes import Mode, if_possible, value_and_jacobian
from .._numerics.programs import all_equations, is_long_loop, may_lack_a_mode
from .._numerics.sequences import FIXED_SEED
from .base import Functional
from .blocks import num_rows
from .composite import ObjectiveError, RowTerms, has_structure, row_terms, rows_of
from .first_order import FirstOrder
from .parameters import lift_with
from .plain import TRACED_ATOMS, Plain, Source
from .row_mean import RowMean
from .sharded import OnMesh
from .sharding import Sharded
from .tabulated import Tabulated
from .viewed import with_its_structure
from .worst_case import WorstCase

FIRST_CASES = 32
"""Slots for the cases of a `WorstCase`: most adversaries need a few, and each a twin or two."""
_TOO_MANY_ROWS_TO_TABULATE = 2**14
"""From this many rows, a table takes too much memory to be worth the compilation that it saves."""


def functional_of(
    objective: Any,
    args: tuple[Any, ...],
    dim: int,
    domain: Domain | None = None,
) -> Functional:
    """Of any objective but an `Expectation`, as it computes now.

    Any differences in x stay within the box around `domain`.
    """
    if isinstance(objective, Sharded):
        if objective.rows is None:
            inner = functional_of(objective.objective, args, dim, domain)
            return OnMesh(inner, None, objective.mesh)
        per_row = loss_of(objective.objective, args, dim, objective.rows[0], domain)
        return OnMesh(per_row, objective.rows, objective.mesh)
    if isinstance(objective, WorstCase):
        # The mean over a few cases, which is what the checks see. A solve puts in its own.
        over = objective.over.frozen()
        cases = over.retract(over.spread(FIXED_SEED, FIRST_CASES))
        per_case = loss_of(objective.objective, args, dim, cases, domain)
        return per_case.on_rows(cases, np.ones(FIRST_CASES))
    if has_structure(objective := with_its_structure(objective)):
        rows = rows_of(objective)
        if found := row_mean(partial(row_terms, objective), args, dim, rows, domain):
            return found.on_rows(rows, None)
    return _plain(Source(objective, args, dim), domain)


def loss_of(
    loss: Callable[..., Any], args: tuple[Any, ...], dim: int, rows: PyTree, domain: Domain | None
) -> Plain | RowMean:
    """Of `loss(atoms, weights, row, *args)`, for rows like these."""
    if has_structure(loss := with_its_structure(loss)) and loss.data is None:
        terms = partial(row_terms, loss, has_row=True)
        if found := row_mean(terms, args, dim, rows, domain):
            return found
    return _plain(Source(loss, args, dim, (_one_of(rows),)), domain)


def _one_of(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.typeof(x).dtype), rows)


def row_mean(
    given: Callable[[tuple[Any, ...]], RowTerms],
    args: tuple[Any, ...],
    dim: int,
    rows: PyTree,
    domain: Domain | None = None,
) -> RowMean | None:
    """Without its rows; or None, if the loss lacks the derivatives that the structure would use.

    A feature and a loss see one point and one row, so one trace serves every size.
    """
    terms, row = given(args), _one_of(rows)
    at_point = reals_of(dim), row
    feature = lift_with(lambda args, *at: given(args).feature(*at), args, *at_point, orders=0)
    shape = feature.result.shape[:1] * 2 if terms.factored else feature.result.shape
    loss = lift_with(lambda args, *at: given(args).loss(*at), args, reals_of(*shape), row)
    if not _has_both_modes(loss, (reals_of(*shape), row)):
        return None
    is_long = is_long_loop(feature.program) and num_rows(rows) < _TOO_MANY_ROWS_TO_TABULATE
    if not is_long and _has_both_modes(feature, at_point):
        if feature.code.has_rules:  # Only now is it worth describing their derivatives.
            feature = derived(Lifted.__call__, feature, at_point)
        return RowMean(RowTerms(feature, loss, terms.log, terms.factored), None)
    return Tabulated(
        RowTerms(feature, loss, terms.log, terms.factored),
        None,
        with_slopes=if_possible(lambda: derived(_with_slopes, feature, at_point, orders=0)),
        stencil=stencil_of(domain, dim),
    )


def _of_one_vector(
    function: Lifted, inputs: tuple[PyTree, ...], varied: int
) -> tuple[Callable[..., Any], Array]:
    """As a function of one of its inputs, joined with any parameters if that is the point or the
    atoms; and the vector that it has there."""
    x, params = inputs[varied], None if varied else function.params

    def joined(vector: Array) -> Array:
        moved = function if params is None else function.at_params(vector[x.size :])
        return moved(*inputs[:varied], vector[: x.size].reshape(x.shape), *inputs[varied + 1 :])

    return joined, x.ravel() if params is None else jnp.append(x, params)


def _allows(function: Lifted, mode: Mode, examples: tuple[PyTree, ...], varied: int = 0) -> bool:
    if not may_lack_a_mode(function.program):
        return True

    def derivative(*inputs: PyTree) -> tuple[Array, Array]:
        joined, vector = _of_one_vector(function, inputs, varied)
        return value_and_jacobian(lambda v: joined(v).sum(), vector, mode, None)

    return bool(if_possible(lambda: lift(derivative, *examples, orders=0)))


def _has_both_modes(function: Lifted, examples: tuple[PyTree, ...], varied: int = 0) -> bool:
    return all(_allows(function, mode, examples, varied) for mode in (Mode.FORWARD, Mode.REVERSE))


def _has_hessian(function: Lifted, examples: tuple[PyTree, ...]) -> bool:
    return bool(if_possible(lambda: lift(jax.hessian(function, (0, 1)), *examples, orders=0)))


def _first_mode(
    function: Lifted, modes: list[Mode], examples: tuple[PyTree, ...], varied: int = 0
) -> Mode:
    return next((m for m in modes if _allows(function, m, examples, varied)), Mode.DIFFERENCES)


def _with_slopes(feature: Lifted, x: Array, row: PyTree) -> tuple[Array, Array]:
    return value_and_jacobian(lambda x: feature(x, row), x, Mode.FORWARD, None)


def _plain(source: Source, domain: Domain | None) -> Plain:
    n = TRACED_ATOMS
    function, examples = source.traced_at(n), (reals_of(n, source.dim), reals_of(n), *source.row)
    shapes = [v.shape for equation in all_equations(function.program) for v in equation.outputs]
    entries = max(max((math.prod(shape) for shape in shapes if n in shape), default=0) // n, 1)
    is_pairwise = any(shape.count(n) > 1 for shape in shapes)
    if not may_lack_a_mode(function.program):
        return Plain(source, entries, is_pairwise=is_pairwise)
    is_long, spares_weights = is_long_loop(function.program), _has_both_modes(function, examples, 1)
    if not is_long and _has_hessian(function, examples):
        return Plain(source, entries, is_pairwise=is_pairwise)
    in_weights = _first_mode(function, [Mode.REVERSE, Mode.FORWARD], examples, 1)
    if in_weights is Mode.DIFFERENCES:
        raise ObjectiveError(
            "The objective has no derivative in the weights, which its gap needs. Keep the weights "
            "out of callbacks, or give the callback a rule with jax.custom_jvp."
        )
    # As for a `Tabulated` feature, a solver's adjoint is not used where it can be avoided.
    avoids = in_weights is Mode.FORWARD or (spares_weights and is_long)
    in_atoms = _first_mode(function, [Mode.REVERSE] * (not avoids) + [Mode.FORWARD], examples)
    stencil = stencil_of(domain, source.dim)
    return FirstOrder(
        source,
        entries,
        is_pairwise=is_pairwise,
        in_atoms=in_atoms,
        in_weights=in_weights,
        spares_weights=spares_weights,
        stencil=stencil,
    )
