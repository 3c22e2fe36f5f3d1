"""Quasi-Newton steps on the parameters, with the measure following them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .._domains import Geometry
from .._gap.convergence import resolution
from .._numerics.backtracking import Backtracked, backtrack
from .._numerics.lifting import pytree
from .._numerics.precision import tiny
from .._numerics.switch import XpScalar, cond, select, while_loop, xp
from .._problem import Problem
from .._state import Evidence, Plan, Reading, State, Yardstick
from .profile import (
    AtParameters,
    Height,
    Profile,
    held,
    knowing,
    newton_step,
    params_of,
    profile_of,
    refitted,
    size_of_profile,
    with_profile,
    with_units,
)

_ITERATIONS = 25
"""After so many iterations, the measure is more likely to need new atoms."""
_TRIALS = 12
"""In a line search. Each at least halves the step, so the last is under a thousandth of it."""
_NEWTON_STEPS = 4
"""Newton steps on the measure. It takes more only where an atom is about to be split."""
_ROUGH = 1e-4
"""Of the gap. The next search will change the support, so a smaller slope is not worth having."""
_FINER = 1e-5
"""J is flat near its minimum, so the parameters need this much more of it than the weights do."""
_OF_THE_FALL = 1e-2
"""The measure is found to within this part of what the step promises."""
_OF_THE_ROOT = 0.3
"""A margin for the slope in the parameters, whose error is of first order in that of h."""
_FIRST_RADIUS = 2.0
"""Of the trust region, in units. A unit is already a large change in J."""
_GROWTH = 4.0
"""The factor on that radius after a step that it cut short has succeeded at once."""
_LEAST_CUT = 0.5
"""A step that fails is at least halved, so that the line search ends."""
_MOST_CUT = 0.1
"""It keeps at least this share, since interpolation misleads where J rises steeply."""
_TOWARDS_A_POLE = 0.75
"""A step goes this share of the way to a zero at which J is not finite, so as not to cross it."""
_LEAST_CURVATURE = 0.2
"""Powell's damping: one step may lower the model's curvature along it to no less than this part."""


@pytree
@dataclasses.dataclass(frozen=True)
class ParameterSearch(AtParameters):
    """The parameters are improved after each step on the measure."""

    @classmethod
    def first(cls, flat: Float[Array, " k"]) -> ParameterSearch:
        return cls(flat, Profile.unmeasured(abs(flat) + (flat == 0)))

    def adjusted(self, state: State, yardstick: Yardstick) -> Yardstick:
        return yardstick._replace(has_moved=True)

    def after_step(self, problem: Problem, state: State, plan: Plan) -> State:
        return with_better_params(problem, state, plan.is_corrective, plan.slides)

    def after_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        """Once the measure is optimal, what the parameters could still gain must be small too."""
        is_due = seen.is_finite & state.feasible & seen.is_thorough
        state = cond(is_due, lambda: with_profile(problem, state), lambda: state)
        return state, Evidence(residual=profile_of(state).fall)


class _Progress(NamedTuple):
    at: Height
    model: Float[Array, "k k"]
    drift: Float[Array, "n d k"]
    """How the atoms have been following the parameters."""
    radius: XpScalar
    iteration: XpScalar
    done: XpScalar


def with_better_params(
    problem: Problem, state: State, follows: bool, slide: bool, precision: float = 0.0
) -> State:
    """BFGS on the profile of J. Unless the measure `follows`, it is held as it is.

    It ends early if a step promises less than `precision`.
    """
    is_ready = state.feasible & ~state.duals.seeks_feasibility
    return cond(
        is_ready, lambda: _descended(problem, state, follows, slide, precision), lambda: state
    )


def balance_for(precision: float, size: XpScalar) -> XpScalar:
    """How nearly h must vanish on the atoms for J to be that precise. J errs by its square."""
    return _OF_THE_ROOT * xp.sqrt(precision * size)


def _descended(
    problem: Problem, state: State, follows: bool, slide: bool, precision: float
) -> State:
    state, at_measure = with_units(problem, state)
    profile, size = profile_of(state), size_of_profile(problem, state)
    noise = state.rounding.value_noise
    rough = _ROUGH * xp.minimum(state.depth, size)
    enough = xp.maximum(_FINER * xp.maximum(rough**2 / size, resolution(state)), precision)
    per_unit = profile.units / size

    def iterate(now: _Progress) -> _Progress:
        step, fall = newton_step(now.model, now.at.slope * per_unit)
        length = xp.sqrt(step @ step)
        share = xp.minimum(now.radius / xp.maximum(length, tiny()), 1)
        share *= _short_of_a_pole(problem, now.at.state, share * step * profile.units)
        target = _OF_THE_FALL * xp.maximum(size * xp.minimum(fall * share, _OF_THE_FALL**2), enough)
        target = xp.maximum(target, balance_for(precision, size))

        def attempt(so_far: Backtracked[Height]) -> tuple[Height, XpScalar, XpScalar]:
            t = so_far.length
            params = params_of(now.at.state) + t * step * profile.units
            trial = held(problem, now.at.state, params)
            if follows:
                trial = ahead(problem, trial, now.drift @ (t * step)) if slide else trial
                trial = refitted(problem, trial, slide, target, _NEWTON_STEPS)
            rise, slope = trial.value - now.at.value, trial.slope * per_unit @ step
            # Where J cannot show a fall, its slope must.
            accepted = (rise < -noise) | ((rise <= noise) & (abs(slope) < 2 * fall))
            cut = xp.fmin(xp.fmax(t * fall / (rise / size + 2 * t * fall), _MOST_CUT), _LEAST_CUT)
            return trial, accepted, cut

        trial, t, trials, accepted = backtrack(
            attempt, now.at, _TRIALS, share, lambda t: size * fall * t > enough * share
        )
        updated = _updated_model(now.model, t * step, (trial.slope - now.at.slope) * per_unit)
        # A model that has misled is forgotten.
        model = select(accepted, updated, xp.where(trials > 2, np.nan, now.model))
        radius = xp.where(trials > 1, t * length, now.radius * xp.where(share < 1, _GROWTH, 1))
        at = select(accepted, trial, now.at)
        drift = _updated_drift(problem.domain, now.drift, now.at.state, at.state, t * step)
        return _Progress(at, model, drift, radius, now.iteration + 1, ~accepted)

    model = xp.where(xp.isfinite(profile.model) & follows, profile.model, at_measure)
    start = held(problem, state, params_of(state))
    drift = xp.zeros((*state.atoms.shape, len(model)))
    first = _Progress(start, model, drift, _FIRST_RADIUS, 0, ~(start.value < np.inf))
    last = while_loop(lambda now: ~now.done & (now.iteration < _ITERATIONS), iterate, first)
    return knowing(last.at.state, Profile.unmeasured(profile.units, last.model))


def _short_of_a_pole(problem: Problem, state: State, move: Float[Array, " k"]) -> ScalarLike:
    """The share of a move to take. J is often even in a scale, and infinite where that is zero, so
    a step across zero would end at the mirror image of the optimum."""
    params = params_of(state)
    crosses = params * (params + move) < 0

    def checked() -> ScalarLike:
        is_finite = held(problem, state, xp.where(crosses, 0, params)).value < np.inf
        to_zero = xp.where(crosses, -params / move, 1).min()
        return xp.where(is_finite, 1.0, _TOWARDS_A_POLE * to_zero)

    return cond(crosses.any(), checked, lambda: np.float64(1))


def ahead(problem: Problem, at: Height, shifts: Float[Array, "n d"]) -> Height:
    """With the atoms shifted, if that lowers J.

    The slope of an uncentred covariate moves every intercept. Unless the atoms are moved with it,
    only a minute step would leave them near enough for Newton's method.
    """
    atoms = problem.domain.retract(at.state.atoms + shifts)
    atoms = select(at.state.live, atoms, atoms[:1])
    moved = held(problem, at.state._replace(atoms=atoms), params_of(at.state))
    return select(moved.value < at.value, moved, at)


def _updated_drift(
    domain: Geometry, drift: Float[Array, "n d k"], old: State, new: State, step: Float[Array, " k"]
) -> Float[Array, "n d k"]:
    """Broyden's update. Once an atom has come or gone, the slots no longer match."""
    missed = domain.displacement(old.atoms, new.atoms) - drift @ step
    matches = ((old.weights > 0) == (new.weights > 0)).all() & (new.atoms != old.atoms).any()
    return xp.where(matches, drift + missed[..., None] * step / (step @ step + tiny()), 0)


def _updated_model(
    model: Float[Array, "k k"], step: Float[Array, " k"], change: Float[Array, " k"]
) -> Float[Array, "k k"]:
    """BFGS, from the model made positive, given the change in slope over a step."""
    curvatures, axes = xp.linalg.eigh(model)
    model = (axes * abs(curvatures)) @ axes.T
    expected = model @ step
    believed, seen = step @ expected + tiny(), step @ change
    trust = xp.where(seen > 0, 1, (1 - _LEAST_CURVATURE) * believed / (believed - seen))
    change = trust * change + (1 - trust) * expected
    gained = xp.outer(change, change) / (step @ change + tiny())
    return model + gained - xp.outer(expected, expected) / believed
