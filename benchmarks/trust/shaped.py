"""Problems on covariance matrices and on polygons. No judge uses their projections."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax.scipy.special import logsumexp
from matplotlib.path import Path
from scipy.spatial.distance import cdist

import fwprob as fw
from fwprob.objectives import GaussianMixture, VolunteerPlacement

from .families import Case, Random

_ROWS = 40
_POLISHED = 30
"""Of the judge's screened points, the lowest that SciPy descends from, beside the atoms."""
_TICKS = 200
"""Of the judge's grid on a polygon, along each axis and each edge."""
_ZOOMED = 60
"""The lowest points of that grid, which are refined."""
_LOOSE = 1e-4
"""The tolerance for a probability of death. The error allowed is twice that."""


def normal_mixture(atoms: Any, weights: Any, y: Any, noise: Any) -> Any:
    """Over a mean and a covariance in the plane, where each row has its own variance added."""
    a, b, c = atoms[:, 2] + noise[:, None], atoms[:, 3:5].mean(axis=1), atoms[:, 5] + noise[:, None]
    u, v, det = y[:, :1] - atoms[:, 0], y[:, 1:] - atoms[:, 1], a * c - b * b
    log_kernel = -((c * u * u - 2 * b * u * v + a * v * v) / det + jnp.log(det)) / 2
    return -jnp.mean(logsumexp(log_kernel + jnp.log(weights), axis=1))


def normal_mixture_gap(
    y: np.ndarray, noise: np.ndarray, bounds: np.ndarray, atoms: np.ndarray, weights: np.ndarray
) -> float:
    """By L-BFGS-B over the mean, the logarithms of the eigenvalues, and the angle of the axes."""

    def log_kernel(z: np.ndarray) -> np.ndarray:
        u, v, cos, sin = y[:, :1] - z[:, 0], y[:, 1:] - z[:, 1], np.cos(z[:, 4]), np.sin(z[:, 4])
        first, second = (np.exp(z[:, k]) + noise[:, None] for k in (2, 3))
        squares = (cos * u + sin * v) ** 2 / first + (cos * v - sin * u) ** 2 / second
        return -(squares + np.log(first * second)) / 2

    values, axes = np.linalg.eigh(atoms[:, 2:].reshape(-1, 2, 2))
    if values.min() < bounds[0] * (1 - 1e-6) or values.max() > bounds[1] * (1 + 1e-6):
        return np.inf
    own = np.column_stack([atoms[:, :2], np.log(values), np.arctan2(axes[:, 1, 0], axes[:, 0, 0])])
    marginal = scipy.special.logsumexp(log_kernel(own), axis=1, b=weights, keepdims=True)

    def h(z: np.ndarray) -> np.ndarray:
        return 1 - np.exp(log_kernel(z) - marginal).mean(axis=0)

    def with_slope(z: np.ndarray) -> tuple[float, np.ndarray]:
        values = h(z + 1e-6 * np.vstack([np.zeros(5), np.eye(5), -np.eye(5)]))
        return values[0], (values[1:6] - values[6:]) / 2e-6

    # Components that fit two rows, which are needles, or a few more, and some at random.
    rng, logs, starts = np.random.default_rng(0), np.log(bounds), []
    for size in (2, 3, 4, 6):
        groups = y[rng.integers(len(y), size=(4000, size))]
        offsets = groups - groups.mean(axis=1, keepdims=True)
        values, axes = np.linalg.eigh(offsets.mT @ offsets / size)
        angles = np.arctan2(axes[:, 1, 0], axes[:, 0, 0])
        starts.append(np.column_stack([groups.mean(axis=1), np.log(values.clip(*bounds)), angles]))
    lower, upper = [*y.min(axis=0), logs[0], logs[0], -7], [*y.max(axis=0), logs[1], logs[1], 7]
    starts = np.unique(np.vstack([*starts, rng.uniform(lower, upper, (4000, 5))]).round(9), axis=0)
    lowest = starts[np.argsort(h(starts))]
    box, precise = scipy.optimize.Bounds(lower, upper), {"ftol": 1e-14, "gtol": 1e-9}
    return -min(
        scipy.optimize.minimize(with_slope, z, jac=True, bounds=box, options=precise).fun
        for z in np.vstack([own, lowest[:_POLISHED], lowest[_POLISHED : 600 : 600 // _POLISHED]])
    )


def clusters(rng: Random) -> np.ndarray:
    labels = rng.integers(3, size=_ROWS)
    means, factors = 3 * rng.normal(size=(3, 2)), rng.normal(size=(3, 2, 2))
    return means[labels] + np.einsum("nij,nj->ni", factors[labels], rng.normal(size=(_ROWS, 2)))


def covariance_mixture(rng: Random) -> Case:
    scale = 10 ** rng.uniform(-3, 3)
    y = scale * clusters(rng)
    noise = scale**2 * rng.choice([0, 0.3]) * rng.random(_ROWS)
    bounds = scale**2 * 10 ** np.array([rng.uniform(-1.5, 0), rng.uniform(0.5, 3)])
    domain = fw.Product(fw.Box(y.min(axis=0), y.max(axis=0)), fw.Covariances(2, *bounds))
    solve = functools.partial(fw.minimize, normal_mixture, domain, args=(y, noise))
    return Case(solve, functools.partial(normal_mixture_gap, y, noise, bounds))


class Outline(NamedTuple):
    """A polygon's rings, of which the first is the outer one."""

    rings: list[np.ndarray]

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        return np.vstack(self.rings), np.vstack([np.roll(r, -1, axis=0) for r in self.rings])

    def holds(self, x: np.ndarray) -> np.ndarray:
        outer, *holes = (Path(ring).contains_points(x) for ring in self.rings)
        return outer & ~np.any(holes, axis=0)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        (a, b), x, outside = self.edges, x.copy(), ~self.holds(x)
        offsets = x[outside, None] - a
        t = ((offsets * (b - a)).sum(axis=2) / ((b - a) ** 2).sum(axis=1)).clip(0, 1)[..., None]
        rows = ((offsets - t * (b - a)) ** 2).sum(axis=2).argmin(axis=1)
        x[outside] = a[rows] + t[np.arange(len(rows)), rows] * (b - a)[rows]
        return x

    def centroid(self, origin: np.ndarray) -> np.ndarray:
        """From `origin`, by the shoelace formula."""
        moments = np.zeros(3)
        for number, ring in enumerate(self.rings):
            a, b = ring - origin, np.roll(ring, -1, axis=0) - origin
            own = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) @ np.insert((a + b) / 3, 0, 1, axis=1)
            moments += own * np.sign(own[0]) * (-1 if number else 1)
        return moments[1:] / moments[0]

    def least(self, h: Callable[[np.ndarray], np.ndarray], more: np.ndarray) -> float:
        """On a grid, along each edge and at `more`, with ever finer grids around the lowest."""
        (a, b), shares = self.edges, np.linspace(0, 1, _TICKS)[:, None]
        lower, size = a.min(axis=0), np.ptp(a, axis=0)
        grid = np.stack(np.meshgrid(*(lower + shares * size).T), axis=-1).reshape(-1, 2)
        along = (a + shares[:: 1 + len(a) // 50, None] * (b - a)).reshape(-1, 2)
        x = np.vstack([grid[self.holds(grid)], along])
        x = np.vstack([x[np.argsort(h(x))[:_ZOOMED]], self.nearest(more)])
        around = size / _TICKS * (np.indices((3, 3)).reshape(2, -1).T - 1)
        for radius in 0.6 ** np.arange(20):
            tried = self.nearest((x + radius * around[:, None]).reshape(-1, 2))
            best = h(tried).reshape(len(around), -1).argmin(axis=0)
            x = tried[best * len(x) + np.arange(len(x))]
        return float(h(x).min())


def star(rng: Random, count: int) -> list[np.ndarray]:
    """A jagged ring around the origin, within the unit disc, and a hole in it."""

    def ring(count: int, least: float, most: float) -> np.ndarray:
        angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.8, count)) / count
        return rng.uniform(least, most, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]

    return [ring(count, 0.4, 1), ring(7, 0.1, 0.28)]


def _city(rng: Random, count: int) -> tuple[Outline, float, np.ndarray]:
    """With its size and its centre, which may be in map coordinates."""
    scale = 10 ** rng.uniform(-3, 4)
    centre = scale * rng.choice([0, 1000]) * rng.random(2)
    return Outline([centre + scale * ring for ring in star(rng, count)]), scale, centre


def polygon_mixture(rng: Random) -> Case:
    """Many of the observations lie outside, so that many atoms end on edges and in corners."""
    outline, scale, centre = _city(rng, rng.choice([8, 40, 300]))
    y, sd = centre + 0.7 * scale * rng.normal(size=(_ROWS, 2)), scale * rng.uniform(0.05, 0.3)

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        if abs(outline.nearest(atoms) - atoms).max() > 1e-9 * scale:
            return np.inf
        marginal = scipy.special.logsumexp(log_kernel(atoms), axis=1, b=weights, keepdims=True)
        more = np.vstack([atoms, y])
        return -outline.least(lambda x: 1 - np.exp(log_kernel(x) - marginal).mean(axis=0), more)

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -cdist(y, x, "sqeuclidean") / (2 * sd**2)

    domain = fw.Polygon(outline.rings[0], outline.rings[1:])
    return Case(lambda: fw.minimize(GaussianMixture(y, sd), domain), gap)


class Volunteers(NamedTuple):
    """Survival is exp(−t). With m(t) volunteers within time t, J = 1 − ∫ e^(−t) (1 − e^(−m(t))) dt,
    which is a sum over the intervals between the atoms' times."""

    shares: np.ndarray
    times: np.ndarray
    """From each demand point to each atom."""
    intensity: np.ndarray

    def _missed_after(self, t: np.ndarray) -> np.ndarray:
        """The integral of e^(−s − m(s)) from each time on, averaged over the demand."""
        total = np.zeros(t.shape[1])
        for share, own, starts in zip(self.shares, self.times, t, strict=True):
            order = np.argsort(own)
            nobody = np.exp(-np.append(0, self.intensity[order].cumsum()))
            levels = np.exp(-np.concatenate([[0], own[order], [np.inf]]))
            tails = np.append((nobody * -np.diff(levels))[::-1].cumsum()[::-1], 0)
            piece = np.searchsorted(own[order], starts)
            total += share * (
                tails[piece + 1] + nobody[piece] * (np.exp(-starts) - levels[piece + 1])
            )
        return total

    def value(self) -> float:
        return self._missed_after(np.zeros((len(self.shares), 1)))[0]

    def h(self, t: np.ndarray) -> np.ndarray:
        mean = self._missed_after(self.times) @ self.intensity
        return mean - self.intensity.sum() * self._missed_after(t)


def _survival(t: Any) -> Any:
    return jnp.exp(-t)


def polygon_volunteers(rng: Random) -> Case:
    """Some of the demand is off the land. The optimum is spread out, so `tol` is loose."""
    outline, scale, centre = _city(rng, rng.choice([8, 40]))
    demand, shares = centre + 0.6 * scale * rng.normal(size=(12, 2)), rng.dirichlet(np.ones(12))
    count, speed = rng.uniform(0.5, 4), scale * rng.uniform(0.5, 2)
    city = fw.Polygon(outline.rings[0], outline.rings[1:])
    model = VolunteerPlacement(
        demand, _survival, count, demand_weight=shares, speed=speed, region=city
    )

    def judge(atoms: np.ndarray, weights: np.ndarray) -> Volunteers:
        return Volunteers(shares, cdist(demand, atoms) / speed, count * weights)

    def gap(atoms: np.ndarray, weights: np.ndarray) -> float:
        if abs(outline.nearest(atoms) - atoms).max() > 1e-9 * scale:
            return np.inf
        h = judge(atoms, weights).h
        return -outline.least(lambda x: h(cdist(demand, x) / speed), np.vstack([atoms, demand]))

    solve = functools.partial(fw.minimize, model, model.domain(), tol=_LOOSE)
    return Case(solve, gap, size=2e5 * _LOOSE, value=lambda *measure: judge(*measure).value())


SHAPED = {
    "covariance-mixture": covariance_mixture,
    "polygon-mixture": polygon_mixture,
    "polygon-volunteers": polygon_volunteers,
}
