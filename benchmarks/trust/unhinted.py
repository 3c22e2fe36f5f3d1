"""Plain objectives in 3 to 20 dimensions, with planted optima that no argument's rows give away."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import fwprob as fw

from . import judges
from .families import Case, Random, known_optimum

_WELLS, _TARGETS = 30, 5


def _bumps(xp: Any, x: Any, columns: Any, widths: Any) -> Any:
    """A Gaussian about each column."""
    squares = (x**2).sum(axis=1)[:, None] - 2 * x @ columns + (columns**2).sum(axis=0)
    return xp.exp(-squares / (2 * widths**2))


def _least_of_bumps(columns: np.ndarray, widths: Any, heights: np.ndarray, bound: float) -> float:
    """Of their weighted sum on a cube, descending from each centre and between each two."""

    def value_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = _bumps(np, x, columns, widths) * heights
        pulls = terms / widths**2
        return terms.sum(axis=1), pulls @ columns.T - pulls.sum(axis=1)[:, None] * x

    low = columns.T[heights < 0]
    starts = np.vstack([columns.T, (low + np.roll(low, 1, axis=0)) / 2])
    return judges.descended_minimum(value_and_slope, starts, lambda x: x.clip(-bound, bound))


def _in_wells(xp: Any, atoms: Any, weights: Any, columns: Any, widths: Any, depths: Any) -> Any:
    return -weights @ _bumps(xp, atoms, columns, widths) @ depths


def wells(rng: Random, dim: int) -> Case:
    """A linear objective. Its wells have like widths, so that none is a needle in a haystack."""
    size, columns = 10 ** rng.uniform(-3, 3), rng.uniform(-1, 1, (dim, _WELLS))
    widths = dim**0.5 * rng.uniform(0.1, 0.18) * rng.uniform(0.9, 1.1, _WELLS)
    args = columns, widths, size * rng.uniform(0.5, 1, _WELLS)
    objective, cube = functools.partial(_in_wells, jnp), fw.Box(-np.ones(dim), 1)
    return known_optimum(
        lambda: fw.minimize(objective, cube, args=args),
        lambda *measure: _in_wells(np, *measure, *args),
        _least_of_bumps(columns, widths, -args[2], 1),
        size,
    )


def _discrepancy(xp: Any, atoms: Any, weights: Any, columns: Any, shares: Any, width: Any) -> Any:
    own = weights @ _bumps(xp, atoms, atoms.T, width) @ weights
    cross = weights @ _bumps(xp, atoms, columns, width) @ shares
    return own - 2 * cross + shares @ _bumps(xp, columns.T, columns, width) @ shares


def discrepancy(rng: Random, dim: int) -> Case:
    """The squared maximum mean discrepancy from a few points, which is 0 at those points."""
    columns, shares = rng.normal(size=(dim, _TARGETS)).clip(-3, 3), rng.dirichlet([2] * _TARGETS)
    width = dim**0.5 * rng.uniform(0.3, 0.6)
    args = columns, shares, np.array(width)
    objective, cube = functools.partial(_discrepancy, jnp), fw.Box(np.full(dim, -4), 4)

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        centres, heights = np.hstack([atoms.T, columns]), 2 * np.append(weights, -shares)
        mean = weights @ _bumps(np, atoms, centres, width) @ heights
        return mean - _least_of_bumps(centres, width, heights, 4)

    return Case(
        lambda: fw.minimize(objective, cube, args=args),
        gap,
        size=shares @ shares,
        value=lambda *measure: _discrepancy(np, *measure, *args),
        optimum=0.0,
    )


def _misfit(atoms: Any, weights: Any, axes: Any, targets: Any) -> Any:
    return ((weights @ (atoms @ axes) ** 4 - targets) ** 2).sum()


def quartic(rng: Random, dim: int) -> Case:
    """Fourth moments on a sphere, along orthogonal axes, fitted to targets that total over 1.

    The moments total at most 1, so the best are the targets' projection on the simplex, and atoms
    on the axes attain them.
    """
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    targets = rng.uniform(1.2, 3) * rng.dirichlet(np.full(dim, 2))
    shift = np.max((np.sort(targets)[::-1].cumsum() - 1) / np.arange(1, dim + 1))

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        moments = weights @ (atoms @ axes) ** 4
        return 2 * ((moments - targets) @ moments - (moments - targets).min())

    return Case(
        lambda: fw.minimize(_misfit, fw.Sphere(dim), args=(axes, targets)),
        gap,
        size=targets @ targets,
        value=lambda *measure: _misfit(*measure, axes, targets),
        optimum=(np.minimum(targets, shift) ** 2).sum(),
    )


def _deviations(atoms: Any, weights: Any, columns: Any, targets: Any, groups: Any) -> Any:
    return weights @ (abs(atoms @ columns - targets)[:, None] * groups).max(axis=2).sum(axis=1)


def ridges(rng: Random, dim: int) -> Case:
    """A sum of the largest absolute residuals in some groups, which a linear programme minimises.

    With one group it is a Chebyshev fit. The cube may be too small to hold the free optimum.
    """
    rows, bound = 4 * dim, 10 ** rng.uniform(-1, 1)
    columns, targets = rng.normal(size=(dim, rows)), rng.normal(size=rows)
    groups = np.eye(count := rng.choice([1, dim, rows]))[np.arange(rows) % count]
    least = scipy.optimize.linprog(
        np.append(np.zeros(dim), np.ones(count)),
        np.block([[columns.T, -groups], [-columns.T, -groups]]),
        np.append(targets, -targets),
        bounds=[(-bound, bound)] * dim + [(0, None)] * count,
    ).fun
    args, cube = (columns, targets, groups.T), fw.Box(np.full(dim, -bound), bound)
    return known_optimum(
        lambda: fw.minimize(_deviations, cube, args=args),
        lambda *measure: _deviations(*measure, *args),
        least,
        least,
    )


UNHINTED = {
    f"unhinted-{pose.__name__}-{dim}d": functools.partial(pose, dim=dim)
    for pose, dims in [
        (wells, (3, 6, 10, 20)),
        (discrepancy, (4, 10, 16)),
        (quartic, (8, 20)),
        (ridges, (2, 4, 10)),
    ]
    for dim in dims
}
