"""What a solver carries from one step to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from .._draws import Sample
from .._inputs import is_traced, on_device
from .._measure import Measure, trimmed
from .._problem import Problem, Surrogate
from .._status import Status


class SamplingNoise(NamedTuple):
    """All zero, unless the objective is an `Expectation`."""

    value_stderr: Scalar
    gap_stderr: Scalar
    margin: Scalar
    """The upper confidence bound on the gap, less its estimate."""
    h_deviation: Scalar
    """The typical standard deviation of h in a single draw."""


class State(NamedTuple):
    """A measure in a fixed number of slots, and what the last search found out about it."""

    atoms: Float[Array, "n d"]
    weights: Float[Array, " n"]
    live: Bool[Array, " n"]
    """Which slots hold an atom. They come first, and the others sit on an atom with no weight."""
    steps: Int[Array, ""]
    key: PRNGKeyArray
    surrogate: Surrogate

    value: Scalar
    gap: Scalar
    bias: Scalar
    """The part of the gap that smoothing accounts for: J less the smoothed J."""
    depth: Scalar
    """The part that the search found: −min h."""
    violation: Scalar
    feasible: Bool[Array, ""]
    multipliers: Float[Array, " m"]
    noise: SamplingNoise
    tol: Scalar
    status: Int[Array, ""]
    minima: Float[Array, "b d"]
    """The distinct minima of h, lowest first."""
    minima_h: Float[Array, " b"]
    """Infinite in unused rows."""
    atom_h: Float[Array, " n"]
    h_size: Scalar
    """The typical size of h where it is positive."""
    h_noise: Scalar
    value_noise: Scalar

    @property
    def measure(self) -> Measure:
        """Padded with zero weights under tracing, and trimmed otherwise."""
        return (Measure if is_traced(self) else trimmed)(self.atoms, self.weights)


def _padded(array: Any, length: int, fill: Any = None) -> Array:
    """The first `length` rows, extended with `fill`, or else with copies of the first row."""
    xp = jnp if is_traced(array) else np
    array = xp.asarray(array)[:length]
    row = array[:1] if fill is None else xp.full_like(array[:1], fill)
    return on_device(xp.concatenate([array, xp.repeat(row, length - len(array), axis=0)]))


def unassessed(
    measure: Measure, key: PRNGKeyArray, surrogate: Surrogate, capacity: int, starts: int
) -> State:
    """The state before any search."""
    xp = jnp if is_traced(measure) else np
    order = xp.argsort(xp.asarray(measure.weights) == 0, stable=True)
    atoms, weights = xp.asarray(measure.atoms)[order], xp.asarray(measure.weights)[order]
    zero, infinity = on_device(np.float64(0)), on_device(np.float64(np.inf))
    state = State(
        atoms=atoms,
        weights=weights,
        live=weights > 0,
        steps=on_device(np.int32(0)),
        key=key,
        surrogate=surrogate,
        value=infinity,
        gap=infinity,
        bias=zero,
        depth=infinity,
        violation=zero,
        feasible=on_device(np.True_),
        multipliers=surrogate.multipliers,
        noise=SamplingNoise(zero, zero, zero, zero),
        tol=zero,
        status=on_device(np.int32(Status.RUNNING)),
        minima=atoms[:1],
        minima_h=on_device(np.full(1, np.inf)),
        atom_h=0 * weights,
        h_size=zero,
        h_noise=zero,
        value_noise=zero,
    )
    return resized(state, capacity, starts)


def resized(state: State, capacity: int, starts: int) -> State:
    """The same state in `capacity` slots, which must hold all its live atoms."""
    return state._replace(
        atoms=_padded(state.atoms, capacity),
        weights=_padded(state.weights, capacity, 0),
        live=_padded(state.live, capacity, False),
        atom_h=_padded(state.atom_h, capacity, 0),
        minima=_padded(state.minima, starts),
        minima_h=_padded(state.minima_h, starts, np.inf),
    )


def moved_to(state: State, atoms: Array, weights: Array, live: Array) -> State:
    """The state one step on, with its live atoms packed at the front."""
    order = jnp.argsort(~live)
    # An empty slot has a tiny weight in every evaluation. On another atom, it changes nothing.
    atoms = jnp.where(live[:, None], atoms, atoms[jnp.argmax(weights)])
    atoms, weights, live = jax.tree.map(lambda x: x[order], (atoms, weights / weights.sum(), live))
    return state._replace(atoms=atoms, weights=weights, live=live, steps=state.steps + 1)


def with_sample(state: State, sample: Sample) -> State:
    return state._replace(surrogate=state.surrogate._replace(sample=sample))


def on_host(state: State) -> State:
    """The state as NumPy values, fetched in one transfer."""
    return jax.device_get(state._replace(key=None))._replace(key=state.key)  # pyright: ignore


def is_heavy(problem: Problem, state: State) -> bool:
    """Whether a step is likely to run for longer than it takes to compile."""
    return problem.rows * len(state.live) >= 2_000_000 and not problem.is_sampled
