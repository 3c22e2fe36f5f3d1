"""A domain as users see it, and points that show its shape."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._inputs import (
    Coordinates,
    UserArray,
    by_name,
    count,
    flat_points,
    is_traced,
    names_of,
    on_device,
    require_resolution,
)
from .._inputs.working_precision import built_in_float64, in_float64, with_device_arrays
from .._numerics.modes import Stencil
from .._numerics.precision import eps, is_double
from .._numerics.sequences import FIXED_SEED, Seed, low_discrepancy, seed_of, uniform
from .._numerics.settings import solver_settings
from .._numerics.switch import constant, native, xp
from .atlas import Atlas
from .geometry import Geometry
from .views import View

_OUTLINE = 64
"""So many points of a domain's boundary show how far it extends."""


@built_in_float64
class Domain(Geometry):
    """A closed subset of R^dim, which is bounded unless it is made of a `Box` that is not.

    Users rely on `dim`, `project` and `sample` alone.
    """

    @in_float64
    def project(self, x: UserArray) -> Float[Array, "... d"]:
        """The nearest point of the domain to `x`, or to each of its rows.

        With named coordinates, a dict of arrays gives a dict with a leading axis over the points.
        """
        if isinstance(x, dict):
            return self.view.point(self.project(flat_points("x", x, self.named)))
        x = xp.atleast_1d(xp.asarray(by_name("x", x, names_of(self), "the domain"), float))
        if x.shape[-1] != self.dim:
            raise ValueError(f"x must have {self.dim} coordinates, but its shape is {x.shape}.")
        with np.errstate(all="ignore"):
            return on_device(self.frozen().nearest(x.reshape(-1, self.dim)).reshape(x.shape))

    @in_float64
    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` random points of the domain, in the form that an objective's atoms have."""
        return jax.tree.map(on_device, self.view.point(random_points(self, key, count("n", n, 0))))

    @property
    def named(self) -> Coordinates | None:
        """The names and shapes of the coordinates, if users know a point as a dict."""
        return None

    @property
    def point_shape(self) -> tuple[int, ...]:
        """That of a point, as a named coordinate of a `Product`."""
        return (self.dim,)

    @property
    def view(self) -> View:
        return View(self.dim, names_of(self), self.named)

    @property
    def as_given(self) -> PyTree:
        """The domain that the user wrote, if this one adds signs or labels to it."""
        return self

    def frozen(self) -> "Domain":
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

    def abridged(self) -> "Domain":
        """A part that shows its shape and its extent, if the whole is a long list."""
        return self

    def inset(self) -> "Domain":
        """The domain with its faces moved in by a rounding error, where log 0 is not met."""
        return self

    def atlas(self) -> Atlas | None:
        """Charts that follow its shape, if that is known. `atlas_of` has some for any domain."""
        return None


def random_points(domain: Domain, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    return domain.frozen().draw(seed_of(key), n, evenly=False)


def cover(domain: Domain, n: int) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """The same `n` even points of the domain on every call, and `n` on its boundary."""
    domain = domain.frozen()
    with solver_settings():
        even = domain.spread(FIXED_SEED, n)
        return even, domain.outward(even)


def outline(domain: Domain) -> Float[Array, "m d"]:
    """Points that show how far the domain extends."""
    return constant(xp.concatenate(cover(domain, _OUTLINE)))


def stencil_of(domain: Domain | None, dim: int) -> Stencil:
    """For differences that stay within the box around the domain."""
    if domain is None:
        return Stencil.unbounded(dim)
    points = outline(domain)
    return Stencil.within(points.min(axis=0), points.max(axis=0), domain.continuous)


def listed(domain: Domain) -> Float[Array, "m d"] | None:
    """Every point of a finite domain that is not too large."""
    return domain.frozen().listed()


def unit_cube(seed: Seed, n: int, dim: int, evenly: bool) -> Float[Array, "n dim"]:
    return (low_discrepancy if evenly else uniform)(seed, n, dim)


def inset_distance() -> float:
    """A relative distance from zero that changes no result, but has a finite inverse square."""
    return eps() ** 2
