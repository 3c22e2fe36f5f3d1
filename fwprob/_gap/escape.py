"""The last look on a domain with an infinite end: for mass that escapes, and for wells too far off.

A small gap does not show that a minimum exists. Under exp(−x) it is as small as one likes.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._domains.descent import Starts, descend
from .._domains.window import ON_THE_HORIZON, ends_of, framed, outward_ways, window_of
from .._functionals import Derivatives, Influence
from .._measure import Measure, unchecked
from .._numerics.precision import eps, finite_or_zero, nan_to_inf
from .._numerics.sequences import FIXED_SEED
from .._numerics.switch import XpArray, XpScalar, cond, mapped, needed, put, select, xp
from .._oracles import Minima
from .._problem import Problem
from .._proof import bisected
from .._state import Scrutiny, State, stand_in
from .._status import Status
from .confirmation import enclosable
from .convergence import first_that_holds, reachable

_LEVEL = 2
"""Tolerances. If h and J rise by no more, nothing holds an atom back."""
_PUSHES = np.array([1 / 16, 1, 16])
"""Of an atom's distance from the window, plus the window's width. The first stays in its well."""
_PAST_THE_HORIZON = np.array([1 / 16, 1, 16, 1e3, 1e6, 1e12])
"""The same for an atom on the horizon. If h rises again at any, there is a well, and no escape."""
_KEPT = 0.1
"""Of a push. A descent along a valley that leads out keeps at least this much of it."""
_ITERATIONS = 100
"""Of such a descent."""
HEAVY = 1e-3
"""A share of the mass that matters even where h vanishes, as it does at an exact fit."""
_PLACES = 8
"""In the window, at which h is read to tell whether a coordinate counts."""
_ROUNDING_ERRORS = 64
"""Of h. A coordinate that changes it by no more does not count."""
_BISECTED_REACHES = 1e6, 1e12, 1e18
"""Times the horizon. Bisection resolves twelve decades, so each takes over where the last ends."""
_SETTLED = Status.CONVERGED, Status.UNCONFIRMED, Status.PRECISION_LIMIT


class _Outermost(NamedTuple):
    """An atom for each infinite end."""

    rows: Int[Array, " ends"]
    moves: Float[XpArray, "ends d"]
    """Outwards, and as long as the atom is far."""
    is_on_the_horizon: Bool[Array, " ends"]
    has_room: Bool[Array, " ends"]


class _View(NamedTuple):
    """Of a measure from each infinite end."""

    problem: Problem
    J: Derivatives
    mu: Measure
    h: Influence
    slack: XpScalar
    ways: Float[np.ndarray, "ends d"]
    counts: Bool[Array, "ends n"]
    """Whether J reads that coordinate of that atom. A label may say that it does not."""

    def outermost(self, among: Bool[Array, " n"]) -> _Outermost:
        domain, among = self.problem.domain, among & self.counts
        rows = xp.where(among, self.ways @ self.mu.atoms.T, -np.inf).argmax(axis=1)
        atoms, (lower, upper) = self.mu.atoms[rows], window_of(domain)
        moves = self.ways * (abs(atoms - (lower + upper) / 2) + upper - lower)
        left = ((xp.where(self.ways < 0, *ends_of(domain)) - atoms) * self.ways).sum(axis=1)
        is_there, exists = left <= ON_THE_HORIZON * abs(moves).sum(axis=1), among.any(axis=1)
        return _Outermost(rows, moves, exists & is_there, exists & ~is_there)

    def value_at(self, atoms: Float[Array, "n d"]) -> XpScalar:
        return self.J.gradient(self.problem.domain.retract(atoms), self.mu.weights).value


def with_far_look(problem: Problem, state: State, scrutiny: Scrutiny) -> State:
    """A state that would end the solve, or be reported, with what lies further out."""
    is_settled = (state.status == xp.array([*map(int, _SETTLED)])).any()
    is_last = is_settled | (state.status == int(Status.INFEASIBLE))
    is_reported = (scrutiny.confirm_within == np.inf) & xp.isfinite(state.depth)
    return cond(is_last | is_reported, lambda: _looked(problem, state, is_settled), lambda: state)


def _looked(problem: Problem, state: State, is_settled: XpScalar) -> State:
    rows, J = needed(state.weights > 0), stand_in(problem, state).lagrangian
    mu = unchecked(state.atoms[rows], state.weights[rows])
    ways = outward_ways(problem.domain)
    at_atoms, h = J.influence(mu.atoms, mu.weights)
    view = _View(problem, J, mu, h, _LEVEL * reachable(state), ways, _counts(problem, J, mu, ways))

    matters = (mu.weights > HEAVY) | (mu.weights * state.rounding.h_size > view.slack)
    is_pressed, is_short = _at_the_horizon(view, matters)
    drifts = cond(
        is_settled,
        lambda: (
            _one_drifts(view, matters, at_atoms.value)
            | _some_drift(view, matters, at_atoms.value)
            | _all_drift(view, at_atoms.value)
        ),
        lambda: np.False_,
    )
    point, value = _deepest_beyond(view, state.depth)
    point, value = select(value < np.inf, (point, value), _hidden_beyond(view, state))
    has_well, is_infeasible = value < np.inf, state.status == int(Status.INFEASIBLE)
    status = first_that_holds(
        (Status.ESCAPED, (is_pressed | drifts) & state.feasible),
        (Status.UNCONFIRMED, (has_well | is_short) & (is_settled | is_infeasible)),
        (state.status, True),
    )
    points, values = state.minima
    deeper = state._replace(
        gap=xp.maximum(state.gap, state.gap - state.depth - value),
        depth=-value,
        minima=Minima(put(points, 0, point), put(values, 0, value)),
    )
    return select(has_well, deeper, state)._replace(status=status)


def _counts(
    problem: Problem, J: Derivatives, mu: Measure, ways: Float[np.ndarray, "ends d"]
) -> Bool[Array, "ends n"]:
    """As h shows in the window and at the start, since it may have vanished at the atoms."""
    start, dim = problem.start, ways.shape[1]
    h = J.influence(start.measure.atoms, start.measure.weights)[1]
    places = xp.where(ways.any(axis=0), start.reference[:_PLACES, None], mu.atoms)
    here = h.with_slope(places.reshape(-1, dim))[0]
    # In a window that has taken in an escaping atom, h may be level at all its even points.
    extremes = xp.vstack([window_of(problem.domain), mu.atoms.min(axis=0), mu.atoms.max(axis=0)])
    others = xp.vstack([extremes, start.reference[len(extremes) - _PLACES :]])

    def along(way: Float[Array, " d"]) -> Bool[Array, " n"]:
        moved = xp.where(way != 0, others[:, None], places)
        there = h.with_slope(moved.reshape(-1, dim))[0]
        is_same = abs(there - here) <= _ROUNDING_ERRORS * eps() * abs(here)
        return ~is_same.reshape(_PLACES, -1).all(axis=0)

    return mapped(along, xp.asarray(ways))


def _at_the_horizon(view: _View, matters: Bool[Array, " n"]) -> tuple[XpScalar, XpScalar]:
    """Whether only the horizon stops an atom; and whether it may stop one short of a well."""
    rows, moves, is_there, _ = view.outermost(view.mu.weights > 0)
    atoms = view.mu.atoms[rows]

    def past() -> tuple[XpScalar, XpScalar]:
        def at(push: XpScalar) -> Float[Array, " ends"]:
            return view.h.with_slope(atoms + push * moves * is_there[:, None])[0]

        h = mapped(at, xp.asarray(_PAST_THE_HORIZON))
        falls, rises = (h < -view.slack).any(axis=0), (h > view.slack).any(axis=0)
        # A valley that leads out may follow no axis, so an atom that matters is never settled here.
        is_held = is_there & (falls | matters[rows])
        return (is_held & ~rises).any(), is_held.any()

    return cond(is_there.any(), past, lambda: (np.False_, np.False_))


def _one_drifts(view: _View, matters: Bool[Array, " n"], value: XpScalar) -> XpScalar:
    """Whether an atom can go ever further out at no cost, to first order and in J itself."""
    (rows, moves, _, has_room), mu, domain = view.outermost(matters), view.mu, view.problem.domain
    atoms, pushes = mu.atoms[rows], _PUSHES[:, None, None] * moves
    pushed = domain.retract((atoms + pushes).reshape(-1, domain.dim))
    found = Minima(pushed, view.h.with_slope(pushed)[0])
    if domain.continuous.sum() > 1:  # The way out may be a valley that follows no axis.
        spacing = xp.full(len(pushed), _PUSHES[0])
        starts, enough = Starts(pushed, spacing, xp.ones(len(pushed), bool)), (view.slack / 100, 0)
        descended = descend(view.h, domain, starts, FIXED_SEED, enough, True, _ITERATIONS)[0]
        found = select(found.values <= view.slack, found, descended)
    wanted, gone = (
        ((x.reshape(pushes.shape) - atoms) * view.ways).sum(axis=2) for x in (pushed, found.points)
    )
    is_level = (found.values.reshape(gone.shape) <= view.slack) & (gone >= _KEPT * wanted)
    is_free = is_level.all(axis=0) & has_room
    furthest = found.points.reshape(pushes.shape)[-1]

    def costs_nothing(end: XpScalar) -> XpScalar:
        def moved() -> XpScalar:
            return view.value_at(put(mu.atoms, rows[end], furthest[end])) <= value + view.slack

        return cond(is_free[end], moved, lambda: np.False_)

    return mapped(costs_nothing, xp.arange(len(rows))).any()


def _some_drift(view: _View, matters: Bool[Array, " n"], value: XpScalar) -> XpScalar:
    """Whether the atoms beyond the widest space between any two can go out together at no cost."""
    (_, moves, _, has_room), atoms = view.outermost(view.mu.weights > 0), view.mu.atoms
    places = view.ways @ atoms.T
    among = matters & view.counts
    least = xp.where(among, places, np.inf).min(axis=1, keepdims=True)
    ordered = xp.sort(xp.where(among, places, finite_or_zero(least)), axis=1)
    spaces = xp.diff(ordered, axis=1, prepend=ordered[:, :1])
    cuts = xp.take_along_axis(ordered - spaces / 2, spaces.argmax(axis=1)[:, None], axis=1)
    shifts = _PUSHES[:, None, None, None] * (places > cuts)[..., None] * moves[:, None]
    values = mapped(lambda shift: view.value_at(atoms + shift), shifts.reshape(-1, *atoms.shape))
    is_level = (values <= value + view.slack).reshape(len(_PUSHES), -1).all(axis=0)
    return (has_room & is_level & (spaces.max(axis=1) > 0)).any()


def _all_drift(view: _View, value: XpScalar) -> XpScalar:
    """Whether atoms that hold one another can go out together at no cost, but not in. If they can
    go either way, J is the same under any shift, and has its minimum."""
    _, moves, _, has_room = view.outermost(view.mu.weights > 0)
    (lower, upper), atoms = ends_of(view.problem.domain), view.mu.atoms
    # They stop when the first meets an end, so that they keep their shape.
    shifts = np.append(_PUSHES, -_PUSHES)[:, None, None] * moves
    shifts = xp.clip(shifts, lower - atoms.min(axis=0), upper - atoms.max(axis=0)) * abs(view.ways)
    values = mapped(lambda shift: view.value_at(atoms + shift), shifts.reshape(-1, shifts.shape[2]))
    outwards, inwards = (values <= value + view.slack).reshape(2, len(_PUSHES), -1).all(axis=1)
    return (has_room & outwards & ~inwards).any()


def _deepest_beyond(view: _View, depth: XpScalar) -> tuple[Float[Array, " d"], XpScalar]:
    """The lowest point at which h is below −`depth` by more than its error there. Its value is
    infinite if there is none."""
    assert view.problem.horizon is not None
    _, shells, growth = view.problem.horizon
    values = nan_to_inf(mapped(lambda points: view.h.with_slope(points)[0], shells))
    values = xp.where(values < -depth - view.slack * growth, values, np.inf).ravel()
    return shells.reshape(len(values), -1)[values.argmin()], values.min()


def _hidden_beyond(view: _View, state: State) -> tuple[Float[Array, " d"], XpScalar]:
    """The same by bisection, if h was flat wherever the search looked. A trace does without."""
    domain, level = view.problem.domain, -state.depth - view.slack
    centre, point, value = window_of(domain).mean(axis=0), xp.zeros(domain.dim), np.float64(np.inf)
    for reach in _BISECTED_REACHES:
        ends = centre + reach * (ends_of(domain) - centre)
        is_wanted = (state.search.unexplored == 1) & (value == np.inf)
        h = functools.partial(enclosable, view.problem, state)
        found = bisected(h, framed(domain, ends, ends), level, is_wanted, is_likely=False)
        point, value = select(found.lowest < level, (found.point, found.lowest), (point, value))
    return point, value
