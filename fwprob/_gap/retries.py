"""Searching again under another tolerance, where a very wide domain has made the default wrong.

- If each minimum of h is within `tol` or within its own rounding error, the tolerance was too
  tight. It rises to that error, provided that a second search agrees.
- If a lone atom does as well as the measure and has a far lower tolerance, it was too loose. The
  solve goes on from that atom, or is held to the lower tolerance.

The searches are the turns of one loop, so that a trace holds the search only once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._measure import unchecked
from .._numerics.switch import XpScalar, cond, select, while_loop, xp
from .._problem import Problem
from .._state import Scrutiny, State, holding
from .._status import Status
from .far_atoms import best_lone_atom
from .far_rounding import ROUNDING_ERRORS, excusing_error, is_vast
from .gap import with_gap

_INFLATED = 1e3
"""A tolerance this many times that at an equally good lone atom is of the spread's making."""
_OF_THE_LEAD = 0.1
"""A measure's lead over the best lone atom is a size of J that no width of the domain inflates."""
_RUNNING = int(Status.RUNNING)


class _Stage:
    """Which search comes next."""

    FIRST, LOOSER, LONE, TIGHTER, DONE = range(5)


class _Turn(NamedTuple):
    stage: XpScalar
    subject: State
    """To be searched next."""
    tol: XpScalar
    """For that search. NaN stands for the default."""
    first: State
    """As the first search left it."""
    answer: State
    lead: XpScalar
    """Of the measure over the best lone atom."""


def with_trusted_gap(
    problem: Problem,
    state: State,
    scrutiny: Scrutiny,
    admits_lone_atoms: Callable[[State], XpScalar],
) -> State:
    if not state.yardstick.is_repeatable:
        return with_gap(problem, state, scrutiny)
    if problem.tol is not None:
        found = with_gap(problem, state, scrutiny)
        noise = excusing_error(problem, found, found.tol, _is_stuck(found)) / ROUNDING_ERRORS
        noise = xp.where(noise > 0, noise, found.rounding.h_noise)
        return found._replace(rounding=found.rounding._replace(h_noise=noise))

    def turn(now: _Turn) -> _Turn:
        found = with_gap(problem.replace(tol=now.tol), now.subject, scrutiny)

        def at_the_measure() -> _Turn:
            then = _after_rounding(problem, now, found)
            has_ended = (then.answer.status != _RUNNING) & xp.isfinite(then.answer.gap)
            is_due = (then.stage == _Stage.DONE) & has_ended & admits_lone_atoms(then.first)
            return cond(is_due, lambda: _towards_a_lone_atom(problem, then), lambda: then)

        def at_other_tolerances() -> _Turn:
            last = now._replace(stage=_Stage.DONE, answer=found)
            return select(now.stage == _Stage.LONE, _after_lone_atom(now, found, scrutiny), last)

        return cond(now.stage <= _Stage.LOOSER, at_the_measure, at_other_tolerances)

    first = _Turn(_Stage.FIRST, state, np.float64(np.nan), state, state, np.float64(0))
    return while_loop(lambda now: now.stage != _Stage.DONE, turn, first).answer


def _is_stuck(state: State) -> XpScalar:
    is_idle = is_vast(state) | (state.last_gain.steps_since > 0)
    return is_idle & (state.status == _RUNNING) & state.feasible


def _after_rounding(problem: Problem, now: _Turn, found: State) -> _Turn:
    """Ask for a looser search after the first, or judge that search."""
    is_first = now.stage == _Stage.FIRST
    first = select(is_first, found, now.first)
    has_ended = (found.status != _RUNNING) & (found.gap - found.depth <= first.tol)
    error = excusing_error(
        problem, found, first.tol, xp.where(is_first, _is_stuck(found), has_ended)
    )
    error *= first.tol + error <= found.weight_set.loosest_tolerance(problem, found)
    return now._replace(
        stage=xp.where(is_first & (error > 0), _Stage.LOOSER, _Stage.DONE),
        tol=first.tol + error,
        first=first,
        answer=select(error > 0, found, first),
    )


def _towards_a_lone_atom(problem: Problem, now: _Turn) -> _Turn:
    state, mu = now.first, now.first.support
    point, excess, _ = best_lone_atom(problem, state)
    is_other = ((mu.weights > 0) & (mu.atoms != point).any(axis=1)).any()
    lone = holding(state, unchecked(point[None], xp.ones(1)), prune=True)
    stage = xp.where((excess < state.tol) & is_other, _Stage.LONE, _Stage.DONE)
    return now._replace(stage=stage, subject=lone, tol=np.float64(np.nan), lead=excess)


def _after_lone_atom(now: _Turn, lone: State, scrutiny: Scrutiny) -> _Turn:
    """Move to the atom if that is progress. Otherwise hold the measure to the atom's tolerance, or
    to a part of its lead."""
    state = now.first
    is_as_good = (lone.status == int(Status.CONVERGED)) & (state.value <= lone.value + lone.tol)
    is_inflated = lone.feasible & xp.isfinite(lone.gap) & (_INFLATED * lone.tol < state.tol)
    is_progress = lone.value < state.last_gain.value
    moves = is_progress & scrutiny.may_move & state.weight_set.allows_every_law
    return now._replace(
        stage=xp.where(is_inflated & ~is_as_good & ~moves, _Stage.TIGHTER, _Stage.DONE),
        subject=state,
        tol=xp.maximum(lone.tol, _OF_THE_LEAD * now.lead),
        answer=select(is_inflated & ~is_as_good & moves, lone, now.answer),
    )
