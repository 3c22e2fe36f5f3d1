"""How far atoms may go towards an infinite end, and points at every distance at which to read h."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._domains import Domain
from .._domains.window import Corners, framed, infinite_ends, outward_ways
from .._functionals import Binding, Derivatives, Functional
from .._functionals.plain import TRACED_ATOMS, Plain
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._numerics.lifting import Lifted
from .._numerics.precision import eps, finite_or_zero, is_double
from .._numerics.programs import all_equations
from .._numerics.sequences import FIXED_SEED, low_discrepancy
from .._numerics.switch import XpScalar, mapped, native, while_loop, xp
from .combinations import Refusal
from .hints import Points, collect_hints, hint_tables, own_hints, thinned
from .lengths import Gauge, window_for
from .rows import Constraints

_REACH = -0.375
"""A power of the rounding error: the most windows to the horizon, 700,000 in float64. An atom there
can still be placed to a small part of a window."""
_GROWTH = -0.5
"""Likewise: the most by which h or a constraint may grow on the way, so that half of its digits are
left to tell what happens in the window."""
_FIRST_DISTANCE = 1 / 4
"""In windows. The horizon is at least so far out, and the distance doubles from there."""
_LEVELLED_OFF = 1e-3
"""Of the size of h. A NaN that follows so small a change is overflow, as in 0 · log(1 − 1)."""
_WITHIN = 512
"""Points between the window and the horizon: a dozen to each doubling of the distance on a line."""
_MOST_AXES = 4
"""Each open axis adds as many points again, up to here."""
_SHELL = 32
"""Points beyond the horizon that are read together. An overflow at one may spoil the others."""
_SHELLS_IN_FLOAT64 = 32
"""Each is four times as far as the last, so that they go 1e19 times as far as the horizon."""
_SHELLS_IN_FLOAT32 = 12
"""1e7 times as far."""
_SHELL_RATIO = 4.0
"""Of the distances of one shell and the last."""
_USUAL_POWER = 4
"""Growth from the horizon to the first shell is taken to be no faster than this power."""
_MOST_DATA = 1024
"""Rows of each table of data, with its extremes, that are tried as places."""
_MOST_TABLES = 16
"""A program may hold any number of small arrays, and each costs a value of J."""
_MOST_NAMED = 32
"""Of the numbers in an objective's program, the largest so many are tried as places."""
_LARGEST_NAMED = 1e30
"""A larger number only stands for infinity."""

NEEDS_FINITE_ENDS = (
    "{} cannot be used with a Box that has an infinite end, since {}. Give the Box finite ends."
)


class Horizon(NamedTuple):
    within: Points
    """At every distance from the window up to the horizon. Any run of them is spread evenly."""
    beyond: Float[Array, "shells m d"]
    growth: Float[Array, "shells m"]
    """How many times larger than at the horizon h or a constraint is there, and so its error."""


def with_horizon(
    domain: Domain,
    binding: Binding,
    J: Functional,
    constraints: Constraints,
    has_mass: bool,
    places: Points | None,
) -> tuple[Domain, Horizon]:
    """The frozen domain with a window and a horizon for its infinite ends.

    The window takes in any `places` that a solve has found, and as far again beyond them.
    """
    if J.costs.runs_solver:
        reason = "it would be run at every scale, where it may fail or never end"
        raise Refusal(NEEDS_FINITE_ENDS.format("An objective that solves an ODE", reason))
    dim = domain.dim
    gauge = Gauge.of(Derivatives(J).head(SMALLEST_SUBSAMPLE), constraints, domain, has_mass)
    own = own_hints(binding, dim)
    own = None if own is None else collect_hints(binding, own, dim, _MOST_DATA)
    tables = _tables(binding, gauge.is_open) if own is None else [own]
    named = _named_points((J, constraints), binding, dim)
    window, _, atoms = window_for(gauge, domain, own, tables, named)
    if places is not None:
        spanned = xp.vstack([window, gauge.placed(2 * places - window.mean(axis=0))])
        window, named = (
            xp.stack([spanned.min(axis=0), spanned.max(axis=0)]),
            xp.vstack([named, places]),
        )

    even, influences = gauge.even(window), gauge.influences(atoms)
    sizes = gauge.sizes(atoms, gauge.columns(influences, even))

    def relative(points: Points) -> Float[Array, "rows m"]:
        return gauge.columns(influences, points) / xp.where(sizes > 0, sizes, np.inf)

    def distance(way: Float[Array, " d"]) -> XpScalar:
        """In windows, along one axis."""

        def further(carry: tuple) -> tuple:
            reached, last, change, _ = carry
            now = relative(gauge.placed(even + 2 * reached * way * unit))
            is_undefined = xp.isnan(now).any() & (change > _LEVELLED_OFF)
            # A true NaN stays within the horizon, where the search reports it.
            # The median, since h may have a vast peak at a datum that these atoms do not explain.
            goes_on = (xp.median(abs(now), axis=1) <= eps() ** _GROWTH).all() | is_undefined
            change = xp.where(is_undefined, change, abs(now - last).max())
            return xp.where(goes_on, 2 * reached, reached), now, change, goes_on

        first = np.float64(_FIRST_DISTANCE), relative(even), np.float64(1), np.True_
        return while_loop(lambda c: c[3] & (c[0] < eps() ** _REACH / 2), further, first)[0]

    unit, ways = window[1] - window[0], outward_ways(domain)
    moves = mapped(distance, xp.asarray(ways))[:, None] * ways * unit
    horizon = window + xp.stack([(moves * (ways == sign)).sum(axis=0) for sign in (-1, 1)])
    horizon = xp.where(infinite_ends(domain), horizon, gauge.ends)

    known = gauge.placed(thinned(xp.vstack([*tables, named]), _SHELL))
    known = known[np.arange(_SHELL) % len(known)]
    beyond = xp.concatenate([_beyond(gauge, window, horizon), known[None]])
    growth = mapped(lambda points: abs(relative(points)).max(axis=0), beyond)
    growth /= xp.fmax(xp.median(growth[0]) / _SHELL_RATIO**_USUAL_POWER, 1)
    within = xp.vstack([_within(gauge, window, horizon), gauge.placed(named)])
    domain = framed(domain, window, horizon)
    return domain, Horizon(domain.retract(within), beyond, xp.maximum(growth, 1))


def _tables(binding: Binding, is_open: Bool[np.ndarray, " d"]) -> list[Points]:
    """Data whose rows could be points, or their open coordinates, or any one of those."""
    dim, count = len(is_open), int(is_open.sum())
    columns = {1: np.zeros(dim, int), count: is_open.cumsum() - 1, dim: np.arange(dim)}
    return [
        finite_or_zero(table)[:, chosen]
        for width, chosen in columns.items()
        for table in hint_tables(binding, width, _MOST_DATA)
    ][:_MOST_TABLES]


def _towards(
    gauge: Gauge, window: Corners, horizon: Corners, count: int
) -> tuple[Points, Points, Points, Float[Array, "count 1"]]:
    """Even points of the window; the ways from each to the horizon, along some of its axes; and
    even shares, for each axis and for each point."""
    cube = low_discrepancy(FIXED_SEED, count, 1 + 3 * len(gauge.is_open))
    own, sides, shares = xp.split(cube[:, 1:], 3, axis=1)
    starts = window[0] + own * (window[1] - window[0])
    return starts, xp.where(sides < 0.5, *horizon) - starts, shares, cube[:, :1]


def _within(gauge: Gauge, window: Corners, horizon: Corners) -> Points:
    count, unit = _WITHIN * min(int(gauge.is_open.sum()), _MOST_AXES), window[1] - window[0]
    starts, ways, shares, common = _towards(gauge, window, horizon, count)
    if gauge.is_open.sum() > 1:  # Half are about as far out along every axis.
        common = xp.where(np.arange(count)[:, None] % 2 == 0, common, shares)
    nearest = xp.fmin(unit / abs(ways), 1) * _FIRST_DISTANCE
    # A few overshoot, and are brought back onto the horizon itself.
    return gauge.placed(starts + 2 * ways * (nearest / 2) ** common)


def _beyond(gauge: Gauge, window: Corners, horizon: Corners) -> Float[Array, "shells m d"]:
    shells = _SHELLS_IN_FLOAT64 if is_double() else _SHELLS_IN_FLOAT32
    starts, ways, shares, common = _towards(gauge, window, horizon, shells * _SHELL)
    number = np.arange(shells).repeat(_SHELL)[:, None]
    shares = xp.where(gauge.is_open, shares, -1)
    # Half go along one axis alone.
    goes = (np.arange(len(starts))[:, None] % 2 == 0) | (shares == shares.max(axis=1)[:, None])
    points = starts + goes * ways * _SHELL_RATIO ** (number + common)
    return gauge.placed(points).reshape(shells, _SHELL, -1)


def _named_points(parts: PyTree, binding: Binding, dim: int) -> Points:
    """The numbers and vectors that the programs hold, with either sign. A well that is too narrow
    for its distance to be met by chance, as that of exp(−(x − 1e6)²) is, often lies at one."""
    numbers = {0.0}
    for part in jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Plain | Lifted)):
        part = part.traced_at(TRACED_ATOMS).program if isinstance(part, Plain) else part
        equations = all_equations(part.program) if isinstance(part, Lifted) else ()
        literals = (x.literal for e in equations for x in e.inputs if x.literal is not None)
        numbers |= {abs(float(x)) for x in literals if x.dtype.kind == "f"}
    largest = sorted(x for x in numbers if x < _LARGEST_NAMED)[-_MOST_NAMED:]
    arrays = [a for a in binding.arrays if a.shape in ((), (dim,)) and a.dtype.kind == "f"]
    rows = [*largest, *native(arrays[:_MOST_NAMED])]
    points = finite_or_zero(xp.stack([xp.broadcast_to(row, (dim,)) for row in rows]))
    return xp.vstack([points, -points])
