"""What the search and the solvers need to know about a domain."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._inputs import by_name, count, is_traced, names_of, on_device, require_resolution
from .._inputs.working_precision import methods_in_float64, with_device_arrays
from .._numerics.modes import Stencil
from .._numerics.precision import eps, is_double
from .._numerics.sequences import FIXED_SEED, Seed, low_discrepancy, seed_of, uniform
from .._numerics.settings import solver_settings
from .._numerics.switch import constant, native, xp

_OUTWARD = 16
"""Points pushed this many times further from their centre have nearly all left the domain."""
_OUTLINE = 64
"""So many points of a domain's boundary show how far it extends."""


@methods_in_float64
class Domain(eqx.Module):
    """A compact subset of R^dim. Users rely on `dim`, `project` and `sample` alone.

    The private methods are for the rest of the library. They take and return `xp` arrays, and need
    the domain to be `_frozen`.
    """

    # equinox wraps each bound method in a module, which takes longer than most of these to run.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    def project(self, x: Any) -> Float[Array, "... d"]:
        """The nearest point of the domain to `x`, or to each of its rows."""
        x = xp.atleast_1d(xp.asarray(by_name("x", x, names_of(self), "the domain"), float))
        if x.shape[-1] != self.dim:
            raise ValueError(f"x must have {self.dim} coordinates, but its shape is {x.shape}.")
        with np.errstate(all="ignore"):
            return on_device(self._frozen()._nearest(x.reshape(-1, self.dim)).reshape(x.shape))

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` random points of the domain."""
        return on_device(self._frozen()._draw(seed_of(key), count("n", n, 0), evenly=False))

    def _frozen(self) -> "Domain":
        """The domain as it is now: a pytree of `xp` arrays alone."""
        if is_double():
            return native(self)
        if not is_traced(self):
            on_host = jax.tree.map(np.asarray, self)
            require_resolution("the domain", *on_host._magnitude_and_spread())
        return native(with_device_arrays(self))

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        """The size of its coordinates, and of the differences among them that matter."""
        return 1.0, 1.0

    @property
    def _unit(self) -> Float[Array, " d"]:
        """A positive length for each axis. Descent works in coordinates divided by it."""
        raise NotImplementedError

    def _nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        raise NotImplementedError

    def _retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Projection in the metric of `_unit`, the one in which descent has true fixed points."""
        return self._nearest(points)

    def _tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        """The derivative of `_retract` at `points`, along `directions`."""
        raise NotImplementedError

    def _tangent_of_nearest(
        self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]
    ) -> Array:
        return self._tangent(points, directions)

    def _inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        """Smooth functions that are at most zero on the domain, as many as are known."""
        return xp.zeros(0)

    def _draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        raise NotImplementedError

    def _spread(self, seed: Seed, n: int) -> Float[Array, "n d"]:
        """`n` points that cover the domain more evenly than random ones."""
        return self._draw(seed, n, evenly=True)

    def _outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """A point of the boundary for nearly each of these."""
        return self._retract(pushed_out(points))

    @property
    def _continuous(self) -> np.ndarray:
        """Which axes a point can slide along."""
        return np.ones(self.dim, bool)

    @property
    def _separable(self) -> np.ndarray:
        """Which axes are intervals, projected on whatever the other coordinates are."""
        return np.zeros(self.dim, bool)

    def _listed(self) -> Float[Array, "m d"] | None:
        """Every point, if there are few enough to list."""
        return None

    def _isolated(self) -> Float[Array, "m d"] | None:
        """Points that no descent leads to, so that a thorough search must visit each."""
        return self._listed()

    def _boxes(self) -> np.ndarray | None:
        """The lower and upper corners, of shape (m, 2, d), if the domain is a union of boxes."""
        points = self._listed()
        return None if points is None else np.stack([np.asarray(points)] * 2, axis=1)

    def _inset(self) -> "Domain":
        """The domain with its faces moved in by a rounding error, where log 0 is not met."""
        return self


def pushed_out(points: Float[Array, "n d"]) -> Float[Array, "n d"]:
    return points + _OUTWARD * (points - points.mean(axis=0))


def cover(domain: Domain, n: int) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """The same `n` even points of the domain on every call, and `n` on its boundary."""
    domain = domain._frozen()
    with solver_settings():
        even = domain._spread(FIXED_SEED, n)
        return even, domain._outward(even)


def outline(domain: Domain) -> Float[Array, "m d"]:
    """Points that show how far the domain extends."""
    return constant(xp.concatenate(cover(domain, _OUTLINE)))


def stencil_of(domain: Domain | None, dim: int) -> Stencil:
    """For differences that stay within the box around the domain."""
    if domain is None:
        return Stencil.unbounded(dim)
    points = outline(domain)
    return Stencil.within(points.min(axis=0), points.max(axis=0), domain._continuous)


def listed(domain: Domain) -> Float[Array, "m d"] | None:
    """Every point of a finite domain that is not too large."""
    return domain._frozen()._listed()


def unit_cube(seed: Seed, n: int, dim: int, evenly: bool) -> Float[Array, "n dim"]:
    return (low_discrepancy if evenly else uniform)(seed, n, dim)


def hair() -> float:
    """A relative distance from zero that changes no result, but has a finite inverse square."""
    return eps() ** 2
