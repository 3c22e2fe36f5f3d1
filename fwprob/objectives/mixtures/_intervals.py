"""The standard normal law on an interval, accurate however narrow or far out that is."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from ..._numerics.precision import eps, is_double
from ._normal import LOG_ROOT_TWO_PI

_NARROW_EXPONENT = 1 / 8
"""On an interval narrower than this power of eps, a series beats a difference of tails."""
_TAIL_SHIFT = 5.0
"""The scaled tail is approximated by a polynomial in 1 / (z + this shift)."""
_DEGREE_IN_FLOAT64 = 22
"""The tail's polynomial is accurate to rounding in float64 at this degree."""
_DEGREE_IN_FLOAT32 = 10
"""The tail's polynomial is accurate to rounding in float32 at this degree."""


@functools.cache
def _coefficients(degree: int) -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        z = _TAIL_SHIFT * (1 + t) / (1 - t)
        return scipy.special.erfcx(z / 2**0.5) / 2 * (z + _TAIL_SHIFT)

    series = np.polynomial.Chebyshev.interpolate(scaled, degree)
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist()


def _polynomial(coefficients: Sequence[float | Array], t: Array) -> float | Array:
    """By Estrin's scheme. Horner's is one long chain, and a Hessian then takes thrice as long."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + t * high for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return _polynomial([*pairs, *coefficients[2 * len(pairs) :]], t * t)


@jax.custom_jvp
def _scaled_tail(z: Array) -> Array:
    """P(Z > z) · exp(z² / 2), for z ≥ 0. One polynomial serves however far out z is."""
    inverse = 1 / (z + _TAIL_SHIFT)
    degree = _DEGREE_IN_FLOAT64 if is_double() else _DEGREE_IN_FLOAT32
    return inverse * _polynomial(_coefficients(degree), 1 - 2 * _TAIL_SHIFT * inverse)


@_scaled_tail.defjvp
def _scaled_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The tail's differential equation, so that no derivative takes another polynomial."""
    value = _scaled_tail(*primals)
    return value, (primals[0] * value - math.exp(-LOG_ROOT_TWO_PI)) * tangents[0]


@jax.jit  # Its many operations are then traced once, and an eager call runs them as one.
def log_mean_density(centre: Array, half_width: Array) -> Array:
    """The logarithm of the mean of φ over centre ± half_width, which may be a point."""
    centre = jnp.where(centre < 0, -centre, centre)  # Unlike abs, it keeps the curvature at 0.
    is_narrow = half_width * jnp.maximum(centre, 1) < eps() ** _NARROW_EXPONENT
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
