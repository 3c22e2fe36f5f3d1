"""A user's own domain: any object with `project(x)` and `sample(key, n)`."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from .._inputs import real_dtype, reals, require_resolution
from .._numerics.kernels import run
from .._numerics.lifting import Lifted, lift
from .._numerics.precision import difference_step
from .._numerics.sequences import FIXED_SEED, Seed, branch, key_of
from .._numerics.switch import native, xp
from .base import Domain
from .compiled import CompiledDomain

_DRAWS = 256
"""How many points `sample` is asked for at a time."""


class DomainLike(Protocol):
    """One of ours, or a user's own."""

    def project(self, x: Float[Array, " d"], /) -> Float[Array, " d"]: ...

    def sample(self, key: PRNGKeyArray, n: int, /) -> Float[Array, "n d"]: ...


class _Traced(CompiledDomain):
    """A user's domain as it was at one moment. Its size is judged from a sample."""

    projection: Lifted
    sampler: Lifted
    extent: Scalar

    def __init__(self, inner: DomainLike):
        def sampler(seed: Seed) -> Array:
            return jnp.asarray(inner.sample(key_of(seed), _DRAWS), float)

        self.sampler = _lifted("sample", sampler, FIXED_SEED)
        shape = self.sampler.result.shape
        if len(shape) != 2 or shape[0] != _DRAWS:
            raise ValueError(
                f"domain.sample(key, {_DRAWS}) must have shape ({_DRAWS}, d), but it has {shape}."
            )
        point = jax.ShapeDtypeStruct(shape[1:], real_dtype())
        self.projection = _lifted("project", lambda x: jnp.asarray(inner.project(x), float), point)
        if self.projection.result.shape != point.shape:
            raise ValueError(
                f"domain.project must map a point of shape {point.shape} to another, "
                f"but it returned shape {self.projection.result.shape}."
            )
        points = reals("domain.sample(key, n)", run(self.sampler, FIXED_SEED), "Correct it.")
        extent = (points.max(axis=0) - points.min(axis=0)).max()
        require_resolution("the domain", abs(points).max(), extent)
        self.extent = extent + (extent == 0)

    @property
    def dim(self) -> int:
        return self.sampler.result.shape[1]

    def frozen(self) -> Domain:
        return self

    @property
    def unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, self.extent)

    def _project_one(self, x: Float[Array, " d"], scaled: bool) -> Float[Array, " d"]:
        return self.projection(x)

    def _along(self, points: Float[Array, "n d"], directions: Array, scaled: bool) -> Array:
        """By central differences. A user's projection seldom has a derivative that can be trusted:
        that of `eigh` is NaN at repeated eigenvalues, and that of a bisection is silently wrong."""
        d, step = self.dim, difference_step() * self.extent
        moved = points[:, None] + step * xp.stack([xp.eye(d), -xp.eye(d)])[:, None]
        forth, back = self.retract(moved.reshape(-1, d)).reshape(moved.shape)
        lengths = (moved[0] - moved[1]).sum(axis=2, keepdims=True)
        return xp.einsum("nji,...nj->...ni", (forth - back) / lengths, directions)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        blocks = [run(self.sampler, branch(seed, i)) for i in range(max(-(-n // _DRAWS), 1))]
        return xp.concatenate(native(blocks))[:n]


def tangent_step(domain: Domain) -> float:
    """The relative length over which `tangent` is a difference, or zero if it is exact."""
    parts = jax.tree.leaves(domain, is_leaf=lambda part: isinstance(part, _Traced))
    return difference_step() * any(isinstance(part, _Traced) for part in parts)


def _lifted(name: str, function: Callable[[Array], Array], example: PyTree) -> Lifted:
    try:
        return lift(function, example)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"domain.{name} cannot be traced. Write it with jax.numpy, and jnp.where for `if`."
        ) from error


class _Custom(Domain):
    """Each use reads the object afresh, since its attributes may have changed."""

    inner: DomainLike
    size: int = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return self.size

    def frozen(self) -> Domain:
        return _Traced(self.inner)


def as_domain(domain: DomainLike) -> Domain:
    if isinstance(domain, Domain):
        return domain
    if isinstance(domain, type) or not (hasattr(domain, "project") and hasattr(domain, "sample")):
        raise TypeError(
            f"domain must be a domain such as fw.Box(lower, upper), or an object with project(x) "
            f"and sample(key, n), but it is {domain!r:.80}."
        )
    return _Custom(domain, _Traced(domain).dim)
