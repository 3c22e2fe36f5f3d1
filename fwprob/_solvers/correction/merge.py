"""Merging atoms that have slid together, and absorbing those with next to no weight."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from ..._domains import Domain
from ..._functionals import Atoms, Weights
from ..._numerics.distances import nearest_heavier
from ..._numerics.switch import cond, select, sums_by_group, while_loop, xp
from .subproblem import Iterate, Subproblem

_BATCH_FACTOR = 4
"""Each success tries this many times more atoms at once, and each failure this many fewer."""


class _Merging(NamedTuple):
    at: Iterate
    batch: Any
    """How many atoms to absorb in the next attempt. Zero ends the loop."""
    growing: Any


def _hosts(atoms: Atoms, weights: Weights, unit: Any, batch: Any) -> Int[Array, " n"]:
    """Each atom's own index, but for the `batch` cheapest to absorb into a heavier neighbour."""
    index, scaled = xp.arange(len(weights)), (atoms - atoms[0]) / unit
    nearest = nearest_heavier(scaled, weights)
    squares = ((scaled - scaled[nearest]) ** 2).sum(axis=1)
    cost = xp.where((weights > 0) & (nearest != index), weights * squares, np.inf)
    dearest = xp.sort(cost)[xp.minimum(batch, len(cost)) - 1]
    return last_hosts(xp.where((cost <= dearest) & (cost < np.inf), nearest, index))


def last_hosts(hosts: Int[Array, " n"]) -> Int[Array, " n"]:
    """Where each atom's mass ends up, since its host may itself be absorbed."""
    for _ in range(len(hosts).bit_length()):
        hosts = hosts[hosts]
    return hosts


def absorbed(
    domain: Domain, atoms: Atoms, weights: Weights, hosts: Int[Array, " n"]
) -> tuple[Atoms, Weights]:
    """Each host takes its guests' mass, at their centre. The other atoms stay, empty."""
    offsets = xp.column_stack([xp.ones(len(weights)), atoms - atoms[hosts]])
    moments = sums_by_group(weights[:, None] * offsets, hosts)
    weights = moments[:, 0]
    return domain._retract(atoms + moments[:, 1:] / (weights + (weights == 0))[:, None]), weights


def merge(sub: Subproblem, start: Iterate) -> Iterate:
    """Replace close atoms by their centre of mass wherever that does not raise J."""
    index, domain = xp.arange(len(start.weights)), sub.domain

    def merged(old: Iterate, hosts: Int[Array, " n"]) -> tuple[Iterate, Any]:
        centres, weights = absorbed(domain, old.atoms, old.weights, hosts)
        atoms = centres[hosts]
        gradient, h = sub.derivatives.influence(atoms, weights)
        new, rise = sub.iterate(atoms, weights, gradient), gradient.value - old.gradient.value

        def is_harmless() -> Any:
            """When J cannot tell, ask h, which changes as the square root of J does. The merged
            measure must want neither the old atoms back, nor other weights."""
            missed = h(old.atoms) < xp.minimum(gradient.h, 0) - sub.target
            balanced = sub.residual(new) <= 2 * sub.residual(old) + sub.target
            return balanced & ~(missed & (old.weights > 0)).any()

        accepted = cond(abs(rise) <= sub.value_noise, is_harmless, lambda: rise < 0)
        return new, accepted

    def attempt(now: _Merging) -> _Merging:
        hosts = _hosts(now.at.atoms, now.at.weights, domain._unit, now.batch)
        at, accepted = cond(
            (hosts != index).any(), lambda: merged(now.at, hosts), lambda: (now.at, np.False_)
        )
        growing = accepted & now.growing
        batch = xp.where(
            accepted, now.batch * xp.where(growing, _BATCH_FACTOR, 1), now.batch // _BATCH_FACTOR
        )
        return _Merging(select(accepted, at, now.at), batch, growing)

    return while_loop(lambda now: now.batch > 0, attempt, _Merging(start, 1, np.True_)).at
