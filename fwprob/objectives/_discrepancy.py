"""Maximum mean discrepancy, for kernel herding and quadrature."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial.distance
from jaxtyping import Array, Float, Scalar

from .._domains import Box
from .._inputs import (
    Names,
    UserArray,
    column_names,
    on_device,
    positive_number,
    require_dim,
    require_function,
    require_same_index,
    row_weights,
    rows_of_points,
)
from .._inputs.working_precision import methods_in_float64
from .._numerics.kernels import Compiled

_MEDIAN_POINTS = 1000
"""The default bandwidth is the median distance among at most this many rows, to bound its cost."""

_Kernel = Callable[[Float[Array, " d"], Float[Array, " d"]], Scalar]


class _GaussianKernel(eqx.Module):
    bandwidth: Scalar

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Scalar:
        return jnp.exp(sum((x[k] - y[k]) ** 2 for k in range(len(x))) * (-0.5 / self.bandwidth**2))


def _gram(kernel: _Kernel, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
    return jax.vmap(jax.vmap(lambda x, y: jnp.reshape(kernel(x, y), ()), (None, 0)), (0, None))(
        a, b
    )


def _energy(kernel: _Kernel, points: Float[Array, "N d"], shares: Float[Array, " N"]) -> Scalar:
    def embedding(x: Float[Array, " d"]) -> Scalar:
        return jnp.sum(_gram(kernel, x[None], points) * shares)

    return jnp.sum(shares * jax.lax.map(embedding, points))


def _median_distance(points: np.ndarray) -> float:
    distances = scipy.spatial.distance.pdist(points[:: 1 + len(points) // _MEDIAN_POINTS])
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


@methods_in_float64
class MaximumMeanDiscrepancy(eqx.Module):
    """The squared distance ∬ k d(μ − P) d(μ − P) from the law P of a sample.

    Args:
        sample: shape (N,) or (N, d).
        kernel: a positive definite `kernel(x, y)`. By default exp(−‖x − y‖² / 2 bandwidth²).
        bandwidth: of the default kernel. By default the median distance within the sample.
        sample_weight: the mass of each row.
    """

    takes_vectors: ClassVar[bool] = True
    sample: Float[Array, "N d"]
    shares: Float[Array, " N"]
    kernel: _Kernel
    sample_energy: Scalar
    coordinate_labels: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        sample: UserArray,
        kernel: _Kernel | None = None,
        *,
        bandwidth: float | None = None,
        sample_weight: UserArray | None = None,
    ):
        require_same_index(sample=sample, sample_weight=sample_weight)
        self.coordinate_labels, sample = column_names(sample), rows_of_points("sample", sample)
        weights = row_weights("sample_weight", sample_weight, len(sample), "sample")
        if kernel is None:
            bandwidth = _median_distance(sample) if bandwidth is None else bandwidth
            kernel = _GaussianKernel(on_device(positive_number("bandwidth", bandwidth)))
        elif bandwidth is not None:
            raise ValueError("Give kernel or bandwidth, not both.")
        require_function("kernel", kernel, "kernel(x, y)")
        self.sample, self.shares = on_device(sample), on_device(weights / weights.sum())
        self.kernel = kernel
        self.sample_energy = Compiled(_energy)(kernel, self.sample, self.shares)

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        require_dim(atoms, self.sample.shape[1], "sample")
        own = _gram(self.kernel, atoms, atoms) @ weights
        cross = _gram(self.kernel, atoms, self.sample) @ self.shares
        return weights @ (own - 2 * cross) + self.sample_energy

    def hints(self) -> Float[Array, "N d"]:
        return self.sample

    def domain(self) -> Box:
        """The box around the sample."""
        return Box(np.min(self.sample, axis=0), np.max(self.sample, axis=0))
