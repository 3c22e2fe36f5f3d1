"""An `Expectation` as its mean over some draws, and how far to trust what those say of the gap."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from .._functionals.derivatives import Derivatives, Moments
from .._functionals.draws import Sample, first_draws
from .._functionals.sampled import Sampled
from .._gap.atomic import AtomicReading
from .._numerics.lifting import pytree
from .._numerics.precision import eps, finite_or_zero
from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar, needed, normal_quantile, xp
from .._problem import Problem
from .._problem.mass import of_shares
from .._state import (
    Approximation,
    Evidence,
    Plan,
    Reading,
    StandIn,
    State,
    Yardstick,
    stand_in,
    status_if,
)
from .._status import Status
from .._weights import FreeMass
from .sample_sizes import next_plain_size, next_pooled_size, scheduled, within_budget

_FALSE_STOP = 0.05
"""The probability, over all the steps of a run, of stopping while the gap is above tol."""
_LEAST_TRUSTED = 200
"""Draws. With fewer, neither the normal bound nor its standard error can be relied on."""
_RELATIVE = 1e-2
"""The default tolerance, as a part of the size of h. A further digit costs 100 times the draws."""
_SPREADS = 2
"""So large a part of the size of h needs that size from closer to the measure than usual."""
_WIDER_VIEW = 3
"""For the same reason, the size over the domain is believed less far than usual."""


class Suspect(NamedTuple):
    """The point at which the true h may be lowest, with the estimate of h there and its error."""

    point: Float[Array, " d"]
    h: XpScalar = np.float64(0)
    stderr: XpScalar = np.float64(0)


class Noise(NamedTuple):
    suspect: Suspect
    value_stderr: XpScalar = np.float64(0)
    gap_stderr: XpScalar = np.float64(0)
    margin: XpScalar = np.float64(0)
    """The upper confidence bound on the gap, less its estimate."""
    scatter: XpScalar = np.float64(0)
    """The typical standard deviation of h in a single draw."""


@pytree
@dataclasses.dataclass(frozen=True)
class Sampling(Approximation):
    sample: Sample
    fresh: XpScalar
    """How many of its draws no step had seen. A corrective step is fitted to the earlier too."""
    noise: Noise

    @classmethod
    def first(cls, problem: Problem, seed: Seed, size: XpScalar) -> Self:
        sample = first_draws(seed, size)
        return cls(sample, sample.size, Noise(Suspect(xp.zeros(problem.domain.dim))))

    def drawing(self, state: State, sample: Sample) -> State:
        return self.changed(state, sample=sample, fresh=sample.size)

    def pooling(self, state: State) -> State:
        return self.changed(state, sample=self.sample._replace(start=0 * self.sample.start))

    def restated(self, problem: Problem, posed: StandIn) -> StandIn:
        assert isinstance(posed.functional, Sampled)
        return posed._replace(functional=dataclasses.replace(posed.functional, sample=self.sample))

    def adjusted(self, state: State, yardstick: Yardstick) -> Yardstick:
        root = xp.sqrt(1.0 * self.sample.size)
        return yardstick._replace(
            relative=_RELATIVE,
            is_repeatable=False,
            spreads=_SPREADS,
            wider_view=_WIDER_VIEW,
            scatter=self.noise.scatter,
            error=self.noise.scatter / root,
            margin=_quantile(state.steps) * self.noise.scatter / root,
            draws=self.sample.stop,
        )

    def before_step(self, problem: Problem, state: State, plan: Plan) -> State:
        return self.pooling(state) if _pools(plan) else state

    def after_step(self, problem: Problem, state: State, plan: Plan) -> State:
        """Draw the sample that will judge the step just taken."""
        used, budget = self.sample.stop, problem.max_samples
        last = 1.0 * self.fresh, state.depth, self.noise.margin
        if plan.samples is not None:
            size = within_budget(scheduled(problem, plan.samples, state.steps), used, budget)
        elif _pools(plan):
            size = next_pooled_size(*last, state.tol, used, budget)
        else:
            size = within_budget(next_plain_size(*last), used, budget)
        return self.drawing(state, self.sample._replace(start=used, stop=used + size))

    def after_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        assert isinstance(reading, AtomicReading)
        noise, saw_nan = _noise_in_gap(problem, state, reading, 1.0 * self.sample.size)
        return self.noted(state, noise=noise), self.replace(noise=noise).evidence(
            problem, state, saw_nan
        )

    def evidence(self, problem: Problem, state: State, saw_nan: XpScalar) -> Evidence:
        """A normal bound needs many draws. Draws that all say nothing may have missed an event."""
        h_size, h_noise, _ = state.rounding
        is_informative = (h_size > 0) | (self.noise.gap_stderr > 0) | (h_noise > 0)
        return Evidence(
            margin=self.noise.margin,
            is_thorough=(self.sample.size >= _LEAST_TRUSTED) & is_informative,
            failure=status_if(saw_nan, Status.NAN_DRAW),
            limit=status_if(self.sample.stop >= problem.max_samples, Status.MAX_SAMPLES),
        )


def _pools(plan: Plan) -> bool:
    return plan.is_corrective and plan.samples is None


def risk_at(looks: XpScalar) -> XpScalar:
    """The shares 1/((k + 1)(k + 2)) of the risk sum to one."""
    return _FALSE_STOP / ((looks + 1.0) * (looks + 2.0))


def _quantile(steps: XpScalar) -> XpScalar:
    return -normal_quantile(risk_at(steps))


def _noise_in_gap(
    problem: Problem, state: State, reading: AtomicReading, size: XpScalar
) -> tuple[Noise, XpScalar]:
    """Also returns whether some draw was NaN.

    The true gap is −h at one fixed point, so a bound that holds at each point separately covers it.
    That point may be far from any minimum of this sample's h, if h is much noisier there.
    """
    mu, near, usual = reading.measure, reading.near, problem.start.reference
    rows, z = needed(state.minima.values < np.inf), _quantile(state.steps)
    known = xp.append(state.minima.values[rows], reading.at_atoms.h)
    points = xp.concatenate(
        [state.minima.points[rows], mu.atoms, problem.domain.outward(usual), usual, near.points]
    )
    objective = stand_in(problem, state).objective
    moments = objective.moments(mu.atoms, mu.weights, points)
    means = moments.means[1 + len(known) :]
    h = xp.append(known, reading.h(points[len(known) :]) if problem.constraints else means)
    deviation, bounds = _deviation_and_bounds(moments, h, size, z)
    stderr, highest, free = deviation / xp.sqrt(size), bounds.max(), state.weight_set
    if isinstance(free, FreeMass) and not free.bounds.is_fixed:
        # The best vertex has the least mass or the most. Each has an h, and a noise, of its own.
        for end in (xp.maximum(free.bounds.lower, eps() ** 0.5 * free.total), free.most(state)):
            scaled = Derivatives(of_shares(objective.functional, ratio := end / free.total))
            at_end = scaled.moments(mu.atoms, mu.weights / ratio, points)
            own = _deviation_and_bounds(at_end, ratio * (h + free.level) - free.level, size, z)[1]
            highest = xp.maximum(highest, own.max())
        highest -= free.term(state, state.depth)
    far, close = xp.sort(deviation[-2 * len(usual) :].reshape(2, -1))[:, len(usual) // 2]
    noise = Noise(
        suspect=Suspect(points[bounds.argmax()], h[bounds.argmax()], stderr[1 + bounds.argmax()]),
        value_stderr=stderr[0],
        gap_stderr=stderr[1 + known.argmin()],
        margin=xp.maximum(highest - state.depth, 0),
        scatter=finite_or_zero(xp.clip(far, close / near.allowance, close * near.allowance)),
    )
    return noise, moments.saw_nan


def _deviation_and_bounds(
    moments: Moments, h: Float[Array, " m"], size: XpScalar, z: XpScalar
) -> tuple[Float[Array, " m+1"], Float[Array, " m"]]:
    """The deviation in one draw, of J and then of h; and upper confidence bounds on −h."""
    deviation = xp.where(size > 1, xp.sqrt(moments.second / (size - 1)), np.inf)
    # The size of the deviations that make up the variance: large if they are rare.
    reach = finite_or_zero(xp.sqrt(moments.fourth / moments.second))
    # The second term, as in Bernstein's inequality, allows for a skewed h.
    margins = (z * (deviation / xp.sqrt(size)) + z**2 * reach / (3 * size))[1:]
    return deviation, xp.where(xp.isfinite(h), margins - h, -np.inf)
