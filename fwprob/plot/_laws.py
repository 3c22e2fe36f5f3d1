"""A measure's atoms, its distribution function, and the law of the data that it implies."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._inputs import require
from .._inputs.working_precision import in_float64
from .._measure import Measure, origin_of, values_of
from .._solution import Solution, density_of
from ._axes import (
    as_measure,
    axes,
    axis_names,
    coordinates,
    discs,
    label,
    overlaid,
    require_one_kind_of_picture,
    several,
)
from ._density import draw_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.05
"""A picture extends beyond its values by this share of their range, on each side."""
_MOST_BARS = 80
"""A histogram has at most this many bars, and a fit at no more points than this has markers."""
_CURVE_POINTS = 400
"""A fitted density is evaluated at up to this many points."""


class _Mixture(Protocol):
    def marginal_of_data(
        self, fit: Measure | Solution, args: tuple[Any, ...], column: int | str | None
    ) -> tuple[np.ndarray, np.ndarray, str, bool, Callable[[np.ndarray], np.ndarray]]:
        """A column's values, weights and name, whether it holds counts, and its fitted density."""
        ...


@in_float64
def measure(
    measure: Measure | Solution,
    *,
    dims: Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Stems in one dimension, and discs with area by weight in two.

    A solution with a density is drawn as that: a curve, or shades in the plane. Several measures
    are drawn over each other.

    Args:
        measure: a measure, or a solution.
        dims: the one or two coordinates to project on, by number or name. By default the first two.
        names: one for each coordinate.
        ax: where to draw. By default a new figure.
    """
    if each := several(measure):
        require_one_kind_of_picture(each.values(), dims)
        return overlaid(each, lambda k, ax: _measure(each[k], dims=dims, names=names, ax=ax), ax)
    mu = as_measure(measure)
    names = axis_names(names, mu.atoms.shape[1], measure)
    dims, ax = coordinates(dims, names), axes(ax)
    density = density_of(measure) if isinstance(measure, Solution) else None
    if isinstance(measure, Solution) and density and density.is_callable and not density.is_exact:
        return draw_density(ax, measure, dims, names)
    if len(dims) == 1:
        x, weights = np.asarray(mu.atoms)[:, dims[0]], np.asarray(mu.weights)
        (heads,) = ax.plot(x, weights, "o", markersize=6 if len(x) < 50 else 2)
        ax.vlines(x, 0, weights, color=heads.get_color()).sticky_edges.y.append(0)  # pyright: ignore
        if (weights < 0).any():
            ax.axhline(0, color="0.6", linewidth=0.8)
        if _has_later_mass(mu):
            ax.annotate(
                "later",
                (x[-1], weights[-1]),
                (-6, 0),
                textcoords="offset points",
                ha="right",
                va="center",
            )
    else:
        discs(ax, mu, dims)
    label(ax, dims, names, "weight")
    return ax


_measure = measure


@in_float64
def cdf(
    measure: Measure | Solution,
    *,
    dims: Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The distribution function of one coordinate, as steps.

    Args:
        measure: a measure, or a solution.
        dims: a list of that one coordinate. By default the first.
        names: one for each coordinate.
        ax: where to draw. By default a new figure.
    """
    if each := several(measure):
        return overlaid(each, lambda k, ax: cdf(each[k], dims=dims, names=names, ax=ax), ax)
    mu = as_measure(measure)
    require("weights", mu.weights, mu.weights >= 0, "be non-negative", "Use fw.plot.measure.")
    require("the mass", mu.mass, mu.mass > 0, "be positive", "The zero measure has no law.")
    names = axis_names(names, mu.atoms.shape[1], measure)
    dims, ax = coordinates(dims, names, most=1), axes(ax)
    x, places = np.unique(np.asarray(mu.atoms)[:, dims[0]], return_inverse=True)
    heights, (first, last) = np.bincount(places, np.asarray(mu.weights)).cumsum(), _widened(x)
    heights = heights / mu.mass
    if _has_later_mass(mu):
        last = float(np.asarray(origin_of(mu).horizon))
        heights, x = heights[x <= last], x[x <= last]
        first = _widened(np.append(x, last))[0]
    heights = np.append(0, heights)
    ax.step([first, *x, last], [*heights, heights[-1]], where="post")
    label(ax, dims, names, "cumulative probability")
    return ax


@in_float64
def marginal(
    model: _Mixture,
    measure: Measure | Solution,
    *,
    column: int | str | None = None,
    args: tuple[Any, ...] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """A mixture's fitted marginal density, over a histogram of its data.

    Where rows have their own scales, exposures or covariates, it is the mean over the rows.

    Args:
        model: a mixture. Your own `log_likelihood` must include its constants.
        measure: a measure, or a solution, whose `params` are then used.
        column: the observed one, by number or name, if the data have several.
        args: as for `minimize`.
        ax: where to draw. By default a new figure.
    """
    if not hasattr(model, "marginal_of_data"):
        raise TypeError(
            f"model must be a mixture, not {type(model).__name__}. For Censored, use fw.plot.cdf."
        )
    (observed, weights, name, is_count, density), ax = (
        model.marginal_of_data(measure, args, column),
        axes(ax),
    )
    low, high = observed.min(), observed.max()
    bars = min(len(np.histogram_bin_edges(observed, "sqrt")) + 4, _MOST_BARS)
    edges, grid = (
        np.linspace(*_widened(observed), bars + 1),
        np.linspace(*_widened(observed), _CURVE_POINTS),
    )
    if is_count:
        width = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low, high + width + 1, width) - 0.5
        grid = np.unique(np.linspace(low, high, _CURVE_POINTS).round())
    elif low > 0:  # The likelihood of a duration or an amount may be nonsense below zero.
        grid = grid[grid > 0]
    ax.hist(observed, edges.tolist(), weights=weights, density=True, color="0.8", label="data")
    style = "o-" if len(grid) <= _MOST_BARS else "-"
    ax.plot(grid, density(grid), style, markersize=4, label="fit")
    label(ax, [0], [name], "probability" if is_count else "density")
    ax.legend()
    return ax


def _has_later_mass(mu: Measure) -> bool:
    """Whether censored data end before all of it is seen."""
    return bool(np.isinf(values_of(mu)).any())


def _widened(values: np.ndarray) -> tuple[float, float]:
    margin = _MARGIN * (np.ptp(values) or abs(values[0]) or 1)
    return values.min() - margin, values.max() + margin
