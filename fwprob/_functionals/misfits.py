"""Each row's own log-likelihood, or that of one term in its kernel, at points of its own."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.device import on_accelerator
from .._numerics.failures import at_points
from .._numerics.kernels import Kernel
from .._numerics.lifting import STATIC, Code, Lifted, pytree
from .._numerics.programs import may_lack_a_mode
from .._numerics.rewriting import Summands
from .._numerics.switch import in_batches, xp
from .base import Atoms
from .blocks import num_rows
from .composite import ObjectiveError, RowTerms
from .row_mean import RowMean
from .tabulated import Tabulated

ROWS_AT_ONCE = 2**14
"""How many rows descend together, since more would not stay in the processor's cache."""
MOST_ENTRIES = 2**24
"""The cap on points times a row's observations, all of which are evaluated for the sake of one."""
_POINTS_PER_CALL = 1024
"""The points in one call of the kernel on a CPU with few rows, and otherwise the fewest."""
_STARTS_PER_KERNEL = 512
"""In a compiled descent on a CPU, which runs until the slowest of them has settled."""
_MOST_REMEMBERED = 256
"""Features whose terms are known. That is more than have their kernels kept."""

Term = int | None
"""The number of one term in a likelihood's kernel, or None for the kernel as it is written."""


@functools.lru_cache(_MOST_REMEMBERED)
def _summands(code: Code, point: int, is_log: bool) -> Summands | None:
    program = code.open_program()
    is_readable = code.trace.is_transparent and not may_lack_a_mode(program)
    return Summands(program, point, is_log) if is_readable else None


def _summands_of(terms: RowTerms) -> Summands | None:
    assert isinstance(terms.feature, Lifted)
    return _summands(terms.feature.code, len(terms.feature.operands()), terms.log)


def peaked_terms(J: RowMean) -> list[Term]:
    """Those whose peaks include all that the kernel has."""
    if isinstance(J, Tabulated) or (summands := _summands_of(J.terms)) is None:
        return [None]
    if summands.is_split:
        return [None, *range(len(summands))]
    return [None if J.terms.log else 0]


def _logs(terms: RowTerms, term: Term, x: Array, row: PyTree) -> Array:
    if term is None:
        return terms.log_feature(x, row)
    return _summands_of(terms).log(term, terms.feature.operands(x, row))  # pyright: ignore


@Kernel
def fits(
    terms: RowTerms,
    rows: PyTree,
    numbers: Int[Array, " m"],
    points: Float[Array, "k m d"],
    *,
    term: Term,
) -> Float[Array, "k m"]:
    """Of the rows with these numbers, each at its own k points."""
    chosen = jax.tree.map(lambda column: column[numbers], rows)
    of_rows = jax.vmap(lambda x, row: _logs(terms, term, x, row).reshape(()))
    return jax.vmap(of_rows, (0, None))(points, chosen)


@Kernel
def _misfits(terms: RowTerms, rows: PyTree, numbered: Atoms, *, term: Term) -> tuple[Array, Atoms]:
    entries = math.prod(terms.feature.result.shape)  # pyright: ignore[reportFunctionMemberAccess]

    def of_one(x: Array) -> Array:
        row = jax.tree.map(lambda column: column[x[-1].astype(jnp.int32) // entries], rows)
        return -_logs(terms, term, x[:-1], row).ravel()[x[-1].astype(jnp.int32) % entries]

    return jax.vmap(jax.value_and_grad(of_one))(numbered)


@pytree
@dataclasses.dataclass(frozen=True)
class OwnMisfit:
    """The negative log-likelihood of the observation whose number is a point's last coordinate."""

    J: RowMean
    term: Term = dataclasses.field(metadata=STATIC)
    at_once: int = dataclasses.field(default=ROWS_AT_ONCE, metadata=STATIC)

    def for_one_kernel(self) -> tuple["OwnMisfit", int] | None:
        batch = self._batch if on_accelerator() else _STARTS_PER_KERNEL
        return None if isinstance(self.J, Tabulated) else (self, batch)

    @property
    def _batch(self) -> int:
        affordable = min(self.at_once, MOST_ENTRIES // self.J.entries)
        is_worthwhile = on_accelerator() or num_rows(self.J.rows) > ROWS_AT_ONCE
        return max(affordable, _POINTS_PER_CALL) if is_worthwhile else _POINTS_PER_CALL

    def with_slope(self, points: Atoms) -> tuple[Array, Atoms]:
        J = self.J
        if not isinstance(J, Tabulated):
            misfits = functools.partial(_misfits, J.terms, J.rows, term=self.term)
            return in_batches(misfits, points, self._batch, self.at_once)
        n, d = points[:, :-1].shape
        tables = at_points(lambda x: J.near(x, 1).rows[1], points[:, :-1], ObjectiveError)
        numbers, own = points[:, -1].astype(int), xp.arange(n)
        values = tables.values.reshape(-1, n)[numbers, own]
        slopes = tables.slopes.reshape(-1, d, n)[numbers, :, own]
        if not J.terms.log:
            values, slopes = xp.log(values), slopes / values[:, None]
        return -values, xp.column_stack([-slopes, xp.zeros(n)])
