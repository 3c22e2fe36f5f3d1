"""A solution's density, at any points."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._domains.charts import contains
from ..._functionals import Influence
from ..._functionals.sharding import own_mesh
from ..._inputs import by_name, reals
from ..._inputs.working_precision import working_precision
from ..._numerics.matching import RowIndex
from ..._numerics.precision import real_dtype
from ..._numerics.settings import solver_settings
from ..._problem import Problem
from ..state import State
from .iterate import Iterate
from .nodes import influence_at


class DensityFunction:
    """The response to h. On a finite domain it is read from the weights, and is exact."""

    def __init__(self, problem: Problem, state: State):
        it: Iterate = state.density
        self.domain, self.is_exact, self.error = problem.domain, it.nodes.is_exact, it.error
        self._problem, self._nodes, self._softened = problem, it.nodes, it.softened
        self._weights: Any = state.weights[: len(it.nodes.volumes)]
        self._surrogate = it.fitted
        # Without a linear step there is no level. Only the weights say anything then.
        self._level = it.level if it.step and not it.step.is_restoring else None

    def __getstate__(self) -> dict[str, Any]:
        """A traced objective cannot be pickled. The rest of a solution can."""
        return {"is_exact": self.is_exact, "error": self.error}

    def __deepcopy__(self, memo: Any) -> "DensityFunction":
        return self

    @property
    def is_callable(self) -> bool:
        return hasattr(self, "_problem")

    def __call__(self, points: Any) -> np.ndarray:
        if not self.is_callable:
            raise ValueError(
                "A pickled solution keeps its measure, but not its density. Solve again, with "
                "init=sol.measure."
            )
        points = by_name("points", points, self._problem._names, "the domain")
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
                p[inside] = self._inside(self.domain._retract(rows[inside]))
        return p.reshape(points.shape[:-1]).astype(self._problem.dtype)[()]

    @property
    def dim(self) -> int:
        """Of the set, which may be less than its number of coordinates."""
        return self._nodes.mesh.atlas.dim

    def scattered(self, count: int) -> tuple[Any, Any]:
        """About that many points, with weights in proportion to the mass around each."""
        with self._settings():
            points, volumes = self._nodes.mesh.scattered(count)
        return points[volumes > 0], volumes[volumes > 0] * self(points[volumes > 0])

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        with working_precision(self._problem.dtype), solver_settings():
            yield

    def _inside(self, points: Any) -> Any:
        if self._level is None:
            return self._nodes.density_near(points, self._weights)
        return self._softened.response(self._level - np.asarray(self._h(points)))

    @functools.cached_property
    def _h(self) -> Influence:
        assert self._surrogate is not None
        derivatives = self._problem._derivatives(self._surrogate)
        return influence_at(derivatives, self._nodes.measure(self._weights))[1]

    def _looked_up(self, points: Any) -> Any:
        index, p = self._by_row
        rows = index.rows_of(points.astype(real_dtype()))
        return np.where(rows >= 0, p[rows], 0)

    @functools.cached_property
    def _by_row(self) -> tuple[RowIndex, Any]:
        """Copies of a point share its density."""
        index = RowIndex(self._nodes.points[: len(self._weights)])
        mass, volume = (np.bincount(index.firsts, x) for x in (self._weights, self._nodes.volumes))
        return index, mass / volume
