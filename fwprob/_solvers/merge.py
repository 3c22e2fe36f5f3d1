"""Merging atoms that have slid together, and absorbing those with next to no weight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from .._derivatives import Atoms, Weights
from .._numerics import select, squared_distances
from .line_search import Iterate, Setting


class _Merging(NamedTuple):
    atoms: Atoms
    weights: Weights
    value: Scalar
    batch: Int[Array, ""]
    """How many atoms to absorb in the next attempt. Zero ends the loop."""
    growing: Bool[Array, ""]


def _hosts(atoms: Atoms, weights: Weights, unit: Array, batch: Array) -> Int[Array, " n"]:
    """Each atom's own index, but for the `batch` cheapest to absorb into a heavier neighbour."""
    index, scaled = jnp.arange(len(weights)), (atoms - atoms[0]) / unit
    heavier = (weights > weights[:, None]) | (
        (weights == weights[:, None]) & (index < index[:, None])
    )
    distances = jnp.where(heavier, squared_distances(scaled, scaled), jnp.inf)
    cost = jnp.where(weights > 0, weights * distances.min(axis=1), jnp.inf)
    chosen = jnp.isfinite(cost) & (jnp.sum(cost < cost[:, None], axis=1) < batch)
    hosts = jnp.where(chosen, distances.argmin(axis=1), index)
    # A host may itself be absorbed. Follow the chain to its end.
    return jax.lax.fori_loop(0, len(index).bit_length(), lambda _, hosts: hosts[hosts], hosts)


def merge(setting: Setting, start: Iterate) -> tuple[Atoms, Weights]:
    """Replace close atoms by their centre of mass wherever that does not raise J."""
    n, domain = len(start.weights), setting.domain

    def attempt(now: _Merging) -> _Merging:
        hosts = _hosts(now.atoms, now.weights, domain.unit, now.batch)
        moments = jnp.column_stack([jnp.ones(n), now.atoms - now.atoms[hosts]])
        moments = jax.ops.segment_sum(now.weights[:, None] * moments, hosts, n)
        weights = moments[:, 0]
        atoms = now.atoms + moments[:, 1:] / jnp.where(weights > 0, weights, 1)[:, None]
        atoms = domain.retract(atoms)[hosts]

        value, h = setting.derivatives.influence(atoms, weights)
        before, after = h(jnp.concatenate([now.atoms, atoms])).reshape(2, n)
        # When J cannot tell, ask h whether the merged measure wants the old atoms back.
        missed = (now.weights > 0) & (before < jnp.minimum(after, 0) - setting.target)
        rise = value - now.value
        harmless = (rise <= setting.value_noise) & ~missed.any()
        accepted = jnp.any(hosts != jnp.arange(n)) & (harmless | (rise < -setting.value_noise))
        merged = now._replace(atoms=atoms, weights=weights, value=value)
        grow = accepted & now.growing
        batch = jnp.where(grow, 4 * now.batch, jnp.where(accepted, now.batch, now.batch // 4))
        return select(accepted, merged, now)._replace(batch=batch, growing=grow)

    first = _Merging(
        start.atoms, start.weights, start.gradient.value, jnp.ones((), int), jnp.array(True)
    )
    return jax.lax.while_loop(lambda now: now.batch > 0, attempt, first)[:2]
