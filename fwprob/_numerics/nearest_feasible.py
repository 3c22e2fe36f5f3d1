"""The point nearest to x at which some smooth inequalities hold, by sequential quadratic steps.

It is pure JAX for one point, and local: where the set is not convex, the answer is the nearest
among its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .precision import eps, finite_or_zero, tiny
from .simplex_qp import nonnegative_qp

Point = Float[Array, " d"]

_MOST_APPROACHES = 24
"""The most steps that move towards x."""
_MOST_CORRECTIONS = 8
"""The most steps after those, which only remove what violation is left."""
_NEGLIGIBLE_POWER = 0.6
"""A length below this power of the rounding error counts as zero."""
_LONGEST_STEP = 0.5
"""Steps are cut to this share of the set's size, since the rows are only linearised."""
_DEEPEST_VIOLATION = 0.1
"""A row that is nearly flat would seem so far off that no step could meet it and the others."""
_LEAST_CURVATURE = 0.01
"""A floor on the Lagrangian's curvature, which would vanish near the centre of a hole."""
_FIRST_MARGIN = 2
"""A step aims this many rounding errors inside each strict row."""
_MARGIN_GROWTH = 4
"""The margin grows by this factor with each correction that still ends outside."""
_PARALLEL_COSINE = 0.999
"""The cosine from which two normals are taken to belong to the same smooth piece."""


class Inequalities(NamedTuple):
    rows: Callable[[Point], Float[Array, " m"]]
    """At most zero. The first `strict` must hold as computed, with no rounding error to excuse."""
    strict: int
    onto_base: Callable[[Point], Point]
    """To where `rows` may be evaluated."""
    movable: Bool[Array, " d"]
    unit: Point
    """Distance is Euclidean in coordinates divided by this, and the set's size is about 1."""


class _Planes(NamedTuple):
    """normals @ (y / unit) ≤ offsets, with unit normals."""

    normals: Float[Array, "m d"]
    offsets: Float[Array, " m"]


class Found(NamedTuple):
    point: Point
    multipliers: Float[Array, " m"]
    cuts: _Planes
    """Tangents from earlier steps. A kink in a row is the meeting of some of them."""
    holds: Bool[Array, " d"]
    """Which of the cuts the point rests on."""


class _Progress(NamedTuple):
    found: Found
    wall: Point
    """The normal of the base where the last step left it, for a base that has no rows."""
    approaches: Int[Array, ""] | int
    corrections: Int[Array, ""] | int


def nearest_feasible(system: Inequalities, x: Point, start: Point) -> Found:
    """The result may be infeasible, if the steps found no way in."""
    dim, strict, unit = len(x), system.strict, system.unit
    negligible = eps() ** _NEGLIGIBLE_POWER

    def unfinished(now: _Progress) -> Array:
        is_inside = (system.rows(now.found.point)[:strict] <= 0).all()
        needs_correction = ~is_inside & (now.corrections < _MOST_CORRECTIONS)
        return (now.approaches < _MOST_APPROACHES) | needs_correction

    def step(now: _Progress) -> _Progress:
        (y, multipliers, cuts, _), approaching = now.found, now.approaches < _MOST_APPROACHES
        values, slopes = system.rows(y), finite_or_zero(jax.jacfwd(system.rows)(y))
        slopes *= unit * system.movable
        lengths = jnp.maximum(jnp.linalg.norm(slopes, axis=1), tiny())
        normals = slopes / lengths[:, None]
        depths = jnp.clip(values / lengths, -1 / eps(), _DEEPEST_VIOLATION)
        worst = jnp.argmax(depths[:strict])
        # An old tangent is used only if it is another piece's, and agrees with the rows here.
        cosines, heights = cuts.normals @ normals[worst], cuts.normals @ (y / unit) - cuts.offsets
        usable = (cosines < _PARALLEL_COSINE) & (
            heights <= jnp.maximum(depths[worst], 0) + negligible
        )
        normals = jnp.vstack([normals, cuts.normals * usable[:, None], now.wall])
        is_strict = jnp.concatenate([jnp.arange(len(values)) < strict, usable, jnp.zeros(1, bool)])
        margin = _FIRST_MARGIN * _MARGIN_GROWTH**now.corrections * eps()
        margins = margin * (abs(normals) @ abs(y / unit) + eps()) * is_strict
        room = -jnp.concatenate([finite_or_zero(depths), heights * usable, jnp.zeros(1)]) - margins

        curvature = jax.hessian(lambda y: multipliers @ system.rows(y))(y) * approaching
        scale = unit * system.movable
        curvature = finite_or_zero(curvature) * jnp.outer(scale, scale)
        sizes, axes = jnp.linalg.eigh(jnp.eye(dim) + curvature)
        inverse = (axes / jnp.maximum(abs(sizes), _LEAST_CURVATURE)) @ axes.T
        free = inverse @ ((x - y) / unit * system.movable * approaching)
        room = jnp.where(normals.any(axis=1), room - normals @ free, 1)
        duals = nonnegative_qp(normals @ inverse @ normals.T, room)
        move = free - inverse @ (duals @ normals)
        length = jnp.linalg.norm(move)
        target = y + unit * move * jnp.minimum(1, _LONGEST_STEP / jnp.maximum(length, tiny()))
        point = system.onto_base(target)
        beyond = (target - point) / unit
        wall = jnp.where(jnp.linalg.norm(beyond) > negligible, beyond / jnp.linalg.norm(beyond), 0)

        slot = jnp.where(cosines.max() >= _PARALLEL_COSINE, cosines.argmax(), now.approaches % dim)
        tangent = normals[worst], normals[worst] @ (y / unit) - depths[worst]
        holds = (duals[len(values) : -1] > 0) & (jnp.arange(dim) != slot)
        cuts = _Planes(*(old.at[slot].set(new) for old, new in zip(cuts, tangent, strict=True)))
        moved = Found(point, duals[: len(values)] / lengths, cuts, holds)
        found = jax.tree.map(lambda a, b: jnp.where(approaching, a, b), moved, now.found)
        approaches = jnp.where(length > negligible, now.approaches + 1, _MOST_APPROACHES)
        corrections = now.corrections + ~approaching
        return _Progress(found._replace(point=point), wall, approaches, corrections)

    cuts = _Planes(jnp.zeros((dim, dim)), jnp.ones(dim))
    first = Found(start, jnp.zeros_like(system.rows(start)), cuts, jnp.zeros(dim, bool))
    return jax.lax.while_loop(unfinished, step, _Progress(first, 0 * x, 0, 0)).found


def motion(system: Inequalities, x: Point, found: Found) -> Point:
    """Zero, with the derivative that the nearest point has in x and in whatever the rows read."""
    found, dim, unit = jax.lax.stop_gradient(found), len(x), system.unit
    lengths = jnp.linalg.norm(finite_or_zero(jax.jacfwd(system.rows)(found.point)) * unit, axis=1)
    lengths = jax.lax.stop_gradient(jnp.where(lengths > 0, lengths, 1))
    binds = jnp.append(found.multipliers > 0, found.holds)

    def conditions(z: Array) -> Array:
        def bound(shift: Point) -> Array:
            rows = system.rows(found.point + unit * shift) / lengths
            return jnp.where(binds, jnp.append(rows, found.cuts.normals @ shift), 0)

        shift = z[:dim] * system.movable
        values, pull_back = jax.vjp(bound, shift)
        return jnp.append((shift - x / unit + pull_back(z[dim:])[0]) * system.movable, values)

    z = jnp.concatenate([jnp.zeros(dim), found.multipliers * lengths, jnp.zeros(dim)])
    jacobian = jax.lax.stop_gradient(finite_or_zero(jax.jacfwd(conditions)(z)))
    residual = finite_or_zero(conditions(z))
    return -unit * (jnp.linalg.pinv(jacobian)[:dim] @ (residual - jax.lax.stop_gradient(residual)))
