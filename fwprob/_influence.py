"""The influence function, for users."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._binding import bind
from ._derivatives import SampledDerivatives, evaluate_influence
from ._draws import first_draws, sample_size
from ._expectation import Expectation
from ._inputs import as_key, on_device, rows_of_points
from ._measure import Measure, require_measure


def influence(
    objective: Callable[..., Any] | Expectation,
    measure: Measure,
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
    num_samples: int = 10_000,
) -> Callable[[Any], Float[Array, " m"]]:
    """The influence function h(x) = d/dt J((1 − t) μ + t δₓ) at t = 0⁺.

    For an `Expectation` it is the mean over `num_samples` draws, which `key` fixes.

    Returns:
        A function from points of shape (m, d), or (m,) for d = 1, to values of shape (m,).
        It can be jitted and differentiated.
    """
    dim = require_measure("measure", measure).atoms.shape[1]
    num_samples = sample_size("num_samples", num_samples)
    derivatives = bind(objective, args, dim, key=key).derivatives
    if isinstance(derivatives, SampledDerivatives):
        derivatives = dataclasses.replace(
            derivatives, sample=first_draws(as_key(key), np.int32(num_samples))
        )
    _, h = derivatives.influence(on_device(measure.atoms), on_device(measure.weights))

    def influence_at(points: Any) -> Float[Array, " m"]:
        points = rows_of_points("points", points)
        if points.shape[1] != dim:
            raise ValueError(
                f"points must have shape (m, {dim}), one row for each point, "
                f"but its shape is {points.shape}."
            )
        return evaluate_influence(h, on_device(points))

    return influence_at
