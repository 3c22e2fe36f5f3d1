"""The criteria of optimal design, as functions of a well-conditioned information matrix.

Each takes M in some basis, and K, whose columns are the quantities of interest in that basis.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Scalar

from ..._numerics.precision import eps
from ..._numerics.switch import constant, xp

Matrix = Float[Array, "p p"]

MAY_BE_SINGULAR = "c", "L", "I", "Ds"
"""These criteria ask for some quantities only, so they are finite at some singular designs."""
_ZERO_EIGENVALUE = 16
"""A relative eigenvalue or singular value is zero within this many roundings per parameter."""
_ZERO_PIVOT = 4
"""A relative squared Cholesky pivot is zero within this many roundings per parameter."""


def whitening_basis(
    rows: Float[Array, "s m p"], around: Float[Array, "s k p"] | None = None
) -> tuple[Float[Array, "s p p"], Float[Array, "s p"]]:
    """For each scenario, T that gives `rows @ T` orthonormal columns, and which the rows determine.

    No criterion depends on the basis, so it is constant under differentiation. It is what makes raw
    units harmless: M is formed only after the change of basis. Any rows from `around` a singular
    design give each regressor's usual size.
    """
    p = rows.shape[-1]
    triangle = xp.linalg.qr(xp.pad(constant(rows), ((0, 0), (0, p), (0, 0))), mode="r")
    peaks = abs(triangle).max(axis=1)
    usual = peaks.max(axis=1, keepdims=True)
    usual = xp.where(usual > 0, xp.minimum(usual, 1), 1)
    # In a singular design, a regressor that is all but zero is taken to be zero.
    lengths = xp.stack(
        [xp.where(peaks > least, peaks, usual) for least in (0, eps() ** 0.5 * usual)]
    )
    if around is not None:
        widest = xp.maximum(peaks, abs(constant(around)).max(axis=1))
        lengths = xp.stack([lengths[0], xp.where(widest > peaks, widest, lengths[1])])
    _, sizes, directions = xp.linalg.svd(triangle / lengths[..., None, :])
    known = sizes > _ZERO_EIGENVALUE * p * eps() * sizes[..., :1]
    bases = directions.mT / lengths[..., None] / xp.where(known, sizes, 1)[..., None, :]
    regular = known[0].all(axis=1, keepdims=True)
    return xp.where(regular[..., None], *bases), xp.where(regular, *known)


def _factor(M: Matrix) -> tuple[Matrix, Scalar]:
    """The Cholesky factor, and zero or (if M is singular to within rounding) infinity."""
    factor = jnp.linalg.cholesky(M)
    regular = jnp.all(jnp.diag(factor) ** 2 > _ZERO_PIVOT * len(M) * eps() * jnp.diag(M).max())
    return jnp.where(regular, factor, jnp.eye(len(M))), jnp.where(regular, 0, jnp.inf)


@jax.custom_jvp
def _inverse(M: Matrix) -> Matrix:
    """Zero if M is singular. Its derivative is two matrix products, where that of a factorisation
    is several triangular solves, and a Hessian takes one for each atom."""
    factor, penalty = _factor(M)
    half = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(M)), lower=True)
    return jnp.where(penalty == 0, jnp.matmul(half.T, half, precision="highest"), 0)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    inverse = _inverse(*primals)
    change = jnp.matmul(inverse, tangents[0], precision="highest")
    return inverse, -jnp.matmul(change, inverse, precision="highest")


@jax.custom_jvp
def _log_det(M: Matrix) -> Scalar:
    factor, penalty = _factor(M)
    return 2 * jnp.sum(jnp.log(jnp.diag(factor))) - penalty


@_log_det.defjvp
def _log_det_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    return _log_det(*primals), jnp.sum(_inverse(*primals) * tangents[0])


log_det = jax.jit(_log_det)
"""Jitted, so that its derivatives are not traced again for each solve."""


def covariance(M: Matrix, K: Float[Array, "p s"]) -> tuple[Float[Array, "s s"], Scalar]:
    """Kᵀ M⁻¹ K, and zero or (if M is singular) infinity."""
    factor, penalty = _factor(M)
    half = jax.scipy.linalg.solve_triangular(factor, K, lower=True)
    return half.T @ half, penalty


def estimable_covariance(M: Matrix, K: Float[Array, "p s"]) -> tuple[Float[Array, "s s"], Scalar]:
    """Kᵀ M⁻ K, and zero or (if K is further than 4√eps from the range of M) infinity."""
    fixed = jax.lax.stop_gradient(M)
    sizes, directions = jnp.linalg.eigh(fixed)
    null = directions * (sizes < _ZERO_EIGENVALUE * len(M) * eps() * sizes[-1])
    missed = jnp.sum((null.T @ K) ** 2, axis=0) > 16 * eps() * jnp.sum(K**2, axis=0)
    variances, penalty = covariance(M + sizes[-1] * null @ null.T, K)
    return variances, jnp.where(missed.any(), jnp.inf, penalty)


def soft_largest_eigenvalue(C: Float[Array, "s s"], tau: Scalar) -> Scalar:
    """(mean λ^q)^(1/q) with q = 1 + 1/τ, which is convex and rises to the largest eigenvalue.

    Autodiff through `eigh` divides by the differences of eigenvalues, which vanish at an E-optimum.
    So the trace of C^q is written as its second-order expansion about C itself.
    """
    q, fixed = 1 + 1 / tau, jax.lax.stop_gradient(C)
    sizes, directions = jnp.linalg.eigh(fixed)
    change = directions.T @ (C - fixed) @ directions / sizes[-1]
    logs = jnp.log(jnp.maximum(sizes / sizes[-1], eps()))
    # Divided differences of λ^(q − 1), with the larger eigenvalue factored out.
    larger, apart = jnp.maximum(logs, logs[:, None]), jnp.abs(logs - logs[:, None])
    ratio = jnp.where(apart > 0, jnp.expm1((1 - q) * apart) / jnp.expm1(-apart), q - 1)
    curvature = jnp.exp((q - 2) * larger) * ratio
    first, second = jnp.exp((q - 1) * logs) @ jnp.diag(change), jnp.sum(curvature * change**2) / 2
    trace = jnp.sum(jnp.exp(q * logs)) + q * (first + second)
    return sizes[-1] * jnp.exp(jnp.log(trace / len(C)) / q)


def criterion_value(name: str, M: Matrix, K: Float[Array, "p s"], tau: Scalar | None) -> Scalar:
    """The criterion, or with `tau` a smooth one below it. D lacks the basis's constant."""
    if name == "D":
        return -log_det(M)
    if name not in MAY_BE_SINGULAR:
        variances, penalty = covariance(M, K)
    elif tau is None:
        variances, penalty = estimable_covariance(M, K)
    else:
        variances, penalty = covariance(M + tau * jnp.eye(len(M)), K)
    if name == "Ds":
        # Rescaled, since the parameters of interest may be in very different units.
        scales = jax.lax.stop_gradient(jnp.diag(variances) ** -0.5)
        size = log_det(variances * scales * scales[:, None]) - 2 * jnp.sum(jnp.log(scales))
        return jnp.where(jnp.isfinite(size), size, jnp.inf) + penalty
    if name != "E":
        return jnp.trace(variances) + penalty
    if tau is None:
        top = jnp.linalg.eigh(jax.lax.stop_gradient(variances))[1][:, -1]
        return top @ variances @ top + penalty
    return soft_largest_eigenvalue(variances, tau) + penalty
