"""The part of a domain where some inequalities hold."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._inputs import Coordinates, Names, is_traced, names_of, require_function
from .._inputs.working_precision import built_in_float64
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, lift, reals_of
from .._numerics.nearest_feasible import Inequalities, motion, nearest_feasible
from .._numerics.precision import eps
from .._numerics.programs import require_indices_in_range
from .._numerics.sequences import FIXED_SEED, Seed, branch, uniform
from .._numerics.settings import solver_settings
from .._numerics.switch import XpArray, cond, constant, in_batches, needed, put, select, xp
from .atlas import Atlas, cut_atlas
from .base import Domain
from .charts import atlas_of
from .compiled import CompiledDomain
from .custom import DomainLike, as_domain
from .shapes import Points
from .union import Union

_TRIED = 4096
"""So many even points of the domain are tried, to find some in the region."""
_ANCHORS = 128
"""So many points of the region are kept, for projections to fall back on."""
_BATCH = 256
"""Points in an eager call of g. There is one size, so that it compiles once."""
_MOST_TRACED = 4096
"""Points in a call of g under a trace, as a bound on memory."""
_HALVINGS = 24
"""Of the way from an anchor. The result is only a start, and a last resort."""
_EMPTY = (
    "The region is empty: no point of the domain was found with g(x) ≤ 0. Check the sign of g. "
    "If the region is tiny, shrink the domain around it. It must have an interior, so it cannot "
    "hold an equality."
)


@built_in_float64
class Region(Domain):
    """{x in `domain` : g(x) ≤ 0}, which need not be convex or connected.

    No objective is evaluated outside it, and g is evaluated only in `domain`.

    Args:
        domain: any domain.
        g: `g(x)` is a number or a vector, for x of shape (d,), or a dict if `domain` has names. It
            must be continuous, with a slope that is not zero on the boundary.
    """

    domain: Domain
    g: Callable[[Array], PyTree]

    def __init__(self, domain: DomainLike, g: Callable[[Array], PyTree]):
        require_function("g", g, "g(x)")
        self.domain, self.g = as_domain(domain), g
        self.frozen()

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def coordinate_labels(self) -> Names:
        return names_of(self.domain)

    @property
    def named(self) -> Coordinates | None:
        return self.domain.named

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.domain.point_shape

    @property
    def periodic(self) -> np.ndarray:
        return self.domain.periodic

    @solver_settings()
    def frozen(self) -> Domain:
        g, view = self.g, self.view
        found = _part(self.domain.frozen(), _lifted(lambda x: g(view.point(x)), self.dim))
        if found is None:
            raise ValueError(_EMPTY)
        return found


def _lifted(g: Callable[[Array], PyTree], dim: int) -> Lifted:
    def rows(x: Array) -> Array:
        values = jnp.hstack([jnp.ravel(part) for part in jax.tree.leaves(g(x))])
        if values.dtype == bool:
            raise TypeError("it returns true or false. For a ≥ b, return b - a.")
        return values.astype(x.dtype)

    try:
        lifted = lift(rows, reals_of(dim))
        require_indices_in_range(lifted.program)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "A region's g cannot be traced. Write it with jax.numpy, and jnp.where for `if`."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"A region's g failed on a point of shape ({dim},): {error}") from error
    return lifted


@Kernel
def _holds(g: Lifted, points: Array) -> Array:
    return (jax.vmap(g)(points) <= 0).all(axis=1)


@Kernel
def _has_slope(g: Lifted, points: Array) -> Array:
    return jax.vmap(lambda x: jax.jacfwd(g)(x)[jnp.argmax(g(x))].any())(points)


def _inside(g: Lifted, points: Float[Array, "n d"]) -> Bool[Array, " n"]:
    return in_batches(lambda x: _holds(g, x), points, _BATCH, _MOST_TRACED)


def _part(base: Domain, g: Lifted) -> Domain | None:
    """The frozen region, or None if it is empty."""
    if isinstance(base, Union):
        members = [part for member in base.members if (part := _part(member, g)) is not None]
        return Union(*members).frozen() if members else None
    listed = base.listed()
    points = constant(base.spread(FIXED_SEED, _TRIED) if listed is None else listed)
    inside = _inside(g, points)
    if not is_traced(inside):
        if listed is not None:
            return Points(points[inside]).frozen() if inside.any() else None
        outside: XpArray = np.resize(points[~inside], (_BATCH, base.dim))
        if inside.any() and not inside.all() and not _has_slope(g, outside).any():
            raise ValueError(
                "A region's g has no slope to lead into the region. Give a continuous g that "
                "crosses zero at the boundary, such as 0.25 - x @ x, and not an indicator."
            )
    if listed is not None:
        return Points(select(inside, points, points[inside.argmax()][None])).frozen()
    rows = xp.argsort(~inside, stable=True)[:_ANCHORS]
    region = Cut(base, g, points[rows])
    anchors = constant(region.retract(points[rows]))
    inside = _inside(g, anchors)
    if not is_traced(inside) and not inside.any():
        return None
    return Cut(base, g, select(inside, anchors, anchors[inside.argmax()][None]))


class Cut(CompiledDomain):
    """A region as it was at one moment."""

    base: Domain
    g: Lifted
    anchors: Float[Array, "m d"]
    """Points known to be inside, so that every projection can end inside."""
    _batch: ClassVar[int] = 16  # The cost is in the points, and not in the call.

    @property
    def dim(self) -> int:
        return self.base.dim

    def frozen(self) -> Domain:
        return self

    @property
    def unit(self) -> Float[Array, " d"]:
        return self.base.unit

    @property
    def continuous(self) -> np.ndarray:
        return self.base.continuous

    @property
    def periodic(self) -> np.ndarray:
        return self.base.periodic

    def displacement(
        self, origins: Float[Array, "... d"], points: Float[Array, "... d"]
    ) -> Float[Array, "... d"]:
        return self.base.displacement(origins, points)

    def embedded(
        self, points: Float[Array, "... d"], origin: Float[Array, " d"]
    ) -> Float[Array, "... e"]:
        return self.base.embedded(points, origin)

    def outward(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        if not self.periodic.any():
            return super().outward(points)
        return self.retract(self.base.outward(points))

    def _wrapped(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """With its periodic coordinates brought into the base, and the others as they are."""
        if not self.periodic.any():
            return x
        return jnp.where(self.periodic, self.base.retract(x[None])[0], x)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        x = self._wrapped(x)
        return jnp.append(self.g(x), self.base.inequalities(x))

    def atlas(self) -> Atlas:
        return cut_atlas(atlas_of(self.base), lambda points: _inside(self.g, points))

    def inset(self) -> Domain:
        return Cut(self.base.inset(), self.g, self.anchors)

    def retract(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Most points need only the base's projection, which is far cheaper."""
        onto_base, whole = self.base.retract(points), super().retract
        outside = ~_inside(self.g, onto_base)
        rows = needed(outside)
        return cond(
            outside.any(), lambda: put(onto_base, rows, whole(points[rows])), lambda: onto_base
        )

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Not uniform: a point that misses is projected, and half of those are drawn inward.
        drawn, cube = self.base.draw(seed, n, evenly), uniform(branch(seed, 0), n, 2)
        points = self.retract(drawn)
        anchors = xp.asarray(self.anchors)[(cube[:, 0] * len(self.anchors)).astype(int)]
        shares = xp.maximum(2 * cube[:, 1:] - 1, 0) * ~_inside(self.g, drawn)[:, None]
        return self.retract(points + shares * self.displacement(points, anchors))

    def _project_one(self, x: Float[Array, " d"], scaled: bool) -> Float[Array, " d"]:
        """Periodic axes are unrolled around x until the end, so that no step meets a seam."""
        still, fixed = jax.lax.stop_gradient((self, x))
        system, onto_base = still._system(scaled), self._system(scaled).onto_base(x)

        def squares(points: Array) -> Array:
            return (((points - fixed) / system.unit) ** 2).sum(axis=1)

        first, anchors = jax.lax.stop_gradient(onto_base), still.anchors
        if self.periodic.any():
            anchors = jnp.where(self.periodic, fixed + still.displacement(fixed, anchors), anchors)
        row = squares(anchors).argmin()
        anchor = anchors[row]
        edge = _last_inside(system, anchor, first)
        found = jax.vmap(lambda y: nearest_feasible(system, fixed, y))(jnp.stack([first, edge]))
        points = jnp.vstack([found.point, edge, anchor])
        # The last two lie on no face, so they must be clearly nearer to be preferred.
        distances = jnp.sqrt(squares(points)) + eps() ** 0.5 * jnp.array([0, 0, 1, 1])
        points = jax.vmap(still._wrapped)(points).at[-1].set(still.anchors[row])
        best = jnp.where(_holds(still.g, points), distances, jnp.inf).argmin()
        found = jax.tree.map(lambda rows: rows[jnp.minimum(best, 1)], found)
        point = points[best] + motion(self._system(scaled), x, found)
        onto_base = self._wrapped(onto_base)
        return jnp.where(_holds(self.g, onto_base[None]), onto_base, point)

    def _system(self, scaled: bool) -> Inequalities:
        unit = jax.lax.stop_gradient(self.unit if scaled else jnp.full(self.dim, self.unit.max()))
        project = self.base.retract if scaled else self.base.nearest

        def onto_base(y: Float[Array, " d"]) -> Float[Array, " d"]:
            projected = project(y[None])[0]
            if not self.periodic.any():
                return projected
            return jnp.where(self.periodic, y + self.displacement(y, projected), projected)

        movable = jnp.asarray(self.continuous)
        return Inequalities(self.inequalities, self.g.result.size, onto_base, movable, unit)


def _last_inside(system: Inequalities, inside: Array, outside: Array) -> Array:
    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = system.onto_base((ends[0] + ends[1]) / 2)
        holds = (system.rows(middle)[: system.strict] <= 0).all()
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    return jax.lax.fori_loop(0, _HALVINGS, halved, (inside, outside))[0]
