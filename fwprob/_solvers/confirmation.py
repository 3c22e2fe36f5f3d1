"""What a gap needs beyond the descents, before it may end a solve."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Influence, ObjectiveError, functional_of
from .._measure import Measure
from .._numerics.clock import OutOfTime
from .._numerics.precision import is_double, nan_to_inf
from .._numerics.switch import XpScalar, cond, known_to_hold, put, select, xp
from .._oracles import UNEXPLORED, Effort, Findings, Minima, Search
from .._problem import Problem
from .._problem.start import is_constant
from .._proof import bisected
from .state import State
from .summarised import Searched

_WORK = 2**26
"""The most starts, times the numbers that go into h at a point, times its coordinates."""
_FEWEST_STARTS, _MOST_STARTS = 2**11, 2**15
"""Bounds on that budget. Under the first, one stray minimum would leave a gap unconfirmed."""
_SOLVE_IN_ENTRIES = 2048
"""An ODE's solution takes about as long as so many entries of an ordinary table."""
_FIRST_SHARE = 64
"""The first round of starts is one part in this many of the budget, or fewer."""
_FIRST_PER_AXIS, _FIRST_IF_DENSE = 64, 32
"""A dense screen has already tried a line or a plane, so the starts need only check it."""
_PER_MINIMUM = 384
"""Starts for each minimum that is not level with the atoms. Where a few wells have been seen, one
with a basin a hundred times smaller than theirs is then missed about once in fifty times."""
_PER_MINIMUM_IF_DENSE = 8
"""On a line or in a plane, where the screen has tried some hundreds of points."""
_CHEAP_TO_ENCLOSE = 256
"""Entries. Bisection takes well under a second, so it is tried wherever h may jump."""


def effort_for(
    h: Influence, dim: int, within: XpScalar, resolution: XpScalar, is_hinted: bool = False
) -> Effort:
    """`is_hinted` says that the wells of h are known to lie near the hints."""
    costs = h.functional.costs
    work = costs.entries * dim * (_SOLVE_IN_ENTRIES if costs.runs_solver else 1)
    most = min(max(_WORK // work, _FEWEST_STARTS), _MOST_STARTS)
    first = min(most // _FIRST_SHARE, _FIRST_PER_AXIS * dim if dim > 2 else _FIRST_IF_DENSE)
    per_minimum = 0 if is_hinted else _PER_MINIMUM if dim > 2 else _PER_MINIMUM_IF_DENSE
    return Effort(first, most, per_minimum, within, resolution)


def can_vouch(search: Search) -> XpScalar:
    return search.unexplored <= UNEXPLORED


def confirmed(
    problem: Problem,
    state: State,
    mu: Measure,
    searched: Searched,
    found: Findings,
    within: XpScalar,
) -> Findings:
    """Try the hints that the descents had no time for, and the places that no slope leads to.

    Either is costly, so it waits until nothing else has found h below `-within`.
    """
    if problem.domain._listed() is not None:
        return found

    def at_other_hints() -> Findings:
        (hints, skips_jumps), tried = problem._reserve, found
        if hints is not None:
            values = searched.h(points := problem.domain._retract(hints))
            row = nan_to_inf(values).argmin()
            tried = _with_point(found, points[row], nan_to_inf(values)[row])
            tried = tried._replace(saw_nan=found.saw_nan | xp.isnan(values).any())
        return _without_evidence(tried, skips_jumps)

    def where_flat() -> Findings:
        is_flat = _is_flat(problem, state, mu)
        # A domain of one point, as for counts that are all zero, has nowhere to hide a well.
        is_flat &= (problem._reference != problem._reference[0]).any()
        # A verdict of infeasible is a claim about every point, so it gets this check too.
        is_wanted = is_flat | may_hide_a_set(problem, state.surrogate.prices.restoring)
        if not known_to_hold(is_wanted):
            return _without_evidence(found, is_flat)
        level = -within if within < np.inf else found.minima.values[0] - state.tol
        more, is_proved = with_hidden_point(
            found, lambda: enclosable(problem, state), problem.domain, level
        )
        return _without_evidence(more, is_flat and not is_proved)

    for step in (at_other_hints, where_flat):
        found = cond(found.minima.values[0] >= -within, step, lambda found=found: found)
    return found


def may_hide_a_set(problem: Problem, is_suspected: XpScalar = False) -> XpScalar:
    """Whether h is cheap to enclose, and may drop where no slope leads.

    A likelihood's wells are at its hints, and most of its comparisons only guard a formula.
    """
    is_cheap = problem._functional.costs.entries <= _CHEAP_TO_ENCLOSE
    return is_cheap & (is_suspected | (problem._may_jump and not problem._takes_logs))


def with_hidden_point(
    found: Findings, h: Callable[[], Influence], domain: Domain, level: float
) -> tuple[Findings, bool]:
    """With any point below `level` that bisection finds, and whether it proved there is none."""
    if not is_double() or domain._listed() is not None:
        return found, False
    try:
        point, lowest, is_proved = bisected(h(), domain, level)
    except OutOfTime:
        raise
    except Exception:  # Nobody asked for a proof, so a program that cannot be enclosed is no fault.
        return found, False
    return _with_point(found, point, lowest), is_proved


def enclosable(problem: Problem, state: State) -> Influence:
    """The state's h on the rows as they were given, since an enclosure needs loops of fixed
    length."""
    if problem._is_sampled:
        raise ObjectiveError("A sampled h has no enclosure.")
    unpadded = functional_of(problem.objective, problem._args, problem.domain.dim, problem.domain)
    whole, mu = problem._replaced(_functional=unpadded, _summary=None), state.support
    return whole._derivatives(state.surrogate).influence(mu.atoms, mu.weights)[1]


def _with_point(found: Findings, point: Float[Array, " d"], value: XpScalar) -> Findings:
    """As the lowest minimum, if it is."""
    points, values = found.minima
    first = Minima(put(xp.roll(points, 1, axis=0), 0, point), put(xp.roll(values, 1), 0, value))
    return found._replace(minima=select(value < values[0], first, found.minima))


def _without_evidence(found: Findings, is_so: XpScalar) -> Findings:
    unexplored = xp.where(is_so, 1.0, found.search.unexplored)
    return found._replace(search=found.search._replace(unexplored=unexplored))


def _is_flat(problem: Problem, state: State, mu: Measure) -> XpScalar:
    """Whether what decides the verdict was constant wherever it has been seen: the objective, or
    a constraint that seems to be out of reach."""
    prices, constraints = state.surrogate.prices, problem._constraints
    # Without its multipliers, the Lagrangian is the objective.
    own = prices._replace(multipliers=prices.multipliers * prices.restoring)
    derivatives = problem._derivatives(state.surrogate._replace(prices=own))
    at_atoms, h = (derivatives.summary or derivatives).influence(mu.atoms, mu.weights)
    values = h.with_slope(xp.concatenate([problem._reference, mu.atoms]))[0]
    # At an exact fit h vanishes too, but not at the start.
    is_flat = is_constant(values, at_atoms.value) & (problem._starts_flat | prices.restoring)
    if constraints.g is None:
        return is_flat
    is_unseen = constraints.are_unseen(mu.atoms) & (prices.multipliers != 0)
    return is_flat | (prices.restoring & is_unseen.any())
