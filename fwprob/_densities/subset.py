"""The nodes on which a Newton step works. Those far above the level stay empty, and those far
below it move as one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._numerics.sorting import lowest
from .._state import State
from .dual import Programme
from .iterate import fit_of, nodes_of, own_weights
from .nodes import slots_for
from .penalty import AtNodes

_Rows = Int[np.ndarray, " k"]

_NEIGHBOURS = 2
"""A step on a subset sees the nodes with mass, and so many times as many of those of lowest h."""
_WORTH_A_SUBSET = 4
"""A subset must need this many times fewer slots, since each size is compiled anew."""
_WORTH_MERGING = 2**12
"""Fewer full nodes cost a step less than the calls of its kernels do."""
_BESIDE_THE_EDGE = 256
"""Nodes on each side of the level that always move freely, so that J's integrals can be met."""
_NEARLY_FULL = 1 - 1e-9
"""Of the cap. Rescaling the weights leaves a full node a little short of it."""


class Subset(NamedTuple):
    """It has a node for each that is `single`, and a last one for all those that are `merged`."""

    single: _Rows
    merged: _Rows
    shares: Float[np.ndarray, " m"]
    """Of the volume of those that are merged."""

    @classmethod
    def of(cls, state: State) -> "Subset":
        linear, weights, volumes = fit_of(state).linear, own_weights(state), nodes_of(state).volumes
        proposed, cap = linear.step.optimum.weights, linear.step.programme.penalty.cap
        has_mass = (weights > 0) | (proposed > 0)
        is_full = np.minimum(weights, proposed) >= _NEARLY_FULL * cap * volumes
        if is_full.sum() >= _WORTH_MERGING:
            count = int((has_mass & ~is_full).sum()) // _NEIGHBOURS + _BESIDE_THE_EDGE
            has_mass[lowest(np.where(has_mass, np.inf, linear.h), count)] = True
            is_full[lowest(np.where(is_full, -linear.h, np.inf), count)] = False
            merged = np.flatnonzero(is_full)
            shares = volumes[merged] / volumes[merged].sum()
            return cls(np.flatnonzero(has_mass & ~is_full), merged, shares)
        count = _NEIGHBOURS * int(has_mass.sum())
        if is_worth_gathering(int(count + has_mass.sum()), state):
            has_mass[lowest(linear.h, count)] = True
            return cls(np.flatnonzero(has_mass), np.arange(0), np.zeros(0))
        return cls(np.arange(len(weights)), np.arange(0), np.zeros(0))

    def gathered(self) -> tuple[_Rows, "Subset"]:
        """Its nodes, and the same subset of those alone."""
        rows = np.append(self.single, self.merged)
        single, merged = np.split(np.arange(len(rows)), [len(self.single)])
        return rows, Subset(single, merged, self.shares)

    def sums(self, masses: AtNodes) -> Float[np.ndarray, " k"]:
        own = masses[self.single]
        return np.append(own, masses[self.merged].sum()) if len(self.merged) else own

    def means(self, values: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "... k"]:
        own = values[..., self.single]
        if not len(self.merged):
            return own
        return np.concatenate([own, values[..., self.merged] @ self.shares[:, None]], axis=-1)

    def spread(self, masses: Float[np.ndarray, " k"], size: int) -> AtNodes:
        """The inverse of `sums`, on that many nodes."""
        whole = np.zeros(size)
        whole[self.single], whole[self.merged] = (
            masses[: len(self.single)],
            masses[-1] * self.shares,
        )
        return whole

    def restricted(self, programme: Programme) -> Programme:
        cost, rows = self.means(programme.cost), self.means(programme.rows)
        return programme._replace(volumes=self.sums(programme.volumes), cost=cost, rows=rows)


def is_worth_gathering(count: int, state: State) -> bool:
    """Whether kernels should see only that many of the nodes."""
    return _WORTH_A_SUBSET * slots_for(count) <= len(nodes_of(state).points)
