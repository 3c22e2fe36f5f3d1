"""Methods that weight a fixed grid, for a Gaussian mixture of unit scale."""

from collections.abc import Iterator

import numpy as np

from ..runs import MissingPeer


def conic(y: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """CVXPY with Clarabel, in one dimension. It solves the dual, which is the more reliable."""
    try:
        import cvxpy
    except ImportError as error:
        raise MissingPeer("CVXPY (pip install cvxpy)") from error
    grid, dual = np.linspace(y.min(), y.max(), size), cvxpy.Variable(len(y))
    kernel = np.exp(-((grid[:, None] - y.ravel()) ** 2) / 2)
    limit = np.where(kernel > 1e-12, kernel, 0) @ dual <= len(y)
    cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(cvxpy.log(dual))), [limit]).solve(solver="CLARABEL")
    weights = np.maximum(limit.dual_value, 0)
    yield grid[:, None], weights / weights.sum()


def accelerated_em(y: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """EM with Varadhan and Roland's squared extrapolation, on a size × size grid in the plane.

    The kernel factorises over the axes, so the N × size² likelihood matrix is never formed.
    """
    axes = [np.linspace(column.min(), column.max(), size) for column in y.T]
    first, second = (np.exp(-((c[:, None] - a) ** 2) / 2) for c, a in zip(y.T, axes, strict=True))
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)

    def update(weights: np.ndarray) -> tuple[np.ndarray, float]:
        ratios, fit = np.zeros_like(weights), 0.0
        for start in range(0, len(y), 2048):
            a, b = first[start : start + 2048], second[start : start + 2048]
            density = np.einsum("ij,ij->i", a @ weights, b)
            ratios += a.T @ (b / density[:, None])
            fit += np.log(density).sum()
        return np.maximum(weights * ratios / len(y), 1e-100), fit

    weights = np.full((size, size), size**-2.0)
    while True:
        once, _ = update(weights)
        twice, fit = update(once)
        step, bend = once - weights, twice - 2 * once + weights
        length = max(np.linalg.norm(step) / np.linalg.norm(bend), 1)
        while True:
            leap = np.maximum(weights + 2 * length * step + length**2 * bend, 0.01 * twice)
            landed, leap_fit = update(leap / leap.sum())
            if leap_fit >= fit or length <= 1:
                break
            length = max(length / 3, 1)
        weights = landed
        yield grid, weights.ravel()
