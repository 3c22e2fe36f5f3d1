"""A bounded intersection of half-spaces."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.spatial
from jaxtyping import Array, ArrayLike, Float

from .._inputs import (
    Names,
    UserArray,
    column_names,
    on_device,
    reals,
    require_same_index,
    rows_of_points,
)
from .._inputs.working_precision import built_in_float64
from .._numerics.sequences import Seed
from .._numerics.simplex_qp import nonnegative_qp
from .._numerics.switch import XpArray, xp
from .atlas import Atlas, simplices_atlas
from .base import unit_cube
from .compiled import CompiledDomain

_THINNEST = 1e-6
"""Of the polytope's size. Across a face from which no point is further, it is taken to be flat."""
_SLIVER = 1e-12
"""Beside the largest simplex of a triangulation, one of this volume is flat."""


@built_in_float64
class Polytope(CompiledDomain):
    """{x : A x ≤ b}, which must be bounded and not empty."""

    A: Float[Array, "m d"]
    b: Float[Array, " m"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    center: Float[Array, " d"]
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(self, A: UserArray, b: UserArray):
        require_same_index(A=A, b=b)
        self.coordinate_labels = column_names(A)
        A, b = rows_of_points("A", A), reals("b", b)
        if b.shape != A.shape[:1]:
            raise ValueError(f"A has {len(A)} rows but b has shape {b.shape}. Give one b per row.")
        extremes = _extreme_points(A, b)
        lower, upper = extremes.min(axis=0), extremes.max(axis=0)
        self.A, self.b, self.lower, self.upper = map(on_device, (A, b, lower, upper))
        self.center = on_device(extremes.mean(axis=0))

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return self.center, self.upper - self.lower

    @property
    def dim(self) -> int:
        return self.A.shape[-1]

    @property
    def unit(self) -> Float[Array, " d"]:
        return self.upper - self.lower + (self.upper == self.lower)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return self.A @ x - self.b

    def _project_one(self, x: Float[Array, " d"], scaled: bool) -> Float[Array, " d"]:
        unit = self.unit if scaled else jnp.full(self.dim, self.unit.max())
        normals = self.A * unit
        lengths = jnp.linalg.norm(normals, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        offsets = (self.b - self.A @ self.center) / lengths
        nearest = _project(normals / lengths[:, None], offsets, (x - self.center) / unit)
        inside = jnp.all(self.A @ x <= self.b)
        x = jnp.where(inside, x, self.center + unit * nearest)
        # Rounding must not carry a point over a face such as x ≥ 0.
        return x + jax.lax.stop_gradient(jnp.clip(x, self.lower, self.upper) - x)

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Not uniform: a point of the bounding box that misses is projected and drawn inward.
        cube = unit_cube(seed, n, self.dim + 1, evenly)
        boxed = self.lower + cube[:, 1:] * (self.upper - self.lower)
        drawn_in = self.center + cube[:, :1] ** (1 / self.dim) * (self.retract(boxed) - self.center)
        return xp.where((boxed @ self.A.T <= self.b).all(axis=1)[:, None], boxed, drawn_in)

    def atlas(self) -> Atlas:
        origin, basis, simplices = _triangulation(self)
        return simplices_atlas(origin + simplices @ basis)


def _extreme_points(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The points of least and greatest value of each coordinate."""
    # The linear solver's tolerances are absolute, so bring the numbers near one.
    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1
    size = np.abs(b / lengths).max() or 1.0
    points: list[XpArray] = []
    for cost in np.concatenate([np.eye(A.shape[1]), -np.eye(A.shape[1])]):
        result = scipy.optimize.linprog(
            cost, A / lengths[:, None], b / lengths / size, bounds=(None, None)
        )
        if result.status == 2:
            raise ValueError("No x satisfies A x ≤ b: the polytope is empty. Check the signs.")
        if not result.success:
            raise ValueError(
                f"A x ≤ b leaves coordinate {np.flatnonzero(cost)[0]} unbounded. "
                "Add rows to A and b that bound it."
            )
        points.append(size * result.x)
    return np.array(points)


def full_dimensional(polytope: Polytope) -> tuple[np.ndarray, ...]:
    """The polytope as origin + z @ basis, for normals @ z ≤ offsets, with z = 0 well inside.

    z has fewer coordinates than a point if some of the rows make an equality.
    """
    A, b, origin, unit = (
        np.asarray(x, float)
        for x in (
            polytope.A,
            polytope.b,
            polytope.center,
            np.subtract(polytope.upper, polytope.lower),
        )
    )
    unit = unit + (unit == 0)
    lengths = np.linalg.norm(A * unit, axis=1)
    rows = lengths > 0
    normals, offsets = (
        (A * unit)[rows] / lengths[rows, None],
        (b - A @ origin)[rows] / lengths[rows],
    )
    # As stored, the two sides of an equality may have crossed by a rounding error.
    offsets = np.maximum(offsets, 0)
    furthest = np.array(
        [scipy.optimize.linprog(n, normals, offsets, bounds=(None, None)).x for n in normals]
    )
    is_equality = offsets - (normals * furthest).sum(axis=1) < _THINNEST
    basis = scipy.linalg.null_space(normals * is_equality[:, None], _THINNEST).T
    inside, normals, offsets = furthest.mean(axis=0), normals[~is_equality], offsets[~is_equality]
    return origin + inside * unit, basis * unit, normals @ basis.T, offsets - normals @ inside


def _triangulation(polytope: Polytope) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin and basis of `full_dimensional`, and simplices' corners in its coordinates."""
    origin, basis, normals, offsets = full_dimensional(polytope)
    dim = len(basis)
    if dim <= 1:
        ways = np.array([[-1.0], [1.0]])
        ends = ways[:, 0] * reach(ways, normals, offsets) if dim else []
        simplices = np.reshape(ends, (1, dim + 1, dim))
    else:
        faces = np.column_stack([normals, -offsets])
        corners = scipy.spatial.HalfspaceIntersection(faces, np.zeros(dim)).intersections
        simplices = corners[scipy.spatial.Delaunay(corners).simplices]
    volumes = abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    return origin, basis, simplices[volumes > _SLIVER * volumes.max()]


def reach(directions: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """How far one can go from the origin along each direction."""
    return 1 / (directions @ normals.T / offsets).max(axis=-1)


def _project(
    normals: Float[Array, "m d"], offsets: Float[Array, " m"], x: Float[Array, " d"]
) -> Float[Array, " d"]:
    """Project through the dual, a non-negative least-squares problem in the multipliers."""
    normals, offsets, fixed = jax.lax.stop_gradient((normals, offsets, x))

    def refine(point: Array, _: None) -> tuple[Array, Array]:
        multipliers = nonnegative_qp(normals @ normals.T, offsets - normals @ point)
        return point - multipliers @ normals, multipliers > 0

    # The second pass removes the rounding error that a distant x leaves.
    nearest, active = jax.lax.scan(refine, fixed, length=2)
    face = jnp.where(active[0][:, None], normals, 0)
    along_face = jnp.eye(len(x)) - jnp.linalg.pinv(face) @ face
    return nearest + along_face @ (x - fixed)  # Adds zero, and gives the derivative.
