"""The influence function, for users."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from ._binding import bind
from ._compile import compiled
from ._derivatives import Derivatives, Influence
from ._inputs import on_device, rows_of_points
from ._measure import Measure, require_measure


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

    def influence_at(points: Any) -> Float[Array, " m"]:
        points = rows_of_points("points", points)
        if points.shape[1] != dim:
            raise ValueError(
                f"points must have shape (m, {dim}), one row for each point, "
                f"but its shape is {points.shape}."
            )
        return _evaluate(h, on_device(points))

    return influence_at
