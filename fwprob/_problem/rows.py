"""The constraints as rows F(μ) between bounds: their values, sizes and tolerances."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._domains import Domain, cover
from .._functionals import (
    Atoms,
    Derivatives,
    Functional,
    Gradient,
    Lagrangian,
    ObjectiveError,
    Weights,
    functional_of,
)
from .._functionals.row_mean import RowMean
from .._inputs import is_traced
from .._numerics.kernels import Kernel
from .._numerics.lifting import STATIC, Lifted, pytree
from .._numerics.precision import PRINTED_PRECISION, eps, finite_or_zero
from .._numerics.switch import Selection, XpArray, XpScalar, constant, in_batches, padded, xp
from .checks import check_periodic
from .mass import of_shares

_RELATIVE_TOLERANCE = 1e-10
"""Of a row's bound or range. A violation lowers J, so it must be far below the gap's tolerance."""
_ABSOLUTE_TOLERANCE = 1e-9
"""A row in large units is still met to this, where rounding allows."""
_ROUNDING_ERRORS = 32
"""Of the terms that make up a row. Their sum cannot be relied on more closely."""
_RANGE_POINTS = 1024
"""The range of g is read from this many even points, and as many on the boundary."""
_BATCH = 128
"""Points at which g is evaluated in one call. With a single size it compiles once."""
_OF_THE_SLOPE = 1e-9
"""Of g's rise across the domain at its slope on the support: a size for when g is zero there."""
_RANGE_IN_SIZES = 100
"""A range beyond this many times a row's size on the support says nothing of its precision."""
_BEFORE_ALL_OTHERS = 64.0
"""For each other row. Taking mass from a measure must cost more than they could all gain by it."""


class Rows(NamedTuple):
    """Functionals at one measure. To first order each is offset + columns @ weights."""

    values: Float[Array, " m"]
    offsets: Float[Array, " m"]
    columns: Float[Array, "m n"]
    slopes: Float[Array, "m n d"]
    """Of the columns, in the atoms."""

    @classmethod
    def of(cls, at: Gradient) -> "Rows":
        """From one functional's gradient, or from a stack of them."""
        values, shape = xp.atleast_1d(at.value), at.slope.shape[-2:]
        slopes = finite_or_zero(at.slope).reshape(-1, *shape)
        return cls(values, values, at.h.reshape(len(values), -1), slopes)

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        return parts[0] if len(parts) == 1 else cls(*map(xp.concatenate, zip(*parts, strict=True)))

    def part(self, index: Selection) -> "Rows":
        return Rows(*(field[index] for field in self))


@Kernel
def _table(g: Lifted, points: Atoms) -> tuple[Float[Array, "n m"], Float[Array, "n m d"]]:
    slopes, values = jax.vmap(jax.jacfwd(lambda x: (g(x),) * 2, has_aux=True))(points)
    return values, slopes


def _tabulated(g: Lifted, points: Atoms) -> tuple[Float[Array, "n m"], Float[Array, "n m d"]]:
    """g and its Jacobian at any number of points."""
    return in_batches(lambda x: _table(g, x), points, _BATCH, 2 * _RANGE_POINTS)


def _require_finite(points: Atoms, values: Float[Array, "n m"]) -> None:
    if not np.isfinite(values).all():
        worst = points[np.isfinite(values).all(axis=1).argmin()]
        raise ObjectiveError(
            f"A constraint's g is not finite at {worst.tolist()}. Shrink the domain to where it is."
        )


@pytree
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The entries of every `Moment` come first, and then each `Constraint`."""

    g: Lifted | None
    terms: RowMean | None
    """The functional ∫ λ·g dμ, which takes λ as its one row of data."""
    functionals: tuple[Functional, ...]
    kinked: tuple[PyTree, ...]
    """For each functional, the objective that offers `smoothed(τ)`, or None."""
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    ranges: Float[Array, " m"]
    """Of g over the domain, and zero for a functional."""
    owners: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    """The place of each row's constraint in the user's list."""
    may_jump: bool = dataclasses.field(metadata=STATIC)
    num_given: int = dataclasses.field(default=0, metadata=STATIC)
    """Of constraints in that list. Any later one holds the totals of several measures."""
    total: XpScalar = 1.0
    """Of which the weights are shares. All but g itself have been scaled by it."""

    @classmethod
    def none(cls) -> "Constraints":
        empty: XpArray = np.zeros(0)
        return cls(None, None, (), (), empty, empty, empty, (), False)

    def __len__(self) -> int:
        return len(self.owners)

    def of_shares(self, total: XpScalar) -> "Constraints":
        if not self:
            return self
        return dataclasses.replace(
            self,
            terms=self.terms and of_shares(self.terms, total),
            functionals=tuple(of_shares(F, total) for F in self.functionals),
            ranges=total * self.ranges,
            total=total * self.total,
        )

    def with_ranges(self, domain: Domain) -> "Constraints":
        if self.g is None:
            return self
        points = xp.concatenate(cover(domain, _RANGE_POINTS))
        values = constant(_tabulated(self.g, points)[0])
        if not is_traced(values):
            _require_finite(points, values)
            if domain.periodic.any() and not self.may_jump:
                g = self.g
                check_periodic("A constraint's g", lambda x: _tabulated(g, x)[0], domain, points)
        return dataclasses.replace(self, ranges=padded(xp.ptp(values, axis=0), len(self), 0))

    @property
    def is_smoothed(self) -> bool:
        return any(objective is not None for objective in self.kinked)

    def smoothed(self, tau: XpScalar, dim: int) -> "Constraints":
        functionals = tuple(
            F if objective is None else functional_of(objective.smoothed(tau), (), dim)
            for F, objective in zip(self.functionals, self.kinked, strict=True)
        )
        return dataclasses.replace(self, functionals=functionals, kinked=())

    @property
    def is_moment(self) -> np.ndarray:
        return np.arange(len(self)) < len(self) - len(self.functionals)

    @property
    def priorities(self) -> np.ndarray:
        """The cost of breaking each row by its unit, where they cannot all be met."""
        is_total = np.array(self.owners, int) >= self.num_given
        return np.where(is_total, _BEFORE_ALL_OTHERS * max((~is_total).sum(), 1), 1.0)

    @property
    def given_order(self) -> np.ndarray:
        return np.argsort(np.array(self.owners, int), kind="stable")

    @property
    def names(self) -> tuple[str, ...]:
        """In the order given."""

        def name(row: int) -> str:
            owner = self.owners[row]
            entry = f"entry {row - self.owners.index(owner)} of " * (self.owners.count(owner) > 1)
            return f"{entry}constraints[{owner}]"

        return tuple(name(row) for row in self.given_order)

    def rows(self, atoms: Atoms, weights: Weights) -> list[Rows]:
        found = [Rows.of(Derivatives(F).gradient(atoms, weights)) for F in self.functionals]
        if self.g is None:
            return found
        # Not centred as h is, since the mean of g may be far larger than its values that matter.
        values, slopes = (self.total * x for x in _tabulated(self.g, atoms))
        means, slopes = weights @ values, finite_or_zero(slopes).transpose(1, 0, 2)
        return [Rows(means, 0 * means, values.T, slopes), *found]

    def are_unseen(self, atoms: Atoms) -> Bool[Array, " m"]:
        """Which entries of g have been constant wherever they were evaluated."""
        assert self.g is not None
        on_atoms = padded(xp.ptp(_tabulated(self.g, atoms)[0], axis=0), len(self), 1)
        return (self.ranges == 0) & (on_atoms == 0)

    def lagrangian(
        self, J: Functional, share: XpScalar, multipliers: Float[Array, " m"]
    ) -> Lagrangian:
        """share · J + multipliers · F."""
        split = len(self) - len(self.functionals)
        moments = ()
        if split:
            assert self.terms is not None
            moments = (self.terms.on_rows(multipliers[None, :split], None),)
        factors = xp.concatenate([xp.array([share] + [1.0] * len(moments)), multipliers[split:]])
        return Lagrangian((J, *moments, *self.functionals), factors)

    def excess(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """Positive above the upper bound, negative below the lower, and infinite for NaN."""
        values = xp.fmin(values, np.inf)
        return xp.where(
            values > self.upper, values - self.upper, xp.minimum(values - self.lower, 0)
        )

    def slackness(
        self, values: Float[Array, " m"], multipliers: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """Each row's part of the gap. It is negative where a bound is broken."""
        bounds = xp.where(multipliers > 0, self.upper, self.lower)
        return xp.where(multipliers == 0, 0, multipliers * (bounds - values))

    @property
    def _bound_sizes(self) -> Float[Array, " m"]:
        """The size of the nearer bound that is not zero, if there is one."""
        sizes = abs(xp.stack([self.lower, self.upper]))
        return finite_or_zero(xp.where(sizes > 0, sizes, np.inf).min(axis=0))

    def sizes(
        self, rows: Rows, atoms: Atoms, weights: Weights, unit: Float[Array, " d"]
    ) -> Float[Array, " m"]:
        """Of the terms that make up each row on the support, or zero."""
        terms = abs(rows.columns) + (abs(rows.slopes) * (abs(atoms) + _OF_THE_SLOPE * unit)).sum(2)
        return finite_or_zero(abs(rows.offsets) + xp.where(weights > 0, terms, 0) @ weights)

    def units(self, sizes: Float[Array, " m"]) -> Float[Array, " m"]:
        """What each row is divided by. Its range would not do, on a domain far wider than μ."""
        units = xp.maximum(sizes, self._bound_sizes)
        return xp.where(units > 0, units, self.ranges + (self.ranges == 0))

    def room(self, points: Atoms, units: Float[Array, " m"]) -> Float[Array, " n"]:
        """About the most mass that the moments allow at each point."""
        if self.g is None:
            return xp.ones(len(points))
        values = self.total * _tabulated(self.g, points)[0]
        lower, upper, units = (x[: values.shape[1]] for x in (self.lower, self.upper, units))
        counts = xp.where(values > 0, upper < np.inf, lower > -np.inf)
        return 1 / (counts * abs(values) / units).max(axis=1, initial=1)

    def tolerance(self, sizes: Float[Array, " m"]) -> Float[Array, " m"]:
        """The violation that is accepted in each row."""
        usual = xp.where(self.ranges > 0, self.ranges, sizes)
        usual = xp.where(self._bound_sizes > 0, xp.minimum(usual, self._bound_sizes + sizes), usual)
        slight = xp.minimum(_RELATIVE_TOLERANCE * usual, _ABSOLUTE_TOLERANCE)
        return xp.maximum(slight, _ROUNDING_ERRORS * eps() * sizes)

    def rounding(self, sizes: Float[Array, " m"]) -> Float[Array, " m"]:
        """How well a row should be met. The rounding error of a functional is not known."""
        return xp.where(self.is_moment, _ROUNDING_ERRORS * eps() * sizes, self.tolerance(sizes))

    def nearly_met(self, atoms: Atoms, weights: Weights, unit: Float[Array, " d"]) -> bool:
        """As nearly as a measure from a table or from another solver can be expected to."""
        rows = Rows.joined(self.rows(atoms, weights))
        sizes = self.sizes(rows, atoms, weights, unit)
        usual = np.minimum(np.maximum(self.ranges, sizes), _RANGE_IN_SIZES * self.units(sizes))
        allowed = np.maximum(self.tolerance(sizes), PRINTED_PRECISION * usual)
        return bool(np.all(abs(self.excess(rows.values)) <= allowed))
