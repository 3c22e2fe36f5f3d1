"""Where to put many responders, of whom the nearest answers each incident."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._functionals import Composite, Expectation
from .._inputs import UserArray, is_traced, on_device, positive_number, require_function
from .._inputs.working_precision import methods_in_float64
from ._distances import ascending, distances
from ._response import Response

_CHECKED_TIMES = 64
"""A survival curve is checked at this many even times, and at infinity."""
_SURVIVAL_SLACK = 1e-6
"""A survival curve may rise, or leave [0, 1], by this much, which allows for float32."""


def _nearest_responder_cost(
    times: Float[Array, "N n"],
    intensity: Float[Array, " n"],
    cost: Callable[[Array], Array],
    unanswered: Scalar,
) -> Float[Array, " N"]:
    """E cost(time of the nearest point of a Poisson process), for each demand point.

    Each atom answers if it holds somebody and no nearer atom does. As a difference between two
    chances of finding nobody, that would lose a light atom's slope to rounding.
    """
    order = ascending(times)
    costs = cost(jnp.take_along_axis(times, order, axis=1))
    nobody_nearer = jnp.exp(intensity[order] - jnp.cumsum(intensity[order], axis=1))
    answers = nobody_nearer * -jnp.expm1(-intensity)[order]
    return jnp.sum(answers * costs, axis=1) + unanswered * jnp.exp(-intensity.sum())


@methods_in_float64
class PMeans(Response):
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
        demand: UserArray,
        diameter: float | None = None,
        *,
        demand_weight: UserArray | None = None,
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

    def sampled(self) -> Expectation:
        """The same objective, with the radius t drawn uniformly."""
        return Expectation(
            Composite(Partial(_covers, self), Partial(_uncovered, self)), Partial(_radius, self)
        )


def _radius(model: PMeans, key: PRNGKeyArray) -> Scalar:
    return model.diameter * jax.random.uniform(key)


def _covers(model: PMeans, x: Float[Array, " d"], radius: Scalar) -> Array:
    return model._times(x[None])[:, 0] <= radius


def _uncovered(model: PMeans, mass: Float[Array, " N"], radius: Scalar) -> Scalar:
    return model.diameter * model.demand_weight @ jnp.exp(-model.responders * mass)


@methods_in_float64
class VolunteerPlacement(Response):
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
        demand: UserArray,
        survival: Callable[[Scalar], Scalar],
        volunteers: float,
        *,
        demand_weight: UserArray | None = None,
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
        times = np.append(np.linspace(0, longest, _CHECKED_TIMES), np.inf)
        death = self._death(on_device(times))
        if is_traced(death):
            return
        death = np.asarray(death)
        valid = (np.diff(death, prepend=0) >= -_SURVIVAL_SLACK) & (death <= 1 + _SURVIVAL_SLACK)
        if not valid.all():
            row = np.argmin(valid)
            raise ValueError(
                f"survival(t) must be a falling probability, but survival({times[row]:.4g}"
                f") is {1 - death[row]:.4g}. Give the chance of surviving, not that of dying."
            )

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        times, intensity = self._times(atoms), self.volunteers * jnp.asarray(weights)
        unanswered = self._death(jnp.array(jnp.inf))
        return self._shares @ _nearest_responder_cost(times, intensity, self._death, unanswered)

    def sampled(self) -> Expectation:
        """The same objective, with a random incident and a random level of risk.

        The patient dies if no volunteer is near enough to keep the chance of death below the level.
        """
        return Expectation(
            Composite(Partial(_saves, self), Partial(_unsaved, self)), Partial(_incident, self)
        )


_Incident = tuple[Float[Array, " d"], Scalar]


def _incident(model: VolunteerPlacement, key: PRNGKeyArray) -> _Incident:
    place, level = jax.random.uniform(key, (2,))
    cumulative = jnp.cumsum(model.demand_weight)
    row = jnp.searchsorted(cumulative, (1 - place) * cumulative[-1])
    return model.demand[row], level * model._death(jnp.array(jnp.inf))


def _saves(model: VolunteerPlacement, x: Float[Array, " d"], incident: _Incident) -> Array:
    return model._death(distances(incident[0][None], x[None])[0, 0] / model.speed) <= incident[1]


def _unsaved(model: VolunteerPlacement, mass: Scalar, incident: _Incident) -> Scalar:
    return model._death(jnp.array(jnp.inf)) * jnp.exp(-model.volunteers * mass)
