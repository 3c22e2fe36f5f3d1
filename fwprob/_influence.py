"""The influence function, for users."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._binding import bind
from ._compile import compiled
from ._derivatives import Derivatives, Influence
from ._inputs import on_device, rows_of_points
from ._measure import Measure, require_measure


class _InfluenceFunction(eqx.Module):
    h: Influence
    dim: int = eqx.field(static=True)

    def __call__(self, points: Any) -> Float[Array, " m"]:
        points = rows_of_points("points", points)
        if points.shape[1] != self.dim:
            raise ValueError(
                f"points must have shape (m, {self.dim}), one row for each point, "
                f"but its shape is {jnp.shape(points)}."
            )
        return _evaluate(self.h, on_device(points))


@compiled
def _evaluate(h: Influence, points: Float[Array, "m d"]) -> Float[Array, " m"]:
    return h(points)


def influence(
    objective: Callable[..., Any], measure: Measure, *, args: tuple[Any, ...] = ()
) -> Callable[[Any], Float[Array, " m"]]:
    """The influence function h(x) = d/dt J((1 − t) μ + t δₓ) at t = 0⁺.

    Returns:
        A function from points of shape (m, d), or (m,) for d = 1, to values of shape (m,).
        It can be jitted and differentiated.
    """
    dim = require_measure("measure", measure).atoms.shape[1]
    derivatives: Derivatives = bind(objective, args, dim).derivatives
    _, h = derivatives.influence(on_device(measure.atoms), on_device(measure.weights))
    return _InfluenceFunction(h, dim)
