"""What the search and the solvers need to know about a domain."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs import count, real_dtype
from .._numerics import low_discrepancy


class Domain(eqx.Module):
    """A compact subset of R^dim. Users rely on `dim`, `project` and `sample` alone."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @property
    @abc.abstractmethod
    def unit(self) -> Float[Array, " d"]:
        """A positive length for each axis. Descent works in coordinates divided by it."""

    @abc.abstractmethod
    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]: ...

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]: ...

    def project(self, x: Any) -> Float[Array, "... d"]:
        """The nearest point of the domain to `x`, or to each of its rows."""
        x = jnp.atleast_1d(jnp.asarray(x, real_dtype()))
        if x.shape[-1] != self.dim:
            raise ValueError(f"x must have {self.dim} coordinates, but its shape is {x.shape}.")
        return jax.vmap(self._nearest)(x.reshape(-1, self.dim)).reshape(x.shape)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` random points of the domain."""
        return self._draw(key, count("n", n, 0), evenly=False)

    def spread(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` points that cover the domain more evenly than random ones."""
        return self._draw(key, n, evenly=True)

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Projection in the metric of `unit`, the one in which descent has true fixed points."""
        return self.project(points)

    @property
    def continuous(self) -> np.ndarray:
        """Which axes a point can slide along."""
        return np.ones(self.dim, bool)

    def enumerate(self) -> Float[Array, "m d"] | None:
        """Every point, if there are few enough to list."""
        return None

    def boxes(self) -> np.ndarray | None:
        """The lower and upper corners, of shape (m, 2, d), if the domain is a union of boxes."""
        points = self.enumerate()
        return None if points is None else np.stack([np.asarray(points)] * 2, axis=1)

    def inset(self) -> "Domain":
        """The domain with its faces moved in by a rounding error, where log 0 is not met."""
        return self


def unit_cube(key: PRNGKeyArray, n: int, dim: int, evenly: bool) -> Float[Array, "n dim"]:
    if evenly:
        return low_discrepancy(key, n, dim)
    return jax.random.uniform(key, (n, dim), minval=np.finfo(real_dtype()).eps)


def hair() -> float:
    """A relative distance from zero that changes no result, but has a finite inverse square."""
    return float(np.finfo(real_dtype()).eps) ** 2
