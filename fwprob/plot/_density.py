"""A solution's density, or its marginal on the coordinates that are drawn."""

from typing import TYPE_CHECKING

import numpy as np

from .._densities import DensityFunction
from .._domains import Domain, cover
from .._domains.charts import contains
from .._measure import values_of
from .._numerics.settings import solver_settings
from .._solution import Solution, density_of
from ._axes import confine, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVEN_TICKS = {1: 1000, 2: 120}
"""The evenly spaced ticks on each axis, by the number of axes."""
_QUANTILE_TICKS = {1: 1000, 2: 40}
"""The ticks at the density's quantiles, by the number of axes, so that no narrow peak is missed."""
_OUTLINE_POINTS = 512
"""This many even points of the domain, and as many on its boundary, give the grid's extent."""
_MARGINAL_BINS = {1: 50, 2: 30}
"""The bins on each axis of a marginal, by the number of axes."""
_MARGINAL_DRAWS = 200_000
"""A marginal bins about this many points, since the solve's nodes are too few and too regular."""


def draw_density(ax: "Axes", sol: Solution, dims: list[int], names: list[str]) -> "Axes":
    function = density_of(sol)
    assert function is not None
    domain, height = function.domain, "density, relative to uniform"
    if len(dims) == domain.dim == function.dim:
        ticks, p = _on_a_grid(sol, domain, dims)
    else:
        (ticks, p), height = _marginal(function, dims), "marginal density"
    label(ax, dims, names, height)
    if len(dims) == 2:
        shades = ax.pcolormesh(
            *ticks, p.T, shading="nearest", cmap="Blues", vmin=0, rasterized=True
        )
        confine(shades, ax, domain, dims)
        ax.figure.colorbar(shades, ax=ax, label=height)
    else:
        (curve,) = ax.plot(ticks[0], p)
        area = ax.fill_between(ticks[0], p, color=curve.get_color(), alpha=0.2, linewidth=0)
        area.sticky_edges.y.append(0)  # pyright: ignore[reportOptionalMemberAccess]
    return ax


@solver_settings()
def _on_a_grid(
    sol: Solution, domain: Domain, dims: list[int]
) -> tuple[list[np.ndarray], np.ndarray]:
    """NaN outside the domain."""
    edges, count = np.vstack(cover(domain, _OUTLINE_POINTS)), _QUANTILE_TICKS[domain.dim]
    atoms, weights, ticks = np.asarray(values_of(sol.measure)), np.asarray(sol.measure.weights), []
    for x, extent in zip(atoms.T, edges.T, strict=True):
        own = np.quantile(x, np.linspace(0, 1, count), weights=weights, method="inverted_cdf")
        ticks.append(
            np.union1d(np.linspace(extent.min(), extent.max(), _EVEN_TICKS[domain.dim]), own)
        )
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    inside = contains(domain, grid.reshape(-1, domain.dim)).reshape(grid.shape[:-1])
    return [ticks[k] for k in dims], np.where(inside, sol.density(grid), np.nan).transpose(dims)


def _marginal(function: DensityFunction, dims: list[int]) -> tuple[list[np.ndarray], np.ndarray]:
    points, weights = function.scattered(_MARGINAL_DRAWS)
    p, edges = np.histogramdd(
        points[:, dims], _MARGINAL_BINS[len(dims)], weights=weights, density=True
    )
    return [(x[1:] + x[:-1]) / 2 for x in edges], p
