"""The second half of every step: searching h at the new measure, for its gap and its status."""

from typing import Any

import numpy as np

from .._functionals import MOST_COSTLY_HINTS
from .._functionals.worst_case import least_values
from .._measure import Measure, unchecked
from .._numerics.precision import finite_or_zero, is_double
from .._numerics.sequences import branch
from .._numerics.switch import cond, needed, xp
from .._oracles import Landmarks, Oracle, Search, misses_wells, proposals, search
from .._problem import Problem
from .._status import Status
from .adversary import with_worst_cases
from .confirmation import can_vouch, confirmed, effort_for
from .convergence import Evidence, allowance, is_stalling, status
from .feasibility import certain_violation, measured, with_feasibility
from .profile import with_profile
from .rounding import kernel_rounding, measure_rounding
from .sampling import expected_margin, sampling_noise
from .scale import scale_of
from .smoothing import with_true_constraints
from .state import State
from .summarised import Searched, to_search
from .tolerance import default_tolerance, search_precision

_HINTS_PER_START, _MOST_SAMPLED_HINTS = 16, 256
"""Where h at each hint is a pass over many rows or draws, only so many are screened."""


def with_gap(
    problem: Problem,
    oracle: Oracle,
    state: State,
    *,
    may_stall: bool = False,
    confirm_within: Any = -np.inf,
    explore_within: Any = -np.inf,
    rugged: bool = False,
) -> State:
    """A thorough search confirms a gap that would end the solve, or is within `confirm_within`.

    It spares no effort on a gap that would end the solve, or is within `explore_within`.
    """
    rows = needed(state.weights > 0)
    mu = unchecked(state.atoms[rows], state.weights[rows])
    derivatives = problem._derivatives(state.surrogate)
    at_atoms, h = derivatives.influence(mu.atoms, mu.weights)
    at, slackness, excusable = None, 0.0, 0.0
    if problem._has_prices:
        at = measured(problem, state, mu)
        state, slackness, excusable = with_feasibility(problem, state, at)
        state = state._replace(value=at.mean(state.surrogate.prices))
    else:
        state = state._replace(value=at_atoms.value)
    near = scale_of(problem, state, mu, at, may_doubt=may_stall & ~is_stalling(state))
    rounding, inconsistency = measure_rounding(problem, derivatives, mu, at_atoms, near.h_size)
    # In float64 it lies far below any tolerance, unless moving the atoms shows it too.
    unseen = 0.0 if is_double() else kernel_rounding(h, problem.domain, mu)
    rounding = rounding._replace(h_noise=rounding.h_noise + 2 * unseen)
    default = default_tolerance(problem, state._replace(rounding=rounding), mu, may_stall, near)
    tol, aim = (xp.where(xp.isnan(problem._tol), x, problem._tol) for x in default)
    state = state._replace(rounding=rounding, tol=aim)
    # Where it costs little, a gap is as precise under a loose tolerance as under the default.
    is_dear = problem._many_rows or derivatives.is_heavy(len(mu.weights))
    scale = state.tol if is_dear else xp.minimum(state.tol, default.reported)
    scale, restoring = xp.maximum(scale, expected_margin(state)), state.surrogate.prices.restoring
    precision = search_precision(xp.where(restoring, abs(slackness), scale), rounding)
    state, to_the_worst, nan_case, of_cases = _with_value(
        problem, state, mu, precision, confirm_within
    )
    if problem._constraints.is_smoothed:
        state = with_true_constraints(problem, state, mu)
    violation, slackness = -slackness, slackness + to_the_worst

    is_priced = restoring & (state.steps > 0)
    certain = xp.where(is_priced, certain_violation(state, violation, excusable), -np.inf)
    allowed = xp.where(
        state.feasible, allowance(state, slackness), xp.where(certain > 0, certain, -np.inf)
    )
    decisive = xp.fmax(allowed, -np.inf)
    # Between the tolerance and the aim, a thorough search saves many steps along a ridge.
    allowed += tol - aim
    # Not `maximum`: an infinite `confirm_within` must hold where the allowance is NaN.
    allowed = xp.fmax(allowed, confirm_within)
    allowed = allowed if problem._confirms else xp.full((), -np.inf)
    propose, searched = proposals(oracle), to_search(problem, state, derivatives, mu, at_atoms, h)
    known = _landmarks(problem, state, mu, searched, rugged)
    # No well should wait if a step costs far more than a thorough search, or has gained nothing.
    is_urgent = problem._has_prices | (state.last_gain.steps_since > 0)
    spares_steps = is_urgent & (propose is None and misses_wells(known))
    # `confirm_within` asks for a thorough search, which need not go on once the gap is too large.
    decisive = xp.maximum(decisive, explore_within)
    is_hinted = problem._takes_logs and known.hints is not None
    cheapest = h if searched.h is h else searched.rough or h
    findings = search(
        oracle,
        propose and problem._compiled(oracle, propose),
        searched.h,
        problem.domain,
        known,
        branch(state.seed, 0),
        turn=state.steps * (problem._row_hints is None),
        precision=precision,
        confirm_within=xp.where(spares_steps, np.inf, allowed),
        effort=effort_for(cheapest, problem.domain.dim, decisive, state.tol, is_hinted),
    )
    if problem._confirms:
        findings = confirmed(problem, state, mu, searched, findings, decisive)
    minima, saw_nan, record = findings
    found = xp.maximum(-xp.minimum(searched.lowest(minima), at_atoms.h.min()), 0) + unseen
    gap = xp.where(restoring, np.inf, xp.maximum(found + state.smoothing_gap + slackness, 0))
    state = state._replace(seed=branch(state.seed, 1), minima=minima, surrogate_gap=found, gap=gap)
    state = state._replace(summary_error=searched.error_with(minima), search=record)

    nan_draw = np.False_
    if problem._is_sampled:
        noise, nan_draw = sampling_noise(problem, state, mu, at_atoms, near)
        state = state._replace(noise=noise)
    # J itself may be infinite until τ is small, as it is beside a singular design.
    finite = xp.isfinite(at_atoms.value) & (minima.values[0] < np.inf)
    if state.profile is not None:
        is_due = finite & state.feasible & (found <= allowed)
        state = cond(is_due, lambda: with_profile(problem, state), lambda: state)
    slackness, saw_nan = to_the_worst + abs(violation), saw_nan | nan_case
    is_confirmed = can_vouch(record) & can_vouch(of_cases)
    seen = Evidence(
        finite,
        saw_nan,
        nan_draw,
        inconsistency,
        slackness,
        found <= allowed,
        found < certain,
        is_confirmed,
    )
    code = status(problem, state, seen, default.reported)
    broken = (code == int(Status.NOT_FINITE)) | (code == int(Status.NAN_DRAW))
    # Where only the aim keeps the solve going, the next step must work to that.
    tol = xp.where((code == int(Status.RUNNING)) & (aim < gap) & (gap <= tol), aim, tol)
    return state._replace(
        status=code, gap=xp.where(broken, np.inf, gap), gap_bound=np.float64(np.inf), tol=tol
    )


def _with_value(
    problem: Problem, state: State, mu: Measure, precision: Any, confirm_within: Any
) -> tuple[State, Any, Any, Search]:
    """From the state with the smooth J as its value, that with J itself. Also returns how much of
    the difference comes from cases worse than the adversary's, whether J was NaN at any, and
    the search for them."""
    state = state._replace(smoothing_gap=np.float64(0))
    if problem._is_smoothed:
        value = problem._exact(state.surrogate).gradient(mu.atoms, mu.weights).value
        if state.surrogate.least is not None:
            least = least_values(state.surrogate.least, state.surrogate.cases)[0]  # pyright: ignore
            value -= state.surrogate.prices.of_cases @ least
        # smoothed(τ) is below J, so its lower bound holds for J too, and is this much looser.
        state = state._replace(value=value, smoothing_gap=xp.maximum(value - state.value, 0))
    if problem._over is None:
        return state, 0.0, np.False_, Search(unexplored=0.0)
    level, within = finite_or_zero(state.value), xp.fmax(allowance(state, 0.0), confirm_within)
    worst, saw_nan, record = with_worst_cases(problem, state, mu, level, precision, within)
    return worst, xp.fmin(worst.value - level, np.inf), saw_nan, record


def _landmarks(
    problem: Problem, state: State, mu: Measure, searched: Searched, rugged: bool
) -> Landmarks:
    hints, previous = problem._hints, state.minima.points
    if searched.rough is not None and problem._summary_covers_rows:
        hints = searched.rough.sharpest(
            problem._summary.layout.hints, _HINTS_PER_START * len(previous)
        )
    elif problem._row_hints is not None:
        hints = searched.h.sharpest(problem._row_hints, _HINTS_PER_START * len(previous))
    elif hints is not None and problem._is_costly:
        hints = hints[: _MOST_SAMPLED_HINTS if problem._is_sampled else MOST_COSTLY_HINTS]
    live, h_size = (mu.weights > 0).sum(), state.rounding.h_size
    jumps = problem._may_jump and (problem._has_prices or problem.domain.dim > 1)
    speck = None if problem._constraints.g is None else mu.atoms[mu.weights.argmax()]
    renewed = problem._renewed_hints(state.surrogate)
    return Landmarks(
        mu.atoms, live, previous, hints, h_size, problem._is_costly, rugged, speck, jumps, renewed
    )
