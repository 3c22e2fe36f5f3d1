"""Checking and factorising covariance matrices, of which each of millions of rows may have one.

LAPACK takes a microsecond to start on each. So small ones are all worked on at once, with the rows
along the last axis.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._inputs import is_traced, require
from ..._numerics.precision import NULL_EIGENVALUE, PRINTED_PRECISION
from ..._numerics.switch import XpArray
from ..._numerics.threads import by_blocks

_MOST_AT_ONCE = 16
"""Dimensions. LAPACK is quicker for larger matrices."""
_SURELY_POSITIVE = 1e4 * NULL_EIGENVALUE
"""A bound on the least eigenvalue that leaves room for the rounding of the bound itself."""

_Matrices = Float[np.ndarray, "N d d"]
_RowsLast = Float[np.ndarray, "d d N"]


def whitener_of(cov: XpArray) -> XpArray:
    """The inverse of the Cholesky factor, of one matrix or of each."""
    if is_traced(cov):
        return jnp.linalg.inv(jnp.linalg.cholesky(cov))
    if cov.ndim == 3 and cov.shape[1] <= _MOST_AT_ONCE:
        with np.errstate(all="ignore"):
            if all(by_blocks(_whiten, cov, whitener := np.empty(cov.shape))):
                return whitener
    sizes = _sizes(cov)
    correlation = cov / sizes[..., None] / sizes[..., None, :]
    symmetric = np.abs(correlation - correlation.mT) < PRINTED_PRECISION
    require("cov", cov, symmetric, "be symmetric", "Pass the covariance, not a factor of it.")
    least = np.linalg.eigvalsh(correlation)[..., 0]
    rule = "be positive (cov must be positive definite)"
    require(
        "the least eigenvalue of cov",
        least,
        least > NULL_EIGENVALUE,
        rule,
        "Drop that row, or correct it.",
    )
    return np.linalg.inv(np.linalg.cholesky(cov))


def _sizes(cov: Float[np.ndarray, "... d d"]) -> Float[np.ndarray, "... d"]:
    return np.sqrt(np.abs(cov.diagonal(0, -2, -1))) + np.finfo(float).tiny ** 0.25


def _whiten(cov: _Matrices, whitener: _Matrices) -> np.bool_:
    """Fill in `whitener`, and tell whether every matrix is sure to pass the checks."""
    cov = cov.transpose(1, 2, 0).copy()
    sizes, mirrored = _sizes(cov.T).T, cov.swapaxes(0, 1)
    found = _eliminated(np.where(np.tri(len(cov), dtype=bool)[..., None], cov, mirrored), 0.5)
    whitener[:] = found.transpose(2, 0, 1)
    # The trace of the correlations' inverse is at least the inverse of their least eigenvalue.
    is_definite = ((found * sizes) ** 2).sum(axis=(0, 1)).max() < 1 / _SURELY_POSITIVE
    return is_definite & ((abs(cov - mirrored) / sizes / sizes[:, None]).max() < PRINTED_PRECISION)


def _eliminated(matrices: _RowsLast, power: float) -> _RowsLast:
    """What Gaussian elimination makes of the identity, if each row is then divided by that power
    of its pivot. 1 inverts a lower triangle, and 1/2 gives the inverse of a Cholesky factor."""
    d = len(matrices)
    both = np.zeros((d, 2 * d, matrices.shape[2]))
    both[:, :d], both[range(d), range(d, 2 * d)] = matrices, 1
    for k in range(d):
        pivot, rest = both[k, k], both[k:, k + 1 : d + k + 1]
        rest[1:] -= both[k + 1 :, k, None] / pivot * rest[0]
        rest[0] /= pivot**power
    return both[:, d:]


def errors_of(whitener: _Matrices) -> tuple[Float[np.ndarray, "N d"], Bool[np.ndarray, "N d"]]:
    """The standard deviation of each coordinate, and whether it is correlated with another."""

    def of_block(block: _Matrices) -> tuple[Float[np.ndarray, "d b"], Bool[np.ndarray, "d b"]]:
        is_small = block.shape[1] <= _MOST_AT_ONCE
        last = block.transpose(1, 2, 0).copy()
        factor = _eliminated(last, 1) if is_small else np.linalg.inv(block).transpose(1, 2, 0)
        linked = (last != 0) & ~np.eye(len(last), dtype=bool)[..., None]
        return np.linalg.norm(factor, axis=1), linked.any(axis=0) | linked.any(axis=1)

    errors, is_correlated = zip(*by_blocks(of_block, whitener), strict=True)
    return np.hstack(errors).T, np.hstack(is_correlated).T
