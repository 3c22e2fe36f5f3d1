"""Where to put one responder, given where incidents occur."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._domains import Box
from .._inputs import (
    Names,
    UserArray,
    column,
    column_names,
    on_device,
    positive_number,
    require,
    require_function,
    require_length,
    require_resolution,
    require_same_index,
    require_vectors,
    row_weights,
    rows_of_points,
)
from .._inputs.working_precision import methods_in_float64
from .._measure import Measure, annotated
from ._distances import ascending, distances


@methods_in_float64
class Response(eqx.Module):
    """What every model of emergency response holds: the demand, and the speed of travel."""

    takes_vectors: ClassVar[bool] = True
    demand: Float[Array, "N d"]
    demand_weight: Float[Array, " N"]
    speed: Scalar
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(self, demand: UserArray, demand_weight: UserArray, speed: float):
        require_same_index(demand=demand, demand_weight=demand_weight)
        self.coordinate_labels, demand = column_names(demand), rows_of_points("demand", demand)
        require_resolution("demand", abs(demand).max(0), demand.max(0) - demand.min(0))
        weights = row_weights("demand_weight", demand_weight, len(demand), "demand")
        self.demand, self.demand_weight = on_device(demand), on_device(weights)
        self.speed = on_device(positive_number("speed", speed))

    @property
    def _shares(self) -> Float[Array, " N"]:
        return self.demand_weight / self.demand_weight.sum()

    def _times(self, atoms: Float[Array, "n d"]) -> Float[Array, "N n"]:
        require_vectors(atoms)
        return distances(self.demand, atoms) / self.speed

    def hints(self) -> Float[Array, "N d"]:
        return self.demand

    def domain(self) -> Box:
        """The box around the demand points."""
        demand = np.asarray(self.demand)
        return Box(demand.min(axis=0), demand.max(axis=0))

    def proportional(self) -> Measure:
        """Responders placed in proportion to demand: the baseline to beat."""
        return annotated(Measure(self.demand, self.demand_weight), self.coordinate_labels)


@methods_in_float64
class MeanResponseTime(Response):
    """The mean time for one responder, placed at random by μ, to reach an incident.

    Args:
        demand: where incidents occur, of shape (N,) or (N, d).
        demand_weight: how often at each.
        speed: along a straight line.
        travel_time: `travel_time(x, y)` from a responder at x to an incident at y, in its place.
    """

    travel_time: Callable[[Array, Array], Scalar] | None

    def __init__(
        self,
        demand: UserArray,
        *,
        demand_weight: UserArray | None = None,
        speed: float = 1.0,
        travel_time: Callable[[Array, Array], Scalar] | None = None,
    ):
        super().__init__(demand, demand_weight, speed)
        if travel_time is not None:
            require_function("travel_time", travel_time, "travel_time(x, y)")
            require("speed", speed, speed == 1, "be left out when travel_time is given", "Drop it.")
        self.travel_time = travel_time

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        if self.travel_time is None:
            return self._shares @ self._times(atoms) @ weights
        times = jax.vmap(jax.vmap(self.travel_time, (0, None)), (None, 0))(atoms, self.demand)
        return self._shares @ times.reshape(len(self.demand), len(atoms)) @ weights


@methods_in_float64
class ResponseProfile(Response):
    """∫ (F(t) − F*(t))² dt, where F(t) is the probability of a response within time t.

    Args:
        demand: where incidents occur, of shape (N,) or (N, d).
        times: increasing times at which the target F* is given. It is linear between them, and
            starts from F*(0) = 0 unless the first time is 0.
        probabilities: F* at those times. The last must be 1.
        demand_weight: how often incidents occur at each point.
        speed: along a straight line.
    """

    times: Float[Array, " k"]
    late: Float[Array, " k"]
    """1 − F*."""

    def __init__(
        self,
        demand: UserArray,
        times: UserArray,
        probabilities: UserArray,
        *,
        demand_weight: UserArray | None = None,
        speed: float = 1.0,
    ):
        super().__init__(demand, demand_weight, speed)
        require_same_index(times=times, probabilities=probabilities)
        times, levels = column("times", times), column("probabilities", probabilities)
        require_length("probabilities", levels, len(times), "times")
        cure = "Give a distribution function, from its start to where it reaches 1."
        require("times", times, np.diff(times, prepend=0) >= 0, "rise from 0", cure)
        require("probabilities", levels, np.diff(levels, prepend=0) >= 0, "rise from 0", cure)
        require("the last probability", levels[-1], abs(levels[-1] - 1) < 1e-9, "be 1", cure)
        self.times, self.late = on_device(np.append(0, times)), on_device(np.append(1, 1 - levels))

    def _late_area(self, t: Array) -> Array:
        """∫₀ᵗ (1 − F*)."""
        widths, left, right = jnp.diff(self.times), self.late[:-1], self.late[1:]
        areas = jnp.cumsum(jnp.pad(widths * (left + right) / 2, (1, 0)))
        piece = jnp.searchsorted(self.times, t, side="right") - 1
        mean_height = (self.late[piece] + jnp.interp(t, self.times, self.late)) / 2
        return areas[piece] + (t - self.times[piece]) * mean_height

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        times, masses = self._times(atoms).ravel(), jnp.outer(self._shares, weights).ravel()
        order = ascending(times)
        late = jax.lax.cumsum(masses[order], reverse=True)
        own = late**2 @ jnp.diff(times[order], prepend=0)
        left, right = self.late[:-1], self.late[1:]
        target = jnp.diff(self.times) @ (left**2 + left * right + right**2) / 3
        return own - 2 * masses @ self._late_area(times) + target
