"""Which way an atom can move, learnt from the domain's projection alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._derivatives import Atoms
from .._domains import Domain
from .._numerics import eps_of, tiny_of


def along_faces(
    domain: Domain, atoms: Atoms, slope: Float[Array, "n d"]
) -> tuple[Callable[[Array], Array], Float[Array, " n"]]:
    """The derivative P of the projection at x − α∇h, just off the domain, and each atom's α.

    P removes the directions that a face blocks, and (P − P²)/α is the curvature that a curved face
    adds to h. Everything is in coordinates scaled by the domain's unit.
    """
    unit, eps = domain.unit, eps_of(atoms)
    reach = eps**0.5 + 16 * eps * jnp.max(jnp.abs(atoms) / unit, axis=1)
    rate = reach / jnp.maximum(jnp.abs(slope).max(axis=1), tiny_of(atoms))
    _, derivative = jax.linearize(domain.retract, atoms - rate[:, None] * slope * unit)

    def restrict(directions: Float[Array, "n d"]) -> Float[Array, "n d"]:
        restricted = derivative(directions * unit) / unit
        return jnp.where(jnp.isfinite(restricted), restricted, directions) * domain.continuous

    return restrict, rate
