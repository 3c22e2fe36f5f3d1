"""Problems that differ only in the numbers in their arrays, posed many at a time on the device.

One of them is posed from Python, with every check. For each of the others, one kernel repeats the
checks that other numbers could fail. It vouches only for a problem that needs no mending.
"""

import collections
import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._domains import DomainLike, as_domain
from .._functionals import Derivatives
from .._functionals.row_mean import RowMean
from .._inputs import as_data
from .._inputs.working_precision import working_precision
from .._numerics.batching import group_size, in_groups, stacked, unstacked
from .._numerics.device import on_accelerator
from .._numerics.distances import two_least_squares
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, lift
from .._numerics.precision import eps, is_double
from .._numerics.sequences import Seed
from .._numerics.switch import XpArray, native, padded
from .._problem import Objective, Problem
from .._problem.passed import is_known_sound
from .whole import kind_of

_FEWEST = 128
"""Posing so many from Python takes about as long as compiling the kernel that poses them."""
_SETTINGS = int, bool, str
"""Leaves of these types are no data, but part of a program."""


class Statement(NamedTuple):
    """Of a problem, as the user gave it."""

    objective: Objective
    domain: DomainLike
    args: tuple[PyTree, ...]


_Pose = Callable[[Statement], Problem]


def _flattened(statement: Statement) -> tuple[list[PyTree], PyTree]:
    """A list stays whole, since it may stand for an array."""
    return jax.tree.flatten(statement, is_leaf=lambda node: isinstance(node, list))


def _form(leaf: PyTree) -> Hashable:
    """Equal for leaves that are the same but for their numbers."""
    if type(leaf) in _SETTINGS:
        return type(leaf), leaf
    if type(leaf) is float:
        return float
    is_array = type(leaf) is np.ndarray or isinstance(leaf, np.generic | jax.Array)
    if is_array and getattr(leaf.dtype, "kind", "O") in "fib":
        return leaf.shape, leaf.dtype
    return id(leaf)


def sets_of_replicates(statements: Sequence[Statement]) -> list[list[int]]:
    """The indices in each set that is large enough to repay a kernel."""
    sets = collections.defaultdict[Hashable, list[int]](list)
    for index, statement in enumerate(statements):
        with contextlib.suppress(TypeError, ValueError):  # It is for `minimize` to refuse it.
            leaves, structure = _flattened(statement)
            sets[structure, *map(_form, leaves)].append(index)
    return [indices for indices in sets.values() if len(indices) >= _FEWEST]


def _needs_no_mending(problem: Problem, seed: Seed) -> Bool[Array, ""]:
    """Whether all is finite at the start, and for a probe on the domain's boundary."""
    start, domain = problem.start, problem.domain
    edges = domain.outward(domain.spread(seed, len(start.reference)))
    atoms = jnp.vstack([start.measure.atoms, edges])
    at = Derivatives(problem.functional).gradient(
        atoms, padded(start.measure.weights, len(atoms), 0)
    )
    seen = jax.tree.leaves((at.value, at.h, at.slope, problem.hints.points))
    return jnp.array([jnp.isfinite(x).all() for x in seen]).all()


@Kernel
def _for_each(pose: Lifted, arrays: tuple[Array, ...]) -> PyTree:
    return jax.vmap(lambda own: in_groups(lambda: pose(own)))(arrays)


def _is_resolved(statement: Statement) -> bool:
    """Whether the working precision can tell its numbers apart."""
    try:
        if not is_double():
            as_data("", statement)
            as_domain(statement.domain).frozen()
    except ValueError:
        return False
    return True


def _may_stand_for_others(model: Problem, objective: Objective) -> bool:
    """Whether the checks that the kernel leaves out would pass for any other numbers."""
    domain = model.domain
    if domain.periodic.any() or domain.listed() is not None or hasattr(objective, "prepare"):
        return False
    # A kernel searches for each row's best point, which takes a CPU longer than Python's checks.
    is_quick = on_accelerator() or hasattr(objective, "hints") or not model.traits.takes_logs
    return is_quick and kind_of(model) is not None and is_known_sound(model.functional)


def _is_like(problem: Problem, model: Problem) -> bool:
    """Whether it has the same programs, and no more rows."""
    ours, theirs = problem.functional, model.functional
    if type(ours) is not RowMean or type(theirs) is not RowMean or problem.traits != model.traits:
        return False
    is_same = jax.tree.structure(ours.terms) == jax.tree.structure(theirs.terms)
    return is_same and ours.costs.entries <= theirs.costs.entries


def _has_the_hints_of(problem: Problem, model: Problem) -> bool:
    """It may have others too."""
    ours, theirs, domain = problem.hints.points, model.hints.points, model.domain
    if ours is None or theirs is None:
        return theirs is None
    ours, theirs = (domain.embedded(x, model.start.reference[0]) for x in (ours, theirs))
    return bool((two_least_squares(theirs, ours)[:, 0] <= eps()).all())


def _in_one_kernel(
    statements: Sequence[Statement], pose: _Pose, seed: Seed
) -> tuple[Lifted, list[tuple[XpArray, ...]]]:
    """The program that poses any of them from the arrays in which they differ, and those."""
    rows, (leaves, structure) = [_flattened(x)[0] for x in statements], _flattened(statements[0])
    varied = [
        k
        for k, leaf in enumerate(leaves)
        if type(leaf) not in _SETTINGS and any(row[k] is not leaf for row in rows)
    ]

    def posed(arrays: tuple[Array, ...]) -> tuple[Problem, Bool[Array, ""]]:
        own = dict(zip(varied, arrays, strict=True))
        problem = pose(structure.unflatten(own.get(k, x) for k, x in enumerate(leaves)))
        return problem.without_definition(), _needs_no_mending(problem, seed)

    arrays = [tuple(row[k] for k in varied) for row in rows]
    return lift(posed, as_data("", arrays[0]), orders=0), arrays


def _of_a_group(
    program: Lifted, statements: Sequence[Statement], arrays: list[tuple[XpArray, ...]], size: int
) -> list[Problem | None]:
    group, is_read = stacked(arrays, len(arrays)), np.array([*map(_is_resolved, statements)])
    for x in group:
        is_read &= np.isfinite(x).reshape(len(x), -1).all(axis=1)
    # Another takes the place of one that cannot be read, and fills the group.
    rows = np.where(padded(is_read, size, False), np.arange(size), is_read.argmax())
    found = native(_for_each(program, as_data("", tuple(x[rows] for x in group))))
    return [
        problem.replace(objective=statement.objective) if read and is_sound else None
        for statement, read, (problem, is_sound) in zip(
            statements, is_read, unstacked(found), strict=False
        )
    ]


def _groups(
    model: Problem, statements: Sequence[Statement], pose: _Pose, seed: Seed
) -> Iterator[list[Problem | None]]:
    """The kernel poses the model too, and is trusted only if it does so as Python did."""
    with working_precision(model.dtype):
        if not _may_stand_for_others(model, statements[0].objective):
            return
        program, arrays = _in_one_kernel(statements, pose, seed)
        if not _is_like(program.result[0], model):
            return
        size = group_size(len(statements), program.result)
        first, *others = _of_a_group(program, statements[:size], arrays[:size], size)
        if first is None or not _has_the_hints_of(first, model):
            return
    yield others
    for some in (slice(begin, begin + size) for begin in range(size, len(statements), size)):
        with working_precision(model.dtype):
            others = _of_a_group(program, statements[some], arrays[some], size)
        yield others


def replicates_of(
    model: Problem, statements: Sequence[Statement], pose: _Pose, seed: Seed
) -> Iterator[Problem | None]:
    """For each statement but the first, which is the `model`'s. None if Python must pose it."""
    left = len(statements) - 1
    with contextlib.suppress(Exception):  # An objective may need its numbers in Python.
        for group in _groups(model, statements, pose, seed):
            left -= len(group)
            yield from group
    yield from [None] * left
