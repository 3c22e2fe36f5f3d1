"""The influence function, with the atoms on it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._domains import Domain, DomainLike, Space, as_domain, as_space, listed, random_points
from .._domains.window import around
from .._functionals import ObjectiveError, viewed
from .._influence import influence as influence_function
from .._influence import with_the_others_held
from .._inputs.working_precision import in_float64
from .._measure import Measure, is_law
from .._problem.mass import Mass, allowed_by
from .._solution import Solution
from ._axes import (
    as_measure,
    axes,
    axis_names,
    confine,
    coordinates,
    discs,
    label,
    overlaid,
    require_one_kind_of_picture,
    several,
)
from ._envelope import lowest_over_the_rest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = {1: 2000, 2: 120}
"""The even ticks on each axis, by the number of axes."""
_TICKS_IF_MINIMISING = {1: 200, 2: 40}
"""There are fewer ticks where each point takes a search over the hidden coordinates."""
_MOST_ATOM_TICKS = 24
"""In a plane, the grid passes through so many of the heaviest atoms."""
_SAMPLE_SIZE = 4000
"""A domain with no area for contours, such as a sphere, is drawn as this many random points."""
_LEAST_AREA = 0.02
"""A curve or contours are drawn only if the domain covers this share of the grid."""


@in_float64
def influence(
    objective: Callable[..., Any],
    measure: Measure | Solution,
    domain: Space | None = None,
    *,
    args: tuple[Any, ...] = (),
    dims: Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """h with the atoms on it: a curve in one dimension, and contours in two.

    At the optimum h is nowhere negative, and is zero at the atoms. In more dimensions than are
    drawn, this is the least h that a short search finds over the other coordinates. For a measure
    of another mass it is g, and with signs, the lower of g for positive and for negative mass.

    Args:
        objective: as for `minimize`.
        measure: a measure, or a solution, whose `params` are then used.
        domain: by default `objective.domain()`. For several measures, a dict of those to draw.
        args: as for `minimize`.
        dims: the one or two coordinates to draw, by number or name. By default the first two.
        names: one for each coordinate.
        ax: where to draw. By default a new figure.
    """
    if domain is None and not hasattr(objective, "domain"):
        raise ValueError("This objective has no .domain(), so pass the domain to draw h on.")
    if (params := getattr(measure, "params", None)) is not None:
        args = params, *args
    if each := several(measure):
        if not (isinstance(domain, dict) and set(domain) <= set(each)):
            raise ValueError(f"domain must be a dict, for those of {list(each)} to be drawn.")

        require_one_kind_of_picture([each[key] for key in domain], dims)

        def draw(key: str, ax: "Axes", domains: dict[str, DomainLike] = domain) -> "Axes":
            own = with_the_others_held(objective, each, key)
            return influence(own, each[key], domains[key], args=args, dims=dims, names=names, ax=ax)

        return overlaid(domain, draw, ax)
    domain = as_domain(objective.domain() if domain is None else domain)  # pyright: ignore
    mu, names = as_measure(measure), axis_names(names, domain.dim, measure, domain, objective)
    domain = around(domain, np.asarray(mu.atoms))
    if hasattr(objective, "prepare"):  # That form is far quicker to evaluate at many points.
        with contextlib.suppress(ObjectiveError):  # The picture may show too little to identify it.
            objective = objective.prepare(domain, *args)  # pyright: ignore
    dims, ax, shown = coordinates(dims, names), axes(ax), mu
    mass, signed = allowed_by(objective, None, None)
    mass = Mass(0, np.inf) if mass == Mass() and not is_law(mu) else mass
    letter = "h" if mass == Mass() else "g"
    height = f"{letter}, least over the other coordinates"
    height = f"influence {letter}(x)" if len(dims) == domain.dim else height
    if signed or (np.asarray(mu.weights) < 0).any():
        domain, height = as_domain(as_space(domain, signed=True)), f"{height}, for either sign"
        mu = domain.view.inner("measure", mu)
    h = influence_function(viewed(objective, domain.view), mu, args=args, mass=mass)
    label(ax, dims, names, height)
    points, is_grid = listed(domain), False
    if points is None:
        where = _grid(domain, mu, dims)
        values = lowest_over_the_rest(h, domain, mu, dims, where)
        is_grid = np.isfinite(values).mean() >= _LEAST_AREA and min(values.shape) > 1
        points = None if is_grid else random_points(domain, jax.random.key(0), _SAMPLE_SIZE)
    if points is not None:
        where, values = _lowest_last(np.asarray(points)[:, dims], np.asarray(h(points)))
    where, heights = np.moveaxis(where, -1, 0), values  # pyright: ignore

    if len(dims) == 1:
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(where[0], heights, "-" if is_grid else ".")
        ax.plot(np.asarray(mu.atoms)[:, dims[0]], h(mu.atoms), "o", color="C3", label="atoms")
        return ax
    if is_grid:
        colours = ax.contourf(*where, heights, levels=20, cmap="Blues_r")
    else:
        colours = ax.scatter(where[0], where[1], c=heights, s=8, cmap="viridis")
    confine(colours, ax, domain, dims)
    ax.figure.colorbar(colours, ax=ax, label=height)
    discs(ax, shown, dims, color="C3")
    return ax


def _grid(domain: Domain, mu: Measure, dims: list[int]) -> np.ndarray:
    """Over the domain's extent, and through the atoms, so that no narrow well is stepped over."""
    atoms, sample = np.asarray(mu.atoms), np.asarray(random_points(domain, jax.random.key(0), 512))
    outer = np.vstack([atoms, domain.project(3 * sample - 2 * sample.mean(axis=0))])
    if len(dims) == 2:
        atoms = atoms[np.argsort(-np.asarray(mu.weights))[:_MOST_ATOM_TICKS]]
    size = (_TICKS_IF_MINIMISING if len(dims) < domain.dim else _TICKS)[len(dims)]
    ticks = (np.linspace(outer[:, k].min(), outer[:, k].max(), size) for k in dims)
    return np.stack(np.meshgrid(*map(np.union1d, ticks, atoms[:, dims].T)), axis=-1)


def _lowest_last(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least value at each place, in an order that draws the lowest on top."""
    order = np.argsort(values)
    kept = order[np.sort(np.unique(places[order], axis=0, return_index=True)[1])[::-1]]
    return places[kept], values[kept]
