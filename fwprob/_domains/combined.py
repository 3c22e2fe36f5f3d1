"""Domains made from others: products, and a user's own."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs import real_dtype, reals, require_resolution
from .base import Domain

_MOST_LISTED = 2**22


class Product(Domain):
    """The Cartesian product. A point holds the coordinates of each factor in turn."""

    factors: tuple[Domain, ...]

    def __init__(self, *domains: Any):
        if not domains:
            raise ValueError(
                "Product needs at least one domain, as in Product(Box(0, 1), Sphere(2))."
            )
        self.factors = tuple(as_domain(domain) for domain in domains)

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @property
    def unit(self) -> Float[Array, " d"]:
        return jnp.concatenate([factor.unit for factor in self.factors])

    @property
    def continuous(self) -> np.ndarray:
        return np.concatenate([factor.continuous for factor in self.factors])

    def _parts(self, x: Float[Array, "... d"]) -> list[tuple[Domain, Array]]:
        ends = np.cumsum([factor.dim for factor in self.factors])
        return list(zip(self.factors, jnp.split(x, ends[:-1], axis=-1), strict=True))

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.concatenate([factor.project(part) for factor, part in self._parts(x)])

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return jnp.hstack([factor.retract(part) for factor, part in self._parts(points)])

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Only the first factor is even: two Kronecker sequences would move in step.
        keys = jax.random.split(key, len(self.factors))
        return jnp.hstack(
            [factor._draw(keys[i], n, evenly and i == 0) for i, factor in enumerate(self.factors)]
        )

    def enumerate(self) -> Float[Array, "m d"] | None:
        lists = [points for factor in self.factors if (points := factor.enumerate()) is not None]
        sizes = [len(points) for points in lists]
        if len(lists) < len(self.factors) or math.prod(sizes) > _MOST_LISTED:
            return None
        rows = jnp.indices(sizes).reshape(len(sizes), -1)
        return jnp.hstack([points[rows[i]] for i, points in enumerate(lists)])

    def boxes(self) -> np.ndarray | None:
        parts = [boxes for factor in self.factors if (boxes := factor.boxes()) is not None]
        if len(parts) < len(self.factors):
            return None
        rows = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
        return np.concatenate([part[rows[i]] for i, part in enumerate(parts)], axis=2)

    def inset(self) -> "Product":
        return Product(*(factor.inset() for factor in self.factors))


class _UserDomain(Domain):
    """Any object with `project(x)` and `sample(key, n)`. Its size is judged from a sample."""

    inner: Any
    extent: Float[Array, ""]
    size: int = eqx.field(static=True)

    def __init__(self, inner: Any):
        points = reals("domain.sample(key, n)", inner.sample(jax.random.key(0), 256), "Correct it.")
        if points.ndim != 2 or len(points) != 256:
            raise ValueError(
                f"domain.sample(key, 256) must have shape (256, d), but it has {points.shape}."
            )
        try:
            shape = jax.eval_shape(lambda x: inner.project(x), points[0]).shape
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "domain.project cannot be traced. Write it with jax.numpy, and jnp.where for `if`."
            ) from error
        if shape != points.shape[1:]:
            raise ValueError(
                f"domain.project must map a point of shape {points.shape[1:]} to another, "
                f"but it returned shape {shape}."
            )
        extent = (points.max(axis=0) - points.min(axis=0)).max()
        require_resolution("the domain", abs(points).max(), extent)
        self.inner, self.size = inner, points.shape[1]
        self.extent = jnp.where(extent > 0, extent, 1)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def unit(self) -> Float[Array, " d"]:
        return jnp.full(self.dim, self.extent)

    def _nearest(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.asarray(self.inner.project(x), real_dtype())

    def _draw(self, key: PRNGKeyArray, n: int, evenly: bool) -> Float[Array, "n d"]:
        return jnp.asarray(self.inner.sample(key, n), real_dtype())


def as_domain(domain: Any) -> Domain:
    if isinstance(domain, Domain):
        return domain
    if isinstance(domain, type) or not (hasattr(domain, "project") and hasattr(domain, "sample")):
        raise TypeError(
            f"domain must be a domain such as fw.Box(lower, upper), or an object with project(x) "
            f"and sample(key, n), but it is {domain!r:.80}."
        )
    return _UserDomain(domain)
