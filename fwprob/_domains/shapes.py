"""Domains whose projection has a closed form."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._inputs import (
    count,
    is_traced,
    on_device,
    reals,
    require,
    require_resolution,
    rows_of_points,
)
from .._numerics import eps_of
from .base import Domain, hair, unit_cube

_COMPACT = "The domain must be bounded: choose finite values that enclose the solution."


def _vector(name: str, values: Any) -> Any:
    array = reals(name, values, _COMPACT)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat sequence, not of shape {array.shape}.")
    return array.reshape(-1)


def _directions(cube: Float[Array, "n d"]) -> Float[Array, "n d"]:
    normal = jax.scipy.special.ndtri(cube)
    normal = jnp.where(normal == 0, 1e-7, normal)
    return normal / jnp.linalg.norm(normal, axis=1, keepdims=True)


class Box(Domain):
    """{x : lower ≤ x ≤ upper}. Two numbers make an interval."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    def __init__(self, lower: Any, upper: Any):
        lower, upper = _vector("lower", lower), _vector("upper", upper)
        if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
            raise ValueError(
                f"lower has {len(lower)} entries and upper has {len(upper)}. "
                "Give both one for each coordinate."
            )
        lower, upper = lower + 0 * upper, upper + 0 * lower
        require("upper", upper, upper >= lower, "be at least lower", "Swap the bounds.")
        require_resolution("the box", abs(lower + upper) / 2, upper - lower)
        self.lower, self.upper = on_device(lower), on_device(upper)

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        return jnp.where(self.upper > self.lower, self.upper - self.lower, 1)

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        # Unlike clip, this has derivative 1 on a face, from which a point may move inward.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        offsets = unit_cube(key, n, self.dim, evenly) * (self.upper - self.lower)
        return jnp.minimum(self.lower + offsets, self.upper)

    def boxes(self) -> np.ndarray:
        return np.array([[self.lower, self.upper]])

    def inset(self) -> "Box":
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        width, eps = upper - lower, eps_of(self.lower)
        below, above = (
            np.maximum(eps * abs(x), hair() * width) * (width > 0) for x in (lower, upper)
        )
        return Box(lower + below, upper - above)


class Ball(Domain):
    """{x : ‖x − center‖ ≤ radius}."""

    center: Float[Array, " d"]
    radius: Scalar

    def __init__(self, center: Any, radius: Any):
        center, radius = _vector("center", center), reals("radius", radius, _COMPACT)
        if radius.ndim:
            raise ValueError(f"radius must be one number, not of shape {radius.shape}.")
        require("radius", radius, radius > 0, "be positive", "For a single point, use Points.")
        require_resolution("the ball", center, radius)
        self.center, self.radius = on_device(center), on_device(radius)

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        return jnp.full(self.dim, 2 * self.radius)

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        offset = (x - self.center) / self.radius
        squared = jnp.sum(offset**2)
        on_sphere = self.center + self.radius * offset / jnp.sqrt(jnp.maximum(squared, 0.5))
        return jnp.where(squared > 1, on_sphere, x)

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        cube = unit_cube(key, n, self.dim + 1, evenly)
        return self.center + self.radius * cube[:, :1] ** (1 / self.dim) * _directions(cube[:, 1:])


class Sphere(Domain):
    """{x : ‖x‖ = 1}, with `dim` coordinates: `Sphere(2)` is the circle."""

    size: int = eqx.field(static=True)

    def __init__(self, dim: int):
        self.size = count("dim", dim)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def unit(self) -> Float[Array, " d"]:
        return jnp.full(self.dim, 2.0)

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        x = jnp.where(jnp.sum(x**2) > 0, x, 1)
        return x / jnp.linalg.norm(x)

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        return _directions(unit_cube(key, n, self.dim, evenly))


class Simplex(Domain):
    """{x : x ≥ 0, Σx = 1}, with `dim` coordinates."""

    size: int = eqx.field(static=True)
    floor: float = eqx.field(static=True, default=0.0, repr=False)

    def __init__(self, dim: int):
        self.size = count("dim", dim)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def unit(self) -> Float[Array, " d"]:
        return jnp.ones(self.dim)

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        # Shifting changes no projection, and keeps a distant point from costing precision.
        nearest = jnp.asarray(optax.projections.projection_simplex(x - x.max()))
        return jnp.where(nearest < self.floor, self.floor, nearest)

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        exponential = -jnp.log(unit_cube(key, n, self.dim, evenly))
        return exponential / exponential.sum(axis=1, keepdims=True)

    def inset(self) -> "Simplex":
        return _OpenSimplex(self.size)


class _OpenSimplex(Simplex):
    def __init__(self, dim: int):
        self.size, self.floor = dim, hair()


class Points(Domain):
    """A finite set: the rows of `points`, or its entries for d = 1. The search visits them all."""

    points: Float[Array, "m d"]

    def __init__(self, points: Any):
        points = rows_of_points("points", points)
        if not is_traced(points):
            require_resolution("points", np.abs(points).max(axis=0), np.ptp(points, axis=0))
        self.points = on_device(points)

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        extent = jnp.ptp(self.points, axis=0).max()
        return jnp.full(self.dim, jnp.where(extent > 0, extent, 1))

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.points[jnp.argmin(jnp.sum((self.points - x) ** 2, axis=1))]

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        rows = unit_cube(key, n, 1, evenly)[:, 0] * len(self.points)
        return self.points[jnp.minimum(rows.astype(int), len(self.points) - 1)]

    @property
    def continuous(self) -> np.ndarray:
        return np.zeros(self.dim, bool)

    def enumerate(self) -> Float[Array, "m d"]:
        return self.points
