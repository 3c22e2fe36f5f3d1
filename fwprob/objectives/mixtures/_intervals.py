"""The standard normal law on an interval, accurate however narrow or far out that is."""

import jax.numpy as jnp
import jax.scipy.special
from jaxtyping import Array

from ..._numerics.precision import eps, is_double
from ._normal import LOG_ROOT_TWO_PI

_NARROW = 1 / 8
"""A power of the rounding error, below which a series is better than a difference of tails."""
_FAR = {True: 25.0, False: 8.0}
"""In float64 and in float32. From here a tail's square nears underflow, and its series is exact."""


def _tail_beside(z: Array, reference: Array) -> Array:
    """P(Z > z) · exp(reference² / 2), for z ≥ reference. The reference is zero, or else far out."""
    is_far = reference > 0
    far = jnp.where(is_far, z, 1)
    u = 1 / far**2
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u * (1 - 11 * u)))))
    scaled = series / far * jnp.exp((reference - far) * (reference + far) / 2 - LOG_ROOT_TWO_PI)
    return jnp.where(is_far, scaled, jax.scipy.special.erfc(z / 2**0.5) / 2)


def log_mean_density(centre: Array, half_width: Array) -> Array:
    """The logarithm of the mean of φ over centre ± half_width, which may be a point."""
    centre = jnp.where(centre < 0, -centre, centre)  # Unlike abs, this keeps the bend at zero.
    is_narrow = half_width * jnp.maximum(centre, 1) < eps() ** _NARROW
    c, w = centre**2, jnp.where(is_narrow, half_width, 0) ** 2
    series = (c - 1) + w / 20 * ((c - 6) * c + 3 + w / 42 * (((c - 15) * c + 45) * c - 15))

    half = jnp.where(is_narrow, 1, half_width)
    inner, outer = centre - half, centre + half
    reference = jnp.where(inner > _FAR[is_double()], inner, 0)
    mass = _tail_beside(inner, reference) - _tail_beside(outer, reference)
    ratio = jnp.where(is_narrow, 1 + w / 6 * series, mass / (2 * half))
    return jnp.log(ratio) - jnp.where(is_narrow, c / 2 + LOG_ROOT_TWO_PI, reference**2 / 2)
