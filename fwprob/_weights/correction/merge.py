"""Merging atoms that have slid together, and absorbing those with next to no weight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from ..._domains import Domain
from ..._functionals import Atoms, Weights
from ..._numerics.backtracking import Backtracked, backtrack
from ..._numerics.distances import nearest_heavier
from ..._numerics.precision import eps, tiny
from ..._numerics.switch import XpScalar, cond, select, sums_by_group, while_loop, xp
from .subproblem import Iterate, Subproblem

_BATCH_FACTOR = 4
"""Each success tries this many times more atoms at once, and each failure this many fewer."""


class _Merging(NamedTuple):
    at: Iterate
    batch: XpScalar
    """How many atoms to absorb in the next attempt. Zero ends the loop."""
    growing: XpScalar
    """Whether every attempt so far has succeeded."""


def _hosts(atoms: Atoms, weights: Weights, domain: Domain, batch: XpScalar) -> Int[Array, " n"]:
    """Each atom's own index, but for the `batch` cheapest to absorb into a heavier neighbour."""
    index, scaled = xp.arange(len(weights)), domain.embedded(atoms, atoms[0])
    nearest = nearest_heavier(scaled, weights)
    squares = ((scaled - scaled[nearest]) ** 2).sum(axis=1)
    cost = xp.where((weights > 0) & (nearest != index), weights * squares, np.inf)
    cutoff = xp.sort(cost)[xp.minimum(batch, len(cost)) - 1]
    return last_hosts(xp.where((cost <= cutoff) & (cost < np.inf), nearest, index))


def _partners(domain: Domain, atoms: Atoms, weights: Weights) -> Int[Array, " n"]:
    """Each atom's own index, unless it has weight and a heavier one is all but in its place."""
    scaled = domain.embedded(atoms, atoms[0])
    nearest = nearest_heavier(scaled, weights)
    is_beside = abs(scaled - scaled[nearest]).max(axis=1) < eps() ** (1 / 3)
    return xp.where(is_beside & (weights > 0), nearest, xp.arange(len(nearest)))


def have_met(domain: Domain, atoms: Atoms, weights: Weights) -> XpScalar:
    return (_partners(domain, atoms, weights) != xp.arange(len(weights))).any()


def merge_those_that_met(sub: Subproblem, at: Iterate) -> Iterate:
    """On a very wide domain, atoms in different wells seem to have met, but J tells them apart."""
    hosts = last_hosts(_partners(sub.domain, at.atoms, at.weights))
    centres, weights = absorbed(sub.domain, at.atoms, at.weights, hosts)
    merged = sub.evaluate(centres[hosts], weights)
    return select(merged.gradient.value <= at.gradient.value + sub.value_noise, merged, at)


def last_hosts(hosts: Int[Array, " n"]) -> Int[Array, " n"]:
    """Where each atom's mass ends up, since its host may itself be absorbed."""
    for _ in range(len(hosts).bit_length()):
        hosts = hosts[hosts]
    return hosts


def absorbed(
    domain: Domain, atoms: Atoms, weights: Weights, hosts: Int[Array, " n"]
) -> tuple[Atoms, Weights]:
    """Each host takes the mass of its group, at the barycentre. The other atoms stay, empty."""
    offsets = xp.column_stack([xp.ones(len(weights)), domain.displacement(atoms[hosts], atoms)])
    moments = sums_by_group(weights[:, None] * offsets, hosts)
    weights = moments[:, 0]
    return domain.retract(atoms + moments[:, 1:] / (weights + (weights == 0))[:, None]), weights


def merge(sub: Subproblem, start: Iterate) -> Iterate:
    """Replace close atoms by their centre of mass wherever that does not raise J."""
    index, domain = xp.arange(len(start.weights)), sub.domain

    def merged(old: Iterate, hosts: Int[Array, " n"]) -> tuple[Iterate, XpScalar]:
        centres, weights = absorbed(domain, old.atoms, old.weights, hosts)
        atoms = centres[hosts]
        gradient, h = sub.derivatives.influence(atoms, weights)
        new, rise = sub.iterate(atoms, weights, gradient), gradient.value - old.gradient.value

        def is_harmless() -> XpScalar:
            """When J cannot tell, ask h, which changes as the square root of J does. The merged
            measure must want neither the old atoms back, nor other weights."""
            missed = h(old.atoms) < xp.minimum(gradient.h, 0) - sub.target
            balanced = sub.residual(new) <= 2 * sub.residual(old) + sub.target
            return balanced & ~(missed & (old.weights > 0)).any()

        accepted = cond(abs(rise) <= sub.value_noise, is_harmless, lambda: rise < 0)
        return new, accepted

    def attempt(now: _Merging) -> _Merging:
        hosts = _hosts(now.at.atoms, now.at.weights, domain, now.batch)
        at, accepted = cond(
            (hosts != index).any(), lambda: merged(now.at, hosts), lambda: (now.at, np.False_)
        )
        growing = accepted & now.growing
        batch = xp.where(
            accepted, now.batch * xp.where(growing, _BATCH_FACTOR, 1), now.batch // _BATCH_FACTOR
        )
        return _Merging(select(accepted, at, now.at), batch, growing)

    return while_loop(lambda now: now.batch > 0, attempt, _Merging(start, 1, np.True_)).at


def without_spent(sub: Subproblem, at: Iterate, most: XpScalar) -> Iterate:
    """Empty at most so many of the atoms that are losing their mass, if that does not raise J."""
    is_losing = (at.weights > 0) & (at.gradient.h > 0)
    time_left = xp.where(is_losing, at.weights / xp.maximum(at.gradient.h, tiny()), np.inf)
    rank = xp.argsort(xp.argsort(time_left))

    def attempt(now: Backtracked[Iterate]) -> tuple[Iterate, XpScalar, float]:
        weights = xp.where(rank + 1 <= now.length, 0, at.weights)
        trial = sub.evaluate(at.atoms, weights / weights.sum())
        return trial, trial.gradient.value <= at.gradient.value, 1 / _BATCH_FACTOR

    first = 1.0 * xp.minimum(most, is_losing.sum())
    found = backtrack(attempt, at, len(rank), first, lambda count: count >= 1)
    return select(found.is_accepted, found.point, at)
