"""A user's part of the search: JAX functions from h, the domain, starts and a seed to points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._domains import Domain
from .._functionals import Influence
from .._numerics.precision import finite_or_zero
from .._numerics.sequences import Seed, key_of


def asked(
    oracle: Callable[..., Array], h: Influence, domain: Domain, starts: None, seed: Seed
) -> Array:
    points = jnp.atleast_2d(jnp.asarray(oracle(h, domain, key_of(seed)), float))
    if points.ndim != 2 or points.shape[1] != domain.dim:
        raise ValueError(
            f"oracle must return points of shape (m, {domain.dim}), but it returned {points.shape}."
        )
    return points


def optimised(
    optimizer: optax.GradientTransformation,
    iterations: int,
    h: Influence,
    domain: Domain,
    starts: Array,
    seed: Seed,
) -> Array:
    """Run one copy of an optax optimiser from each start, projecting after every update."""
    extended, unit = optax.with_extra_args_support(optimizer), domain.unit

    def value_fn(scaled: Array) -> Array:
        return h(domain.retract(scaled[None] * unit))[0]

    def update(
        scaled: Array, value: Array, slope: Array, state: optax.OptState
    ) -> tuple[PyTree, optax.OptState]:
        return extended.update(slope, state, scaled, value=value, grad=slope, value_fn=value_fn)

    def iterate(_: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        points, states, best, lowest = carry
        values, slopes = h.with_slope(points)
        best = jnp.where((values <= lowest)[:, None], points, best)
        lowest = jnp.fmin(values, lowest)
        slopes = finite_or_zero(slopes * unit * domain.continuous)
        steps, states = jax.vmap(update)(points / unit, values, slopes, states)
        return domain.retract(points + finite_or_zero(steps * unit)), states, best, lowest

    first = starts, jax.vmap(optimizer.init)(starts / unit), starts, jnp.full(len(starts), np.inf)
    return jax.lax.fori_loop(0, iterations, iterate, first)[2]
