"""Symmetric matrices whose eigenvalues lie within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from .._inputs import UserArray, count, on_device, reals, require
from .._inputs.working_precision import built_in_float64
from .._numerics.precision import eps, finite_or_zero
from .._numerics.sequences import Seed
from .._numerics.switch import XpArray, constant, is_eager, native, normal_quantile, xp
from .atlas import Atlas, box_atlas
from .base import Domain, inset_distance, unit_cube

_ROUNDING = 2
"""Times the matrix's order, the rounding errors of its largest eigenvalue that are in the rest."""
_SMALLEST_DRAWN = 1e-6
"""Of `upper`. With a lower bound of zero, the eigenvalues that are drawn begin here."""
NO_UNIFORM_LAW = (
    "Covariances has no uniform law, so it has no densities and cannot be averaged over. Use a "
    "Box of standard deviations and correlations, or give the points to average over."
)


class _Spectrum(NamedTuple):
    """Of the symmetric parts of some matrices. It carries no derivative."""

    vectors: Float[Array, "n k k"]
    values: Float[Array, "n k"]
    clipped: Float[Array, "n k"]
    side: Float[Array, "n k"]
    """−1 below the bounds, 1 above them, and 0 between them or within rounding of either."""

    def matrices(self, values: Float[Array, "n k"]) -> Float[Array, "n k k"]:
        """With these eigenvalues. If they are equal, it is exactly a multiple of the identity."""
        least = values[:, :1, None]
        rest = self.vectors * (values[:, None] - least) @ self.vectors.mT
        return least * xp.eye(values.shape[1]) + _symmetric(rest)

    def derivative(self, changes: Float[Array, "... n k k"]) -> Float[Array, "... n k k"]:
        """Of clipping, by Daleckii and Krein's divided differences. That of `eigh` would divide by
        zero at a repeated eigenvalue."""
        rises, runs = (x[:, :, None] - x[:, None] for x in (self.clipped, self.values))
        is_alike = self.side[:, :, None] == self.side[:, None]
        ratios = xp.clip(rises / xp.where(is_alike, 1, runs), 0, 1)
        return self.scaled(changes, xp.where(is_alike, self.side[:, None] == 0, ratios))

    def scaled(
        self, changes: Float[Array, "... n k k"], ratios: Float[Array, "n k k"]
    ) -> Float[Array, "... n k k"]:
        """Entry by entry, in the basis of the eigenvectors."""
        turned = self.vectors.mT @ changes @ self.vectors
        return _symmetric(self.vectors @ (ratios * turned) @ self.vectors.mT)


def _symmetric(matrices: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    return (matrices + matrices.mT) / 2


def _bound(name: str, value: UserArray) -> XpArray:
    number = reals(name, value, "Choose finite bounds that enclose the variances.")
    if number.ndim:
        raise ValueError(
            f"{name} must be one number, which bounds every eigenvalue, not of shape "
            f"{number.shape}. If the coordinates differ in scale, standardise them."
        )
    return number


@built_in_float64
class Covariances(Domain):
    """Symmetric `dim` × `dim` matrices whose eigenvalues lie between `lower` and `upper`.

    A point holds the entries row by row, so `atoms.reshape(-1, dim, dim)` gives the matrices. The
    bounds are variances. If `lower` is positive, every matrix is positive definite even as rounded.
    `sample` covers every scale between the bounds, and every direction of the axes.
    """

    size: int = eqx.field(static=True)
    lower: Scalar
    upper: Scalar

    def __init__(self, dim: int, lower: UserArray, upper: UserArray):
        self.size, lower, upper = count("dim", dim), _bound("lower", lower), _bound("upper", upper)
        require("lower", lower, lower >= 0, "be at least zero", "No variance is negative.")
        require("upper", upper, upper >= lower, "be at least lower", "Swap the bounds.")
        self.lower, self.upper = on_device(lower), on_device(upper)

    def _magnitude_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return (self.lower + self.upper) / 2, self.upper - self.lower

    @property
    def dim(self) -> int:
        return self.size**2

    @property
    def point_shape(self) -> tuple[int, int]:
        """The shape that a point's coordinates stand for."""
        return self.size, self.size

    @property
    def unit(self) -> Float[Array, " d"]:
        return xp.full(self.dim, self.upper - self.lower + (self.upper == self.lower))

    @property
    def separable(self) -> np.ndarray:
        return np.full(self.dim, self.size == 1)

    def _square(self, points: Float[Array, "... d"]) -> Float[Array, "... k k"]:
        return points.reshape(*points.shape[:-1], *self.point_shape)

    def _spectrum(self, points: Float[Array, "n d"]) -> _Spectrum:
        values, vectors = xp.linalg.eigh(_symmetric(self._square(finite_or_zero(constant(points)))))
        return self._clipped(vectors, values)

    def _clipped(self, vectors: Float[Array, "n k k"], values: Float[Array, "n k"]) -> _Spectrum:
        lower, upper = constant((self.lower, self.upper))
        largest = abs(xp.clip(values, lower, upper)).max(axis=1, keepdims=True)
        rounding = _ROUNDING * self.size * eps() * largest
        floor = xp.where(lower > 0, xp.maximum(lower, 2 * rounding), lower)
        side = 1.0 * (values > upper + rounding) - (values < floor - rounding)
        return _Spectrum(vectors, values, xp.clip(values, floor, upper), side)

    def nearest(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        spectrum, matrices = self._spectrum(points), _symmetric(self._square(points))
        is_kept = (spectrum.clipped == spectrum.values) & (self.lower < self.upper)
        is_inside = is_kept.all(axis=1)[:, None, None]
        nearest = xp.where(is_inside, constant(matrices), spectrum.matrices(spectrum.clipped))
        if not is_eager():  # Adds zero, and gives the derivative.
            bounds = self.lower * (spectrum.side < 0) + self.upper * (spectrum.side > 0)
            nearest += spectrum.derivative(matrices - constant(matrices))
            nearest += spectrum.matrices(bounds - constant(bounds))
        return xp.where(xp.isnan(points), np.nan, nearest.reshape(points.shape))

    def tangent(self, points: Float[Array, "n d"], directions: Float[Array, "... n d"]) -> Array:
        return self._spectrum(points).derivative(self._square(directions)).reshape(directions.shape)

    def inequalities(self, x: Float[Array, " d"]) -> Float[Array, " m"]:
        matrix, identity = self._square(x), xp.eye(self.size)
        skew, matrix = (matrix - matrix.T)[np.triu_indices(self.size, 1)], _symmetric(matrix)
        margins = matrix - self.lower * identity, self.upper * identity - matrix
        return xp.concatenate([skew, -skew, *(-_invariants(m / self.unit[0]) for m in margins)])

    def draw(self, seed: Seed, n: int, evenly: bool) -> Float[Array, "n d"]:
        # Not uniform, which would give only the largest scale. Half are drawn towards a multiple of
        # the identity, since independent eigenvalues from a wide range nearly always make a needle.
        cube = unit_cube(seed, n, 1 + self.size + self.dim, evenly)
        levels, shares = cube[:, : self.size], xp.minimum(2 * cube[:, self.size, None], 1)
        levels = levels[:, :1] + shares * (levels - levels[:, :1])
        least = xp.where(self.lower > 0, self.lower, _SMALLEST_DRAWN * self.upper)
        values = least ** (1 - levels) * self.upper**levels
        axes = xp.linalg.eigh(_symmetric(self._square(normal_quantile(cube[:, -self.dim :]))))[1]
        return self.nearest((axes * values[:, None] @ axes.mT).reshape(n, self.dim))

    def inset(self) -> Domain:
        lower = np.maximum(self.lower, inset_distance() * self.upper)
        return Covariances(self.size, lower, self.upper).frozen()

    def atlas(self) -> Atlas:
        if self.size > 1:
            raise ValueError(NO_UNIFORM_LAW)
        return box_atlas(*native((self.lower[None], self.upper[None])))


class Logarithms(eqx.Module):
    """The matrix logarithms of some covariances. They too are bounded only in their eigenvalues."""

    covariances: Covariances

    @property
    def _shift(self) -> Scalar:
        """Is added to each eigenvalue first, if that may be zero."""
        lower, upper = self.covariances.lower, self.covariances.upper
        return (lower == 0) * _SMALLEST_DRAWN * (upper + (upper == 0))

    @property
    def domain(self) -> Domain:
        ends = self.covariances.lower, self.covariances.upper
        logs = tuple(xp.log(end + self._shift) for end in ends)
        return eqx.tree_at(lambda domain: (domain.lower, domain.upper), self.covariances, logs)

    def forth(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        spectrum = self.covariances._spectrum(points)
        return spectrum.matrices(xp.log(spectrum.clipped + self._shift)).reshape(points.shape)

    def back(
        self, logs: Float[Array, "n d"]
    ) -> tuple[Float[Array, "n d"], Callable[[Float[Array, "n d"]], Float[Array, "n d"]]]:
        """The covariances, and the map from a gradient in those to one in the logarithms."""
        vectors, values, *_ = self.covariances._spectrum(logs)
        spectrum = self.covariances._clipped(vectors, xp.exp(values) - self._shift)

        def pulled_back(slopes: Float[Array, "n d"]) -> Float[Array, "n d"]:
            apart = xp.maximum(abs(values[:, :, None] - values[:, None]), eps())
            larger = xp.exp(xp.maximum(values[:, :, None], values[:, None]))
            ratios = larger * -xp.expm1(-apart) / apart
            return spectrum.scaled(self.covariances._square(slopes), ratios).reshape(logs.shape)

        return spectrum.matrices(spectrum.clipped).reshape(logs.shape), pulled_back


def _invariants(matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    """From the trace to the determinant, by Faddeev and LeVerrier's recursion. Unlike eigenvalues
    they are smooth, and none is negative exactly when no eigenvalue is."""
    found, product = [], matrix
    for order in range(1, len(matrix) + 1):
        found.append(xp.trace(product) / order)
        product = found[-1] * matrix - matrix @ product
    return xp.stack(found)
