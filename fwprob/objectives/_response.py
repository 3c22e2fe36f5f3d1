"""Where to put responders, given where incidents occur."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._domains import Box
from .._inputs import is_traced, on_device, require, require_resolution, rows_of_points
from .._measure import Measure
from ._columns import column, positive_number, require_function, require_length, row_weights
from ._distances import ascending, distances


class _Response(eqx.Module):
    demand: Float[Array, "N d"]
    demand_weight: Float[Array, " N"]
    speed: Scalar

    def __init__(self, demand: Any, demand_weight: Any, speed: Any):
        demand = rows_of_points("demand", demand)
        require_resolution("demand", abs(demand).max(0), demand.max(0) - demand.min(0))
        weights = row_weights("demand_weight", demand_weight, len(demand), "demand")
        self.demand, self.demand_weight = on_device(demand), on_device(weights)
        self.speed = on_device(positive_number("speed", speed))

    @property
    def _shares(self) -> Float[Array, " N"]:
        return self.demand_weight / self.demand_weight.sum()

    def _times(self, atoms: Float[Array, "n d"]) -> Float[Array, "N n"]:
        return distances(self.demand, atoms) / self.speed

    def hints(self) -> Float[Array, "N d"]:
        return self.demand

    def domain(self) -> Box:
        """The box around the demand points."""
        demand = np.asarray(self.demand)
        return Box(demand.min(axis=0), demand.max(axis=0))

    def proportional(self) -> Measure:
        """Responders placed in proportion to demand: the baseline to beat."""
        return Measure(self.demand, self.demand_weight)


class MeanResponseTime(_Response):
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
        demand: Any,
        *,
        demand_weight: Any = None,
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


class ResponseProfile(_Response):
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
        demand: Any,
        times: Any,
        probabilities: Any,
        *,
        demand_weight: Any = None,
        speed: float = 1.0,
    ):
        super().__init__(demand, demand_weight, speed)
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


def _nearest_responder_cost(
    times: Float[Array, "N n"],
    intensity: Float[Array, " n"],
    cost: Callable[[Array], Array],
    unanswered: Scalar,
) -> Float[Array, " N"]:
    """E cost(time of the nearest point of a Poisson process), for each demand point.

    The chance that nobody is within time t is constant between one atom's time and the next.
    """
    order = ascending(times)
    costs = cost(jnp.take_along_axis(times, order, axis=1))
    nobody = jnp.exp(-jnp.cumsum(intensity[order], axis=1))
    rises = jnp.diff(costs, axis=1, append=jnp.full((len(times), 1), unanswered))
    return costs[:, 0] + jnp.sum(nobody * rises, axis=1)


class PMeans(_Response):
    """Σᵢ ∫₀^diameter exp(−μ(B(demandᵢ, t))) dt: the total distance to the nearest responder.

    Responders form a Poisson process with mean measure μ.

    Args:
        demand: shape (N,) or (N, d).
        diameter: the cost of finding no responder. By default the diagonal of `.domain()`.
        demand_weight: a factor on each point's cost.
        responders: their mean number, which multiplies μ.
    """

    diameter: Scalar
    responders: Scalar

    def __init__(
        self,
        demand: Any,
        diameter: float | None = None,
        *,
        demand_weight: Any = None,
        responders: float = 1.0,
    ):
        super().__init__(demand, demand_weight, 1.0)
        if diameter is None:
            diameter = float(np.linalg.norm(np.ptp(np.asarray(self.demand), axis=0)))
            if diameter == 0:
                raise ValueError("The demand is all at one point. Pass the domain's diameter too.")
        self.diameter = on_device(positive_number("diameter", diameter))
        self.responders = on_device(positive_number("responders", responders))

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        def capped(t: Array) -> Array:
            return jnp.minimum(t, self.diameter)

        times, intensity = self._times(atoms), self.responders * jnp.asarray(weights)
        return self.demand_weight @ _nearest_responder_cost(times, intensity, capped, self.diameter)


class VolunteerPlacement(_Response):
    """The probability that a patient dies, when the nearest of many volunteers responds.

    Available volunteers form a Poisson process with mean measure `volunteers` · μ.

    Args:
        demand: where incidents occur, of shape (N,) or (N, d).
        survival: `survival(t)` is the probability of surviving a response time t. It is a falling
            JAX function of one number, and `survival(inf)` applies when nobody responds.
        volunteers: their mean number.
        demand_weight: how often incidents occur at each point.
        speed: along a straight line.
    """

    survival: Callable[[Scalar], Scalar]
    volunteers: Scalar

    def __init__(
        self,
        demand: Any,
        survival: Callable[[Scalar], Scalar],
        volunteers: float,
        *,
        demand_weight: Any = None,
        speed: float = 1.0,
    ):
        super().__init__(demand, demand_weight, speed)
        require_function("survival", survival, "survival(t)")
        self.survival = survival
        self.volunteers = on_device(positive_number("volunteers", volunteers))
        if not is_traced(self):
            self._check_survival()

    def _death(self, t: Array) -> Array:
        return 1 - jnp.vectorize(self.survival)(t)

    def _check_survival(self) -> None:
        longest = np.linalg.norm(np.ptp(np.asarray(self.demand), axis=0)) / float(self.speed)
        times = np.append(np.linspace(0, longest, 64), np.inf)
        death = self._death(on_device(times))
        if is_traced(death):
            return
        death = np.asarray(death)
        valid = (np.diff(death, prepend=0) >= -1e-6) & (death <= 1 + 1e-6)
        if not valid.all():
            row = np.argmin(valid)
            raise ValueError(
                f"survival(t) must be a probability that falls with t, but survival({times[row]:.4g}"
                f") is {1 - death[row]:.4g}. Give the chance of surviving, not that of dying."
            )

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        times, intensity = self._times(atoms), self.volunteers * jnp.asarray(weights)
        unanswered = self._death(jnp.array(jnp.inf))
        return self._shares @ _nearest_responder_cost(times, intensity, self._death, unanswered)
