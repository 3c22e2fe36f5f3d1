"""What a solver carries from one step to the next."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._functionals import Atoms, Weights
from .._functionals.draws import Sample
from .._measure import Measure, trimmed, unchecked
from .._numerics.distances import nearest
from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar, native, needed, padded, select, xp
from .._oracles import Minima, Search
from .._problem import Surrogate
from .._status import Status

_FAIR_GAIN = 0.1
"""The part of the gap by which J must fall, for a step to count as a gain."""


class Rounding(NamedTuple):
    h_size: Any
    """The typical size of h where it is positive."""
    h_noise: Any
    value_noise: Any


class Doubt(NamedTuple):
    """The point at which the true h may be lowest, with the estimate of h there and its error."""

    point: Any
    h: Any
    stderr: Any


class SamplingNoise(NamedTuple):
    """All zero, unless the objective is an `Expectation`."""

    value_stderr: Any
    gap_stderr: Any
    margin: Any
    """The upper confidence bound on the gap, less its estimate."""
    h_deviation: Any
    """The typical standard deviation of h in a single draw."""
    doubt: Doubt


class LastGain(NamedTuple):
    """How things stood at the last step that gained anything."""

    gap: Any
    value: Any
    violation: Any
    conflict: Any
    """While restoring, the gap in the least violation."""
    closeness: Any
    """Of the surrogate to the problem."""
    steps_since: Any
    fair_share: Any
    latest_gap: Any
    """At the last step, whether or not it gained."""


class Profile(NamedTuple):
    """What is known of the least J over the measures, as a function of the parameters."""

    units: Float[Array, " k"]
    """The move in each parameter that changes J by about the size of h."""
    model: Float[Array, "k k"]
    """Of the Hessian, in those units. NaN if there is none yet."""
    hessian: Float[Array, "k k"]
    """As measured at this state, or NaN."""
    fall: Any
    """The most that a Newton step promises, or that J was seen to fall. NaN if unmeasured."""
    steepest: Any
    """Which parameter that step would move the most."""
    variances: Float[Array, " k"]
    """The diagonal of the Hessian's inverse. It is infinite for a parameter not identified."""

    @classmethod
    def unmeasured(cls, units: Any, model: Any = np.nan) -> "Profile":
        blank = xp.full((len(units), len(units)), np.nan)
        model = model + xp.zeros(blank.shape)
        return cls(units, model, blank, np.float64(np.nan), np.int32(0), blank[0])


class State(NamedTuple):
    """A measure, and what the last search found out about it.

    Attributes:
        value: J at the measure.
        gap: as for `Solution`.
        status: a code of `Status`.
        steps: how many steps led here.
        minima: the distinct local minima of h, lowest first.
    """

    atoms: Atoms
    weights: Weights
    """Atoms with weight come first. Spare slots come last, and repeat the first atom."""
    steps: Any
    seed: Seed
    surrogate: Surrogate

    value: Any
    gap: Any
    gap_bound: Any
    """A proved bound on the gap, or infinity."""
    surrogate_gap: Any
    """The part of the gap that the search found: −min h."""
    smoothing_gap: Any
    """The part that smoothing accounts for: J less the smoothed J."""
    tol: Any
    status: Any
    minima: Minima
    search: Search
    violation: Any
    feasible: Any
    """For the surrogate, whose constraints may be smoothed."""
    admissible: Any
    """Feasible, and for the constraints as given too."""
    multipliers: Float[Array, " m"]
    rounding: Rounding
    noise: SamplingNoise
    last_gain: LastGain
    profile: Profile | None
    summary_error: Any
    """In h, of a summary of the rows. It is infinite if there is none."""
    density: Any = None
    """In a solve over densities, its own iterate. The atoms are then nodes, in no special order."""

    @property
    def measure(self) -> Measure:
        """The measure. Under a trace it is padded with zero weights."""
        return trimmed(self.atoms, self.weights)

    @property
    def live(self) -> Bool[Array, " n"]:
        return live_slots(*native((self.atoms, self.weights)))

    @property
    def support(self) -> Measure:
        """The live atoms in their slots' order, in `xp` arrays."""
        return self.with_atoms(self.atoms[:1])

    def with_atoms(self, points: Float[Array, "m d"]) -> Measure:
        """The measure with these points as further atoms, of zero weight, as far as there is room.

        A point that is already an atom is not added. Under a trace, the spare slots remain.
        """
        atoms, weights, points = native((self.atoms, self.weights, xp.asarray(points, float)))
        points, live = points.reshape(-1, atoms.shape[1]), live_slots(atoms, weights)
        new = (points != atoms[nearest(points, atoms, 1)[:, 0]]).any(axis=1)
        position = xp.arange(len(weights)) - live.sum()
        filled = (position >= 0) & (position < new.sum())
        incoming = points[xp.argsort(~new, stable=True)[xp.clip(position, 0, len(points) - 1)]]
        rows = needed(live | filled)
        return unchecked(select(filled, incoming, atoms)[rows], weights[rows])


def live_slots(atoms: Atoms, weights: Weights) -> Bool[Array, " n"]:
    """Which slots hold an atom, even one of zero weight."""
    return (weights > 0) | (atoms != atoms[0]).any(axis=1) | (xp.arange(len(weights)) == 0)


def holding(state: State, measure: Measure, prune: XpScalar) -> State:
    """The state with another measure in its slots, unless that has too many atoms with weight."""
    atoms, weights = native((measure.atoms, measure.weights))
    live, capacity = xp.where(prune, weights > 0, live_slots(atoms, weights)), len(state.weights)
    order = xp.argsort(1 * ~live + (weights <= 0), stable=True)
    atoms = xp.where(live[order, None], atoms[order], atoms[order[0]])
    packed = padded(atoms, capacity), padded(weights[order] / weights.sum(), capacity, 0)
    atoms, weights = select((weights > 0).sum() <= capacity, packed, state[:2])
    return state._replace(atoms=atoms, weights=weights)


def first_state(
    measure: Measure, seed: Seed, surrogate: Surrogate, capacity: int, starts: int
) -> State:
    """The state before any search."""
    zero, infinity = np.float64(0), np.float64(np.inf)
    dim, params = measure.atoms.shape[1], surrogate.params
    blank = State(
        atoms=np.zeros((capacity, dim)),  # pyright: ignore[reportArgumentType]
        weights=np.zeros(capacity),  # pyright: ignore[reportArgumentType]
        steps=np.int32(0),
        seed=seed,
        surrogate=surrogate,
        value=infinity,
        gap=infinity,
        gap_bound=infinity,
        surrogate_gap=infinity,
        smoothing_gap=zero,
        tol=zero,
        status=np.int32(Status.RUNNING),
        minima=Minima(padded(native(measure.atoms)[:1], starts), xp.full(starts, np.inf)),
        search=Search(),
        violation=zero,
        feasible=np.True_,
        admissible=np.True_,
        multipliers=surrogate.prices.multipliers,
        rounding=Rounding(zero, zero, zero),
        noise=SamplingNoise(zero, zero, zero, zero, Doubt(np.zeros(dim), zero, zero)),
        last_gain=LastGain(
            gap=infinity,
            value=infinity,
            violation=infinity,
            conflict=infinity,
            closeness=-infinity,
            steps_since=np.int32(0),
            fair_share=np.float64(_FAIR_GAIN),
            latest_gap=infinity,
        ),
        summary_error=infinity,
        profile=None if params is None else Profile.unmeasured(abs(params) + (params == 0)),
    )
    return holding(native(blank), measure, prune=True)


def resized(state: State, capacity: int, starts: int) -> State:
    """The same state in `capacity` slots, which must hold all its live atoms."""
    points, values = state.minima
    return state._replace(
        atoms=padded(state.atoms, capacity),
        weights=padded(state.weights, capacity, 0),
        minima=Minima(padded(points, starts), padded(values, starts, np.inf)),
    )


def with_sample(state: State, sample: Sample) -> State:
    return state._replace(surrogate=state.surrogate._replace(sample=sample))
