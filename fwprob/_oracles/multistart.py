"""The search: a quick one at each step, and a thorough one before any gap is believed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Array, Float

from .._domains import Domain
from .._domains.descent import descend
from .._functionals import Influence
from .._inputs import count, positive_number
from .._numerics.memory import require_room_for_starts
from .._numerics.precision import nan_to_inf
from .._numerics.sequences import Seed, branch
from .._numerics.switch import XpScalar, cond, native, padded, xp
from .custom import asked, optimised
from .edges import followed
from .exploration import Effort, Search, explore
from .metric import fitted_to_wells
from .minima import Minima, distinct, joined
from .screening import Landmarks, choose_starts, quick_starts, thorough_starts, to_other_atoms

_ITERATIONS = 100
"""The most that a descent may take, by default and in a thorough search."""
_ROUGH_IF_COSTLY = 0.01
"""Of a minimum's depth. A quick search's minima need only be good enough to slide from."""
_EDGES = 4
"""Times the usual number of minima are checked for an edge, since those on one look too high."""
_FEWEST_STRETCHES = 256
"""Into which a finite domain is cut, so that its low points do not all come from one well."""


class Multistart(eqx.Module):
    """Screen many points, then run projected gradient descent from the best, all at once.

    Args:
        optimizer: any optax optimiser, which sees coordinates divided by the domain's size. The
            default needs no learning rate, and polls at random where h is flat or jumps.
        starts: how many descents to run. By default it grows with the number of atoms.
        iterations: the most that a descent may take.
        tolerance: how far above a minimum of h a descent may stop. A final gap is always precise.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    starts: int | None = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        optimizer: optax.GradientTransformation | None = None,
        *,
        starts: int | None = None,
        iterations: int = _ITERATIONS,
        tolerance: float | None = None,
    ):
        if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
            raise TypeError(
                "optimizer must be an optax optimiser, such as optax.adam(1e-2), "
                f"not {optimizer!r:.80}."
            )
        self.optimizer = optimizer
        self.starts = None if starts is None else count("starts", starts)
        require_room_for_starts(self.starts or 0)
        self.iterations = count("iterations", iterations)
        self.tolerance = (
            0.0 if tolerance is None else float(positive_number("tolerance", tolerance))
        )


class Findings(NamedTuple):
    minima: Minima
    saw_nan: XpScalar
    """Whether h was NaN anywhere."""
    search: Search = Search()


Oracle = Multistart | Callable[..., Float[Array, "m d"]]

OracleLike = Oracle | optax.GradientTransformation | None


def as_oracle(oracle: OracleLike) -> Oracle:
    if oracle is None or isinstance(oracle, optax.GradientTransformation):
        return Multistart(oracle)
    if not (isinstance(oracle, Multistart) or callable(oracle)):
        raise TypeError(
            "oracle must be fw.Multistart(...), an optax optimiser, or a function "
            f"(h, domain, key) -> points, but it is {oracle!r:.80}."
        )
    return oracle


def proposals(oracle: Oracle) -> Callable[..., Float[Array, "m d"]] | None:
    """A user's part of the search, as a JAX function of h, the domain, the starts and a seed."""
    if isinstance(oracle, Multistart):
        return oracle.optimizer and functools.partial(
            optimised, oracle.optimizer, oracle.iterations
        )
    return functools.partial(asked, oracle)


def search(
    oracle: Oracle,
    propose: Callable[..., Array] | None,
    h: Influence,
    domain: Domain,
    known: Landmarks,
    seed: Seed,
    *,
    turn: XpScalar,
    precision: XpScalar,
    confirm_within: XpScalar,
    effort: Effort | None = None,
) -> Findings:
    """The distinct minima of h. `propose` runs `proposals`.

    If none is below `-confirm_within`, the thorough search tries to refute that. So a weak oracle
    can slow a solve, but cannot end it early. Given an `effort`, it explores from independent
    starts too.
    """
    size, listed = len(known.previous), domain.listed()
    given, domain = domain, fitted_to_wells(h, domain, known.atoms, known.count, known.h_size)

    def tidied(*found: Minima) -> Minima:
        return distinct(joined(*found), known.atoms, domain, size)

    def along_edges(found: Minima, rough: bool) -> Minima:
        spacing = to_other_atoms(domain, known, found.points)
        return followed(h, domain, found, spacing, branch(seed, 3), precision, rough)

    def at(points: Array) -> tuple[Minima, XpScalar]:
        values = h(points)
        return Minima(points, nan_to_inf(values)), xp.isnan(values).any()

    def thorough() -> Findings:
        if listed is not None:
            everywhere, saw_nan = at(listed)
            lowest = _lowest_of(everywhere, domain, size)
            record = Search(len(listed), (tidied(lowest).values < np.inf).sum(), 0.0)
            return Findings(lowest, saw_nan, record)
        starts, saw_nan = thorough_starts(h, domain, known, branch(seed, 1))
        if effort is not None:
            more = Findings(*explore(h, domain, known, starts, branch(seed, 2), precision, effort))
        else:
            enough = precision, 0
            more = Findings(*descend(h, domain, starts, branch(seed, 2), enough, True, _ITERATIONS))
        return more._replace(saw_nan=saw_nan | more.saw_nan)

    def quick() -> tuple[Minima, XpScalar]:
        if not isinstance(oracle, Multistart):
            return at(domain.retract(native(propose(h, given, None, seed))))  # pyright: ignore
        starts, saw_nan = quick_starts(h, domain, known, seed, turn)
        if propose is not None:
            found, met_nan = at(native(propose(h, given, starts.points, seed)))
        else:
            enough = xp.maximum(precision, oracle.tolerance), _ROUGH_IF_COSTLY * known.costly
            found, met_nan = descend(h, domain, starts, seed, enough, False, oracle.iterations)
        return found, saw_nan | met_nan

    def confirmed() -> Findings:
        more, met_nan, record = thorough()
        if known.jumps and listed is None:
            more = along_edges(
                distinct(joined(found, more), known.atoms, domain, _EDGES * size), False
            )
        return Findings(tidied(found, more), saw_nan | met_nan, record.typed())

    if listed is not None and isinstance(oracle, Multistart):
        found, saw_nan, record = thorough()
        return Findings(tidied(found), saw_nan, record.typed())
    found, saw_nan = quick()
    found = tidied(found)
    if known.jumps and known.centre is not None and listed is None:
        # Under moments, no atom can slide to the edge afterwards.
        found = tidied(along_edges(found, True))
    return cond(found.values[0] >= -confirm_within, confirmed, lambda: Findings(found, saw_nan))


def _lowest_of(everywhere: Minima, domain: Domain, size: int) -> Minima:
    """Low points of a finite domain that are far apart, from the lowest of each stretch of it."""
    stretches = min(max(_FEWEST_STRETCHES, 2 * size), len(everywhere.values))
    length = -(-len(everywhere.values) // stretches)
    table = padded(everywhere.values, stretches * length, np.inf).reshape(stretches, length)
    rows = xp.minimum(
        length * xp.arange(stretches) + table.argmin(axis=1), len(everywhere.values) - 1
    )
    points, values = everywhere.points[rows], everywhere.values[rows]
    chosen = choose_starts(points, values, domain, min(size, stretches))[0]
    return Minima(points[chosen], values[chosen])
