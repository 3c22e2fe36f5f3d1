"""The true gap of a measure, from closed forms of h in NumPy."""

from collections.abc import Callable

import numpy as np
import scipy.special
from scipy.spatial.distance import cdist

_SHIFTS = 150
_REFINED_MINIMA, _REFINEMENTS = 300, 4
_DESCENT_STEPS = 120
_FINALISTS = 30
"""The lowest points after those steps, which take as many again."""


def scanned_minimum(h: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    """The least h on a grid of the line, refined around its lowest local minima."""
    grid = np.unique(grid)
    values = h(grid)
    padded = np.pad(values, 1, constant_values=np.inf)
    rows = np.flatnonzero((values <= padded[:-2]) & (values < padded[2:]))
    rows = rows[np.argsort(values[rows])[:_REFINED_MINIMA]]
    left, right = grid[np.maximum(rows - 1, 0)], grid[np.minimum(rows + 1, len(grid) - 1)]
    lowest, index = values.min(), np.arange(len(rows))
    for _ in range(_REFINEMENTS):
        points = np.linspace(left, right, 17, axis=1)
        values = h(points.ravel()).reshape(points.shape)
        best, lowest = values.argmin(axis=1), min(lowest, values.min())
        left, right = (
            points[index, np.maximum(best - 1, 0)],
            points[index, np.minimum(best + 1, 16)],
        )
    return float(lowest)


def descended_minimum(
    value_and_slope: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
) -> float:
    """The least value that projected descents reach, with Barzilai and Borwein's step lengths."""
    x = project(starts)
    for _ in range(2):
        values, slopes = value_and_slope(x)
        steps = 0.1 / (np.linalg.norm(slopes, axis=1) + 1e-100)
        for _ in range(_DESCENT_STEPS):
            tried = project(x - steps[:, None] * slopes)
            tried_values, tried_slopes = value_and_slope(tried)
            moves, is_lower = tried - x, tried_values < values
            curvature = (moves * (tried_slopes - slopes)).sum(axis=1)
            secant = (moves**2).sum(axis=1) / np.maximum(curvature, 1e-100)
            steps = np.where(is_lower, np.minimum(secant, 10 * steps), steps / 4)
            for now, new in (x, tried), (values, tried_values), (slopes, tried_slopes):
                now[is_lower] = new[is_lower]
        x = x[np.argsort(values)[:_FINALISTS]]
    return float(values.min())


def mixture_gap(
    log_kernel: Callable[[np.ndarray], np.ndarray],
    grid: np.ndarray,
    atoms: np.ndarray,
    weights: np.ndarray,
) -> float:
    """For a mixture on the line. `log_kernel(x)` has a row for each observation."""
    marginal = scipy.special.logsumexp(log_kernel(atoms[:, 0]), axis=1, b=weights, keepdims=True)
    return -scanned_minimum(
        lambda x: 1 - np.exp(log_kernel(x) - marginal).mean(axis=0), np.append(grid, atoms)
    )


def mean_shift_gap(
    y: np.ndarray,
    scale: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    atoms: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray | None = None,
) -> float:
    """For a Gaussian mixture on a box, from the atoms and points between them, and from `starts`
    or else the observations and points around those."""
    rng, precision = np.random.default_rng(0), scale[:, None] ** -2.0

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -0.5 * precision * cdist(y, x, "sqeuclidean")

    marginal = scipy.special.logsumexp(log_kernel(atoms), axis=1, b=weights, keepdims=True)
    neighbours = atoms[cdist(atoms, atoms).argsort(axis=0)[1:4]]
    blurred = y + scale[:, None] * rng.normal(size=(2, *y.shape)) / y.shape[1] ** 0.5
    starts = np.vstack([y, *blurred]) if starts is None else starts
    points, gap = np.vstack([atoms, starts, *(atoms + neighbours) / 2]).clip(lower, upper), 0.0
    for _ in range(_SHIFTS):
        ratios = np.exp(log_kernel(points) - marginal)
        gap, pulls = max(gap, ratios.mean(axis=0).max() - 1), ratios * precision + 1e-300
        points = (pulls.T @ y / pulls.sum(axis=0)[:, None]).clip(lower, upper)
    return float(gap)


def design_gap(
    regressors: Callable[[np.ndarray], np.ndarray],
    grid: np.ndarray,
    atoms: np.ndarray,
    weights: np.ndarray,
) -> float:
    """For the D criterion on the line: the greatest variance of prediction, less p."""
    triangle = np.linalg.qr(regressors(atoms[:, 0]) * weights[:, None] ** 0.5, mode="r")

    def h(x: np.ndarray) -> np.ndarray:
        return len(triangle) - np.sum(np.linalg.solve(triangle.T, regressors(x).T) ** 2, axis=0)

    return -scanned_minimum(h, grid)
