"""The nodes at which a density is held, how many there may be, and moving it to others."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from .._domains import Geometry
from .._domains.atlas import listed_atlas
from .._domains.charts import atlas_of
from .._domains.mesh import MOST_DIMENSIONS, Mesh, even_mesh
from .._functionals import Derivatives, Influence, Lagrangian
from .._measure import Measure, unchecked
from .._numerics.device import resident
from .._numerics.distances import nearest
from .._numerics.sizes import power_of_two, size_class
from .._numerics.switch import Selection, XpArray, native, padded, xp
from .._problem import Problem
from .penalty import AtNodes

TYPICAL_NODES = 1024
"""Enough quantiles of the uniform law to give the median of h to a few per cent."""
_FIRST_NODES = (1, 224, 576, *[1728] * 4)
"""By dimension. With the rule that checks them, they fit a standard size."""
_FEWEST_SLOTS = 256
"""Each size is compiled anew, and a smaller one would save nothing."""
_SPARSE_SIZES = 4096
"""Slots double up to this many and then quadruple, so that few large sizes are compiled."""
_MOST_SLOTS = 2**18
"""The default for the cheapest objectives, whose time goes on the mesh and not on J."""
_LEAST_BUDGET = 2048
"""The default for the costliest. It holds the first nodes in any dimension."""
_PAIRWISE_SLOTS = 4096
"""The most by default if J has a term for each pair of atoms, which makes 2**24 terms."""
_ENTRIES = 2**26
"""In one evaluation of J. It bounds the time of a step."""
_ENTRIES_IF_PLAIN = 2**24
"""The same for a plain function, which holds them all in memory at once."""
_ATOMS_PER_PROBE = 8
"""A plain function takes the atoms again with each batch, and may be quadratic in their sum."""
_AS_POINTS = "Solve on a sample of it, such as fw.Points(domain.sample(key, 10_000))."


@dataclasses.dataclass(frozen=True)
class Nodes:
    mesh: Mesh
    domain: Geometry
    most: int
    """That the mesh may grow to."""
    points: XpArray
    """Of shape (slots, d), padded with copies of the last."""
    volumes: AtNodes
    """They sum to one."""
    typical: Selection
    """The nodes that stand for the uniform law on the domain."""

    @classmethod
    def of(cls, mesh: Mesh, domain: Geometry, most: int) -> "Nodes":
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
        points, volumes = resident(padded(points, slots, points[-1])), volumes / volumes.sum()
        return cls(mesh, domain, most, points, volumes, quantiles(volumes, TYPICAL_NODES))

    @property
    def dim(self) -> int:
        return self.mesh.atlas.dim

    @property
    def is_exact(self) -> bool:
        """Whether the nodes are the whole of a finite domain."""
        return self.dim == 0

    @property
    def spare_cells(self) -> int:
        return max(self.most - self.mesh.size, 0) // self.mesh.order**self.dim

    def evenly_finer(self) -> "Nodes | None":
        atlas, size = self.mesh.atlas, self.mesh.size
        finer = even_mesh(atlas, 2 ** max(atlas.dim, 2) * size, self.most)
        return Nodes.of(finer, self.domain, self.most) if finer.size > size else None

    def measure(self, weights: AtNodes) -> Measure:
        return unchecked(self.points, padded(weights, len(self.points), 0))

    def under_cap(self, weights: AtNodes, cap: float) -> AtNodes:
        """Mixed with as little of the uniform law as brings the density under the cap."""
        peak = (weights / self.volumes).max() / weights.sum()
        share = (peak - cap) / (peak - 1) if peak > cap else 0
        return (1 - share) * weights / weights.sum() + share * self.volumes

    def gathered(self, measure: Measure) -> AtNodes:
        """Each atom's weight, at the nearest node."""
        rows = self._nearest(measure.atoms)
        return np.bincount(rows, measure.weights, len(self.volumes))

    def density_near(self, points: XpArray, weights: AtNodes) -> Float[np.ndarray, " m"]:
        """That of the nearest node."""
        return (weights / self.volumes)[self._nearest(points)]

    def _nearest(self, points: XpArray) -> Int[np.ndarray, " m"]:
        own = native(self.points)[: len(self.volumes)]
        points, own = (self.domain.embedded(x, own[0]) for x in (points, own))
        return nearest(points, own, 1)[:, 0]


def quantiles(weights: XpArray, count: int) -> Int[np.ndarray, " count"]:
    """Rows that split the mass evenly."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)


def slots_for(count: int) -> int:
    slots = max(power_of_two(count), _FEWEST_SLOTS)
    return slots if slots <= _SPARSE_SIZES or slots.bit_length() % 2 else 2 * slots


def listed_nodes(points: Float[XpArray, "n d"], domain: Geometry) -> Nodes:
    """As `Nodes.of` gives for a list, with one copy of it."""
    n = len(points)
    mesh, volumes = even_mesh(listed_atlas(points), 1, n), np.full(n, 1 / n)
    points = resident(padded(points, size_class(n), points[-1]))
    return Nodes(mesh, domain, n, points, volumes, quantiles(volumes, TYPICAL_NODES))


def first_nodes(problem: Problem, most: int | None) -> Nodes:
    if (points := problem.domain.listed()) is not None:
        return listed_nodes(np.asarray(points), problem.domain)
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
    slots = _affordable_slots(problem)
    mesh = even_mesh(atlas, _FIRST_NODES[atlas.dim], most or slots * 3 // 4)
    return Nodes.of(mesh, problem.domain, most or slots * mesh.order // (mesh.order + 1))


def _affordable_slots(problem: Problem) -> int:
    parts = problem.functional, *problem.constraints.functionals
    costs = Lagrangian(parts, xp.ones(len(parts))).costs
    if costs.runs_solver:
        return _LEAST_BUDGET
    entries = _ENTRIES_IF_PLAIN if costs.uses_probes else _ENTRIES
    most = _PAIRWISE_SLOTS if costs.is_pairwise else _MOST_SLOTS
    return slots_for(int(np.clip(entries // costs.entries, _LEAST_BUDGET, most)) // 2 + 1)


def influence_at(derivatives: Derivatives, mu: Measure) -> tuple[AtNodes, Influence]:
    at_atoms, h = derivatives.influence_by_weights(mu.atoms, mu.weights)
    if derivatives.costs.uses_probes:
        batch = max(len(mu.weights) // _ATOMS_PER_PROBE, 1)
        h = dataclasses.replace(h, batch=batch, screens_apart=True)
    return at_atoms, h
