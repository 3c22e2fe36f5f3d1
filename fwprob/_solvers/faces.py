"""Which way an atom can move, learnt from the domain's projection and from h."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._derivatives import Atoms
from .._numerics import eps_of, tiny_of
from .line_search import Iterate, Setting


def along_faces(
    setting: Setting, atoms: Atoms, slope: Float[Array, "n d"]
) -> tuple[Callable[[Array], Array], Float[Array, " n"]]:
    """The derivative P of the projection at x − α∇h, just off the domain, and each atom's α.

    P removes the directions that a face blocks, and (P − P²)/α is the curvature that a curved face
    adds to h. Everything is in coordinates scaled by the domain's unit.
    """
    domain = setting.domain
    unit, eps = domain.unit, eps_of(atoms)
    reach = eps**0.5 + 16 * eps * jnp.max(jnp.abs(atoms) / unit, axis=1)
    rate = reach / jnp.maximum(jnp.abs(slope).max(axis=1), tiny_of(atoms))
    _, derivative = jax.linearize(domain.retract, atoms - rate[:, None] * slope * unit)

    def restrict(directions: Float[Array, "n d"]) -> Float[Array, "n d"]:
        restricted = derivative(directions * unit) / unit
        return jnp.where(jnp.isfinite(restricted), restricted, directions) * setting.movable

    return restrict, rate


def pinned_at_jumps(setting: Setting, at: Iterate) -> Setting:
    """Hold still each atom whose slope leads into a jump of h, as at an indicator's edge."""
    domain, slope = setting.domain, at.gradient.slope * setting.domain.unit
    downhill = -slope / jnp.maximum(jnp.abs(slope).max(axis=1, keepdims=True), tiny_of(slope))
    lengths = eps_of(slope) ** 0.4 * jnp.array([0, 1, 2])[:, None, None]
    points = domain.retract((at.atoms + lengths * downhill * domain.unit).reshape(-1, domain.dim))
    here, near, far = (
        setting.derivatives.abridged().influence(at.atoms, at.weights)[1](points).reshape(3, -1)
    )
    jumps = near - here > 10 * jnp.abs(far - near) + 1e-6 * setting.h_size + setting.value_noise
    return setting._replace(movable=setting.movable & ~jumps[:, None])
