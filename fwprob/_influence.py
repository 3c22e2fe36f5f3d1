"""The influence function, for users."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._binding import bind
from ._compile import compiled
from ._derivatives import Influence, SampledDerivatives, evaluate_influence
from ._draws import first_draws, sample_size
from ._expectation import Expectation
from ._inputs import as_key, on_device, rows_of_points
from ._measure import Measure, require_measure


@compiled
def _with_slope(h: Influence, points: Float[Array, "m d"]) -> tuple[Array, Array]:
    return h.with_slope(points)


class InfluenceFunction:
    """h at one measure. A plain class, which `jax.jit` can hash."""

    def __init__(self, h: Influence, dim: int):
        self._h, self._dim = h, dim

    def _checked(self, points: Any) -> Float[Array, "m d"]:
        points = rows_of_points("points", points)
        if points.shape[1] != self._dim:
            raise ValueError(
                f"points must have shape (m, {self._dim}), one row for each point, "
                f"but its shape is {points.shape}."
            )
        return on_device(points)

    def __call__(self, points: Any) -> Float[Array, " m"]:
        return evaluate_influence(self._h, self._checked(points))

    def with_slope(self, points: Any) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return _with_slope(self._h, self._checked(points))


def influence(
    objective: Callable[..., Any] | Expectation,
    measure: Measure,
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
    num_samples: int = 10_000,
) -> InfluenceFunction:
    """The influence function h(x) = d/dt J((1 − t) μ + t δₓ) at t = 0⁺.

    For an `Expectation` it is the mean over `num_samples` draws, which `key` fixes.

    Returns:
        A function from points of shape (m, d), or (m,) for d = 1, to values of shape (m,).
        It can be jitted and differentiated. Its `with_slope(points)` gives h and ∇h together.
    """
    dim = require_measure("measure", measure).atoms.shape[1]
    num_samples = sample_size("num_samples", num_samples)
    derivatives = bind(objective, args, dim, key=key).derivatives
    if isinstance(derivatives, SampledDerivatives):
        derivatives = dataclasses.replace(
            derivatives, sample=first_draws(as_key(key), np.int32(num_samples))
        )
    _, h = derivatives.influence(on_device(measure.atoms), on_device(measure.weights))
    return InfluenceFunction(h, dim)
