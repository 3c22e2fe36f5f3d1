"""Where to put many responders, of whom the nearest answers each incident."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from .._domains import Domain, DomainLike, Points, Polygon, as_domain, cover
from .._functionals import Composite, Expectation
from .._inputs import (
    UserArray,
    by_name,
    is_frame,
    is_traced,
    names_of,
    on_device,
    positive_number,
    require,
    require_function,
    require_same_index,
)
from .._inputs.working_precision import methods_in_float64
from .._measure import Measure, annotated
from ._distances import ascending, distances
from ._response import Response
from ._timetable import Timetable

_CHECKED_TIMES = 64
"""A survival curve is checked at this many even times, and at infinity."""
_SURVIVAL_SLACK = 1e-6
"""A survival curve may rise, or leave [0, 1], by this much, which allows for float32."""
_VAST_TIME = 1e12
"""It stands for never, where a curve such as (1 + t) exp(−t) is NaN at infinity. Its cube is finite
in float32."""
_EVEN_DEMAND = 1024
"""So many even points stand for demand that is spread over a polygon. Each adds to J's cost."""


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
        demand: where incidents occur, of shape (N,) or (N, d). A `Polygon` stands for 1,024 even
            points of it, and is then the default `region`. With `travel_times` it may be None.
        survival: `survival(t)` is the probability of surviving a response time t. It is a falling
            JAX function of one number, and its limit at infinity applies when nobody responds.
        volunteers: their mean number.
        demand_weight: how often incidents occur at each point.
        speed: along a straight line, which may leave the region.
        region: where volunteers may be, such as a `Polygon`. `.domain()` returns it.
        sites: in place of a region, the S points at which they may be.
        travel_times: shape (S, N), from each site to each demand point, in place of the straight
            line. `inf` means no route. Without `sites`, an atom is the number of a row.
    """

    survival: Callable[[Scalar], Scalar]
    _is_nan_at_infinity: bool = eqx.field(static=True, repr=False)
    volunteers: Scalar
    region: Domain | None
    timetable: Timetable | None

    def __init__(
        self,
        demand: UserArray | Polygon | None,
        survival: Callable[[Scalar], Scalar],
        volunteers: float,
        *,
        demand_weight: UserArray | None = None,
        speed: float = 1.0,
        region: DomainLike | None = None,
        sites: UserArray | None = None,
        travel_times: UserArray | None = None,
    ):
        if region is not None and not (sites is None and travel_times is None):
            raise ValueError(
                "With sites or travel_times, volunteers are at the sites. Drop region."
            )
        self.timetable = None if travel_times is None else Timetable(travel_times, sites)
        if sites is not None or self.timetable is not None:
            region = Points(np.arange(len(travel_times)) if sites is None else sites)  # pyright: ignore
        if isinstance(demand, Polygon):
            if not (demand_weight is None and travel_times is None):
                raise ValueError(
                    "demand_weight and travel_times need a list of demand points, but demand is a "
                    "Polygon. Give the points, such as polygon.sample(key, n)."
                )
            region, demand = demand if region is None else region, cover(demand, _EVEN_DEMAND)[0]
        if not (region is None or hasattr(region, "project")):
            raise TypeError("region must be a domain. For vertices, write fw.Polygon(vertices).")
        self.region = None if region is None else as_domain(region)
        if self.timetable is None:
            if demand is None:
                raise ValueError("demand is None. Give the demand points, or travel_times.")
            demand = by_name("demand", demand, names_of(self.region), "the region")
            super().__init__(demand, demand_weight, speed)
            self._require_region_like_demand()
        else:
            require("speed", speed, speed == 1, "be left out with travel_times", "Drop it.")
            if is_frame(travel_times) and hasattr(travel_times, "T"):
                columns = {"travel_times.T": travel_times.T}  # pyright: ignore
                require_same_index(
                    only_if_reordered=True, **columns, demand=demand, demand_weight=demand_weight
                )
            numbers = np.arange(self.timetable.times.shape[1])
            super().__init__(numbers if demand is None else demand, demand_weight, speed)
            self.timetable.require_demand(len(self.demand))
            self.coordinate_labels = ()
        self.coordinate_labels = names_of(self.region) or self.coordinate_labels
        require_function("survival", survival, "survival(t)")
        self.survival = survival
        at_infinity = jnp.vectorize(survival)(jnp.array(jnp.inf))
        self._is_nan_at_infinity = not is_traced(at_infinity) and bool(np.isnan(at_infinity))
        self.volunteers = on_device(positive_number("volunteers", volunteers))
        if not is_traced(self):
            self._check_survival()

    def _require_region_like_demand(self) -> None:
        if self.region is not None and self.region.dim != self.demand.shape[1]:
            raise ValueError(
                f"demand has {self.demand.shape[1]} coordinates, but the region or the sites have "
                f"{self.region.dim}. Give both the same ones."
            )

    def _times(self, atoms: Float[Array, "n d"]) -> Float[Array, "N n"]:
        return super()._times(atoms) if self.timetable is None else self.timetable(atoms)

    def hints(self) -> Float[Array, "N d"]:
        if self.timetable is None:
            return self.demand
        return self.timetable.sites[self.timetable.times.argmin(axis=0)]

    def domain(self) -> Domain:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The region or the sites, and by default the box around the demand points."""
        return super().domain() if self.region is None else self.region

    def proportional(self) -> Measure:
        """Volunteers in proportion to demand, each as near it as allowed: the baseline to beat."""
        places = self.hints() if self.region is None else self.region.project(self.hints())
        return annotated(Measure(places, self.demand_weight), self.coordinate_labels)

    def _death(self, t: Array) -> Array:
        t = jnp.minimum(t, _VAST_TIME) if self._is_nan_at_infinity else t
        return 1 - jnp.vectorize(self.survival)(t)

    def _check_survival(self) -> None:
        if self.timetable is None:
            longest = np.linalg.norm(np.ptp(np.asarray(self.demand), axis=0)) / float(self.speed)
        else:
            longest = np.nan_to_num(np.asarray(self.timetable.times), posinf=0).max()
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


_Incident = tuple[Int[Array, ""], Scalar]
"""A row of the demand, and a level of risk."""


def _incident(model: VolunteerPlacement, key: PRNGKeyArray) -> _Incident:
    place, level = jax.random.uniform(key, (2,))
    cumulative = jnp.cumsum(model.demand_weight)
    row = jnp.searchsorted(cumulative, (1 - place) * cumulative[-1])
    return row, level * model._death(jnp.array(jnp.inf))


def _saves(model: VolunteerPlacement, x: Float[Array, " d"], incident: _Incident) -> Array:
    row, level = incident
    if model.timetable is not None:
        return model._death(model.timetable(x[None])[row, 0]) <= level
    return model._death(distances(model.demand[row][None], x[None])[0, 0] / model.speed) <= level


def _unsaved(model: VolunteerPlacement, mass: Scalar, incident: _Incident) -> Scalar:
    return model._death(jnp.array(jnp.inf)) * jnp.exp(-model.volunteers * mass)
