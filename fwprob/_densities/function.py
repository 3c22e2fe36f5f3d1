"""A solution's density, at any points."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._domains.charts import contains
from .._functionals import Influence
from .._functionals.sharding import own_mesh
from .._inputs import UserArray, by_name, flat_points, reals
from .._inputs.working_precision import working_precision
from .._numerics.matching import RowIndex
from .._numerics.precision import real_dtype
from .._numerics.settings import solver_settings
from .._numerics.switch import XpArray
from .._problem import Problem
from .._state import State
from .iterate import Grid, fit_of, own_weights
from .nodes import Nodes, influence_at, listed_nodes
from .penalty import AtNodes


class DensityFunction:
    """The response to h. On a finite domain it is read from the weights, and is exact."""

    def __init__(self, problem: Problem, state: State):
        fit, grid = fit_of(state), Grid.of(state)
        self.domain, self.is_exact, self.error = problem.domain, grid.nodes.is_exact, grid.error
        self._problem, self._nodes, self._softened = problem, grid.nodes, fit.softened
        self._weights = own_weights(state)
        self._shortlist = grid.shortlist and grid.shortlist._replace(h=None)
        # Without a linear step there is no level. Only the weights say anything then.
        self._linear = None if state.duals.seeks_feasibility else fit.linearised

    def __getstate__(self) -> dict[str, object]:
        """A traced objective cannot be pickled. The rest of a solution can."""
        return {"is_exact": self.is_exact, "error": self.error}

    def __deepcopy__(self, memo: dict[int, object]) -> "DensityFunction":
        return self

    @property
    def is_callable(self) -> bool:
        return hasattr(self, "_problem")

    def __call__(self, points: UserArray) -> np.ndarray:
        if not self.is_callable:
            raise ValueError(
                "A pickled solution keeps its measure, but not its density. Solve again, with "
                "init=sol.measure."
            )
        points = flat_points("points", points, self._problem.view.named)
        points = by_name("points", points, self._problem.coordinate_labels, "the domain")
        points, dim = reals("points", points), self.domain.dim
        if dim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (dim,):
            raise ValueError(
                f"points must have a last axis of length {dim}, but their shape is {points.shape}."
            )
        rows, p = points.reshape(-1, dim), np.zeros(points.size // dim)
        with self._settings(), own_mesh(self._problem.objective):
            if self.is_exact:
                p = self._looked_up(rows)
            elif (inside := contains(self.domain, rows)).any():
                p[inside] = self._inside(self.domain.retract(rows[inside]))
        return p.reshape(points.shape[:-1]).astype(self._problem.dtype)[()]

    @property
    def dim(self) -> int:
        """Of the set, which may be less than its number of coordinates."""
        return self._nodes.dim

    def scattered(self, count: int) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]:
        """About that many points, with weights in proportion to the mass around each."""
        with self._settings():
            points, volumes = self._on_all[0].mesh.scattered(count)
        return points[volumes > 0], volumes[volumes > 0] * self(points[volumes > 0])

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        with working_precision(self._problem.dtype), solver_settings():
            yield

    def _inside(self, points: XpArray) -> Float[np.ndarray, " m"]:
        if self._linear is None:
            return self._nodes.density_near(points, self._weights)
        return self._softened.response(self._linear.level - np.asarray(self._h(points)))

    @functools.cached_property
    def _h(self) -> Influence:
        assert self._linear is not None
        return influence_at(self._linear.posed.lagrangian, self._nodes.measure(self._weights))[1]

    def _looked_up(self, points: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        index, p = self._by_row
        rows = index.rows_of(points.astype(real_dtype()))
        return np.where(rows >= 0, p[rows], 0)

    @functools.cached_property
    def _on_all(self) -> tuple[Nodes, AtNodes]:
        """The nodes and the weights, with any points that a shortlist left out."""
        if (shortlist := self._shortlist) is None:
            return self._nodes, self._weights
        return listed_nodes(shortlist.points, self.domain), shortlist.on_all(self._weights)

    @functools.cached_property
    def _by_row(self) -> tuple[RowIndex, AtNodes]:
        """Copies of a point share its density."""
        nodes, weights = self._on_all
        index = RowIndex(nodes.points[: len(weights)])
        mass, volume = (np.bincount(index.firsts, x) for x in (weights, nodes.volumes))
        return index, mass / volume
