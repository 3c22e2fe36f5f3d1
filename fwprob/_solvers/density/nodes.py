"""The nodes at which a density is held, how many there may be, and moving it to others."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._domains.charts import atlas_of
from ..._domains.mesh import MOST_DIMENSIONS, Mesh, even_mesh
from ..._functionals import Derivatives, Influence
from ..._measure import Measure, unchecked
from ..._numerics.device import resident
from ..._numerics.distances import nearest
from ..._numerics.lifting import pytree
from ..._numerics.sizes import power_of_two, size_class
from ..._numerics.switch import padded
from ..._problem import Problem

_FIRST_NODES = (1, 224, 576, *[1728] * 4)
"""By dimension. With the rule that checks them, they fit a standard size."""
_FEWEST_SLOTS, _SPARSE_SIZES = 256, 4096
"""Slots double from the first to the second, and then quadruple. Each size is compiled anew."""
_MOST_SLOTS, _LEAST_BUDGET, _PAIRWISE_SLOTS = 2**18, 2048, 4096
"""Bounds on the default. An objective with a term for each pair of atoms has the third."""
_ENTRIES = {False: 2**26, True: 2**24}
"""In one evaluation, by whether the objective is a plain function, which holds them all at once."""
_ATOMS_PER_PROBE = 8
"""A plain function takes the atoms again with each batch, and may be quadratic in their sum."""
_AS_POINTS = "Solve on a sample of it, such as fw.Points(domain.sample(key, 10_000))."


@dataclasses.dataclass(frozen=True)
class Nodes:
    mesh: Mesh
    most: int
    """That the mesh may grow to."""
    points: Any
    """Of shape (slots, d), padded with copies of the last."""
    volumes: Float[np.ndarray, " n"]
    """They sum to one."""

    @classmethod
    def of(cls, mesh: Mesh, most: int) -> "Nodes":
        points, volumes = mesh.rule()
        points, volumes = points[volumes > 0], volumes[volumes > 0]
        if not len(volumes):
            raise ValueError(
                "This domain has too little volume for a quadrature to find it. Shrink the box "
                f"around it, or raise nodes. Or: {_AS_POINTS}"
            )
        slots = size_class(len(volumes))
        if mesh.atlas.dim:
            slots = slots_for(mesh.size * (mesh.order + 1) // mesh.order)
        points = resident(padded(points, slots, points[-1]))
        return cls(mesh, most, points, volumes / volumes.sum())

    @property
    def is_exact(self) -> bool:
        return self.mesh.atlas.dim == 0

    @property
    def spare_cells(self) -> int:
        return max(self.most - self.mesh.size, 0) // self.mesh.order**self.mesh.atlas.dim

    def evenly_finer(self) -> "Nodes | None":
        atlas, size = self.mesh.atlas, self.mesh.size
        finer = even_mesh(atlas, 2 ** max(atlas.dim, 2) * size, self.most)
        return Nodes.of(finer, self.most) if finer.size > size else None

    def measure(self, weights: Float[np.ndarray, " n"]) -> Measure:
        return unchecked(self.points, padded(weights, len(self.points), 0))

    def under_cap(self, weights: Float[np.ndarray, " n"], cap: float) -> Any:
        """Mixed with as little of the uniform law as brings the density under the cap."""
        peak = (weights / self.volumes).max() / weights.sum()
        share = (peak - cap) / (peak - 1) if peak > cap else 0
        return (1 - share) * weights / weights.sum() + share * self.volumes

    def gathered(self, measure: Measure) -> Any:
        """Each atom's weight, at the nearest node."""
        rows = nearest(measure.atoms, self.points[: len(self.volumes)], 1)[:, 0]
        return np.bincount(rows, measure.weights, len(self.volumes))

    def density_near(self, points: Any, weights: Float[np.ndarray, " n"]) -> Any:
        """That of the nearest node."""
        return (weights / self.volumes)[nearest(points, self.points[: len(weights)], 1)[:, 0]]


def quantiles(weights: Any, count: int) -> Any:
    """Rows that split the mass evenly."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)


def slots_for(count: int) -> int:
    slots = max(power_of_two(count), _FEWEST_SLOTS)
    return slots if slots <= _SPARSE_SIZES or slots.bit_length() % 2 else 2 * slots


def first_nodes(problem: Problem, most: int | None, costs: Any) -> Nodes:
    atlas = atlas_of(problem.domain)
    if atlas.dim > MOST_DIMENSIONS:
        raise ValueError(
            f"A Density is a quadrature, which serves up to {MOST_DIMENSIONS} dimensions, but this "
            f"domain has {atlas.dim}. {_AS_POINTS}"
        )
    if atlas.dim and most is not None and atlas.charts > most:
        raise ValueError(
            f"This domain has {atlas.charts:,} pieces, and each needs a node, but nodes is "
            f"{most:,}. Raise it."
        )
    slots = np.clip(_ENTRIES[costs.uses_probes] // costs.entries, _LEAST_BUDGET, _MOST_SLOTS)
    slots = _LEAST_BUDGET if costs.runs_solver else slots
    slots = slots_for(int(min(slots, _PAIRWISE_SLOTS) if costs.is_pairwise else slots) // 2 + 1)
    mesh = even_mesh(atlas, _FIRST_NODES[atlas.dim], most or slots * 3 // 4)
    return Nodes.of(mesh, most or slots * mesh.order // (mesh.order + 1))


def influence_at(derivatives: Derivatives, mu: Measure) -> tuple[Any, Influence]:
    gradient, h = derivatives.influence(mu.atoms, mu.weights)
    if derivatives.costs.uses_probes:
        batch = max(len(mu.weights) // _ATOMS_PER_PROBE, 1)
        h = dataclasses.replace(h, batch=batch, screens_apart=True)
    return gradient, h


@pytree
@dataclasses.dataclass(frozen=True)
class Negated(Influence):
    """−h, from the kernels of h."""

    @classmethod
    def of(cls, h: Influence) -> "Negated":
        return cls(**vars(h))

    def _at(self, points: Any, slope: bool) -> Any:
        return jax.tree.map(lambda x: -x, super()._at(points, slope))
