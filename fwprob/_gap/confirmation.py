"""What a gap needs beyond the descents, before it may end a solve."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Derivatives, Influence
from .._functionals.shortcuts import Searched
from .._measure import Measure
from .._numerics.precision import nan_to_inf
from .._numerics.switch import XpScalar, cond, put, select, xp
from .._oracles import UNEXPLORED, Effort, Findings, Minima, Search
from .._problem import Problem
from .._problem.trials import is_constant
from .._proof import bisected
from .._state import State, stand_in

_WORK = 2**26
"""The most starts, times the numbers that go into h at a point, times its coordinates."""
_FEWEST_STARTS = 2**11
"""In that budget. With fewer, one stray minimum would leave a gap unconfirmed."""
_MOST_STARTS = 2**15
"""In that budget, however cheap h is. Each minimum is compared with all the earlier ones."""
_SOLVE_IN_ENTRIES = 2048
"""An ODE's solution takes about as long as so many entries of an ordinary table."""
_FIRST_SHARE = 64
"""The first round of starts is one part in this many of the budget, or fewer."""
_FIRST_PER_AXIS = 64
"""Starts in the first round, beyond two dimensions, where no screen covers the domain."""
_FIRST_IF_DENSE = 32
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
    form: Searched,
    found: Findings,
    within: XpScalar,
    is_flat: Callable[[], XpScalar],
) -> Findings:
    """Try the hints that the descents had no time for, and the places that no slope leads to.

    Either is costly, so it waits until nothing else has found h below `-within`.
    """
    if problem.domain.listed() is not None:
        return found

    def at_other_hints() -> Findings:
        (hints, skips_jumps), tried = problem.hints.reserve, found
        if hints is not None:
            values = form.h(points := problem.domain.retract(hints))
            row = nan_to_inf(values).argmin()
            tried = _with_point(found, points[row], nan_to_inf(values)[row])
            tried = tried._replace(saw_nan=found.saw_nan | xp.isnan(values).any())
        return _without_evidence(tried, skips_jumps)

    def where_flat() -> Findings:
        # A domain of one point, as for counts that are all zero, has nowhere to hide a well.
        reference = problem.start.reference
        saw_nothing = is_flat() & (reference != reference[0]).any()
        # A verdict of infeasible is a claim about every point, so it gets this check too.
        may_conflict = len(state.duals.multipliers) > 0
        is_suspect = may_hide_a_set(problem, may_conflict and state.duals.seeks_feasibility)
        level = xp.where(within < np.inf, -within, found.minima.values[0] - state.tol)
        more, is_proved = with_hidden_point(
            found,
            lambda: enclosable(problem, state),
            problem.domain,
            level,
            is_wanted=saw_nothing | is_suspect,
            is_likely=may_hide_a_set(problem, may_conflict),
        )
        if problem.horizon is not None:  # The proof stops there, and h itself showed nothing.
            lagrangian = stand_in(problem, state).lagrangian
            is_blind = lambda: is_level(problem, lagrangian, state.support)  # noqa: E731
            is_proved &= ~cond(saw_nothing, is_blind, lambda: np.False_)
        return _without_evidence(more, saw_nothing & ~is_proved)

    for step in (at_other_hints, where_flat):
        found = cond(found.minima.values[0] >= -within, step, lambda found=found: found)
    return found


def is_level(problem: Problem, derivatives: Derivatives, mu: Measure) -> XpScalar:
    """Whether h is constant over the reference points and the atoms."""
    at_atoms, h = (derivatives.summary or derivatives).influence(mu.atoms, mu.weights)
    values = h.with_slope(xp.concatenate([problem.start.reference, mu.atoms]))[0]
    return is_constant(values, at_atoms.value)


def may_hide_a_set(problem: Problem, is_suspected: XpScalar = False) -> XpScalar:
    """Whether h is cheap to enclose, and may drop where no slope leads.

    A likelihood's wells are at its hints, and most of its comparisons only guard a formula.
    """
    is_cheap = problem.functional.costs.entries <= _CHEAP_TO_ENCLOSE
    return is_cheap & (is_suspected | (problem.traits.may_jump and not problem.traits.takes_logs))


def with_hidden_point(
    found: Findings,
    h: Callable[[], Influence],
    domain: Domain,
    level: XpScalar,
    *,
    is_wanted: XpScalar,
    is_likely: bool,
) -> tuple[Findings, XpScalar]:
    """With any point below `level` that bisection finds, and whether it proved there is none.

    A trace holds the bisection only if it `is_likely` to be wanted. Where it is wanted and cannot
    run, the search vouches for nothing.
    """
    point, lowest, is_proved, is_missed = bisected(h, domain, level, is_wanted, is_likely)
    return _without_evidence(_with_point(found, point, lowest), is_missed), is_proved


def enclosable(problem: Problem, state: State) -> Influence:
    """The state's h on the rows as they were given, since an enclosure needs loops of fixed
    length."""
    unpadded, mu = problem.replace(functional=problem.bound(problem.objective)), state.support
    return stand_in(unpadded, state).lagrangian.influence(mu.atoms, mu.weights)[1]


def _with_point(found: Findings, point: Float[Array, " d"], value: XpScalar) -> Findings:
    """As the lowest minimum, if it is."""
    points, values = found.minima
    first = Minima(put(xp.roll(points, 1, axis=0), 0, point), put(xp.roll(values, 1), 0, value))
    return found._replace(minima=select(value < values[0], first, found.minima))


def _without_evidence(found: Findings, is_so: XpScalar) -> Findings:
    unexplored = xp.where(is_so, 1.0, found.search.unexplored)
    return found._replace(search=found.search._replace(unexplored=unexplored))
