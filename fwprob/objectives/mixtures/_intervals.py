"""The standard normal law on an interval, accurate however narrow or far out that is."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from ..._numerics.precision import eps, is_double
from ._normal import LOG_ROOT_TWO_PI

_NARROW = 1 / 8
"""A power of the rounding error, below which a series is better than a difference of tails."""
_PIVOT, _DEGREES = 5.0, {True: 22, False: 10}
"""The scaled tail is a polynomial in 1 / (z + the first), to rounding in float64 and float32."""


@functools.cache
def _coefficients(degree: int) -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        z = _PIVOT * (1 + t) / (1 - t)
        return scipy.special.erfcx(z / 2**0.5) / 2 * (z + _PIVOT)

    series = np.polynomial.Chebyshev.interpolate(scaled, degree)
    return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist()


def _scaled_tail(z: Array) -> Array:
    """P(Z > z) · exp(z² / 2), for z ≥ 0. One polynomial serves however far out z is."""
    inverse = 1 / (z + _PIVOT)
    t, coefficients = 1 - 2 * _PIVOT * inverse, _coefficients(_DEGREES[is_double()])
    return inverse * functools.reduce(lambda total, c: total * t + c, coefficients)


def log_mean_density(centre: Array, half_width: Array) -> Array:
    """The logarithm of the mean of φ over centre ± half_width, which may be a point."""
    centre = jnp.where(centre < 0, -centre, centre)  # Unlike abs, this keeps the bend at zero.
    is_narrow = half_width * jnp.maximum(centre, 1) < eps() ** _NARROW
    c, w = centre**2, jnp.where(is_narrow, half_width, 0) ** 2
    series = (c - 1) + w / 20 * ((c - 6) * c + 3 + w / 42 * (((c - 15) * c + 45) * c - 15))

    half = jnp.where(is_narrow, 1, half_width)
    inner, outer = centre - half, centre + half
    holds_peak = inner < 0
    near = _scaled_tail(jnp.where(holds_peak, -inner, inner))
    far = _scaled_tail(outer) * jnp.exp(-2 * centre * half)
    mass = jnp.where(holds_peak, 1 - (near + far) * jnp.exp(-(inner**2) / 2), near - far)
    ratio = jnp.where(is_narrow, 1 + w / 6 * series, mass / (2 * half))
    left_out = jnp.where(holds_peak, 0, inner**2 / 2)
    return jnp.log(ratio) - jnp.where(is_narrow, c / 2 + LOG_ROOT_TWO_PI, left_out)
