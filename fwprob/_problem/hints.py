"""Points worth searching from: the objective's own hints, or data that look like points."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Binding, Functional, opened
from .._functionals.own_points import own_points
from .._inputs import is_traced, rows_of_points
from .._numerics.bulk import as_points, extremes, is_bulky, is_finite, taken
from .._numerics.lifting import STATIC, pytree
from .._numerics.matching import RowIndex
from .._numerics.precision import finite_or_zero
from .._numerics.switch import XpArray, native, xp
from .reserve import Reserve

MOST_HINTS = 16_384
"""A thorough search may descend from each. Any others are held in reserve."""

Points = Float[Array, "m d"]


@pytree
@dataclasses.dataclass(frozen=True)
class Hints:
    points: Points | None
    reserve: Reserve
    most: int = dataclasses.field(metadata=STATIC)
    """That one search can afford."""
    can_move: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether they are the rows' own best points, and those change as the solve goes."""

    @property
    def affordable(self) -> Points | None:
        return None if self.points is None else self.points[: self.most]

    def renewed(self, functional: Functional, domain: Domain) -> Points | None:
        derived = own_points(functional.whole, domain)
        return self.points if derived is None else thinned(derived.every, self.most)


def own_hints(binding: Binding, dim: int) -> Points | None:
    """What the objective's `hints` returns, if it has one."""
    objective = binding.objective
    hints = objective.hints(*opened(binding.args)) if hasattr(objective, "hints") else None
    if hints is None or (is_bulky(hints) and np.shape(hints)[1:] == (dim,) and is_finite(hints)):
        return hints
    if not binding.view.changes_nothing:
        return binding.view.read("hints()", hints)
    if (hints := rows_of_points("hints()", hints)).shape[1] != dim:
        raise ValueError(
            f"The objective's hints have {hints.shape[1]} coordinates, but the domain has "
            f"{dim}. Give the domain one coordinate for each."
        )
    return hints


def needed_atoms(binding: Binding) -> Points | None:
    """A ready model may name points without which J is infinite, too many to be found by trial."""
    return getattr(binding.objective, "needed_atoms", None)


def collect_hints(
    binding: Binding, own: Points | None, dim: int, most: int = MOST_HINTS
) -> Points | None:
    """At most so many points, shuffled but for the extremes. They may be off the domain."""
    if own is not None:
        return native(thinned(own, most)).astype(float)
    view = binding.view
    tables = [view.lifted(x) for size in view.sizes for x in hint_tables(binding, size, most)]
    return thinned(finite_or_zero(xp.concatenate(tables)), most) if tables else None


def hint_tables(binding: Binding, dim: int, most: int) -> list[Points]:
    """Each array of data whose rows look like points."""
    # Observations usually lie near the wells of h, and a wrong guess costs only a few probes.
    # On a line, a row may hold a few points, such as the ends of an interval.
    shapes = [(), (1,), (2,), (3,)] if dim == 1 else [(dim,)]
    return [
        thinned(as_points(a, dim=dim), most).astype(float)
        for a in binding.arrays
        if a.ndim and a.size and a.shape[1:] in shapes and _is_readable(a)
    ]


def joined_hints(first: Points | None, second: Points | None) -> Points | None:
    if first is None or second is None:
        return second if first is None else first
    return thinned(xp.concatenate([first, second]))


def distinct_hints(hints: Points | None) -> Points | None:
    if hints is None:
        return None
    return thinned((points := native(hints))[np.unique(RowIndex(np.asarray(points)).firsts)])


def _is_readable(array: XpArray) -> bool:
    is_numeric = isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiu"
    return is_numeric and (is_traced(array) or getattr(array, "is_fully_addressable", True))


def thinned(points: Points, most: int = MOST_HINTS) -> Points:
    rows = np.random.default_rng(0).choice(len(points), min(len(points), most), replace=False)
    # Outliers are what a start is most likely to miss.
    return xp.vstack([native(extremes(points)), taken(points, rows)])[:most]
