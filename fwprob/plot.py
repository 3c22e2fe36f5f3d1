"""Pictures of measures, influence functions and convergence. Each takes and returns axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._domains import Domain, as_domain
from ._domains import listed as _listed
from ._influence import influence as _influence
from ._measure import Measure, require_measure, trimmed
from ._solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["history", "influence", "measure"]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Here, so that importing fwprob does not pay for it.

    return plt.subplots(layout="constrained")[1]


def _as_measure(source: Measure | Solution) -> Measure:
    source = source.measure if isinstance(source, Solution) else require_measure("measure", source)
    return trimmed(source.atoms, source.weights)


def _coordinates(dims: Sequence[int] | None, dim: int) -> list[int]:
    chosen = list(range(min(dim, 2)) if dims is None else dims)
    if len(chosen) not in (1, 2) or len(set(chosen) & set(range(dim))) != len(chosen):
        raise ValueError(
            f"dims must name one or two of the coordinates 0 to {dim - 1}, not {dims}."
        )
    return chosen


def _label(ax: "Axes", dims: list[int], dim: int, height: str) -> None:
    ax.set_xlabel("x" if dim == 1 else f"x[{dims[0]}]")
    ax.set_ylabel(height if len(dims) == 1 else f"x[{dims[1]}]")


def _scatter(ax: "Axes", mu: Measure, dims: list[int], **style: Any) -> None:
    weights = np.asarray(mu.weights)
    largest = np.clip(6000 / len(weights), 20, 250)
    defaults = {
        "s": 3 + largest * weights / weights.max(),
        "edgecolors": "white",
        "linewidths": 0.5,
    }
    ax.scatter(*np.asarray(mu.atoms)[:, dims].T, clip_on=False, zorder=3, **(defaults | style))


def measure(
    measure: Measure | Solution, *, dims: Sequence[int] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Stems in one dimension, and discs with area by weight in two.

    Args:
        measure: a measure, or a solution.
        dims: the one or two coordinates to project on. By default the first two.
        ax: where to draw. By default a new figure.
    """
    mu, ax = _as_measure(measure), _axes(ax)
    dims = _coordinates(dims, mu.atoms.shape[1])
    if len(dims) == 1:
        x, weights = np.asarray(mu.atoms)[:, dims[0]], np.asarray(mu.weights)
        (heads,) = ax.plot(x, weights, "o", markersize=6 if len(x) < 50 else 2)
        ax.vlines(x, 0, weights, color=heads.get_color()).sticky_edges.y.append(0)  # pyright: ignore
    else:
        _scatter(ax, mu, dims)
    _label(ax, dims, mu.atoms.shape[1], "weight")
    return ax


def influence(
    objective: Callable[..., Any],
    measure: Measure | Solution,
    domain: Any = None,
    *,
    args: tuple[Any, ...] = (),
    dims: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """h with the atoms on it: a curve in one dimension, and contours in two.

    At the optimum h is nowhere negative, and is zero at the atoms. In more dimensions than are
    drawn, this is the slice through the heaviest atom.

    Args:
        objective: as for `minimize`.
        measure: a measure, or a solution.
        domain: by default `objective.domain()`.
        args: as for `minimize`.
        dims: the one or two coordinates to vary. By default the first two.
        ax: where to draw. By default a new figure.
    """
    if domain is None and not hasattr(objective, "domain"):
        raise ValueError("This objective has no .domain(), so pass the domain to draw h on.")
    domain = as_domain(objective.domain() if domain is None else domain)  # pyright: ignore
    mu, ax = _as_measure(measure), _axes(ax)
    dims, h = _coordinates(dims, domain.dim), _influence(objective, mu, args=args)
    _label(ax, dims, domain.dim, "influence h(x)")
    listed = _listed(domain)
    if listed is None:
        points, inside = _slice(domain, mu, dims)
        on_domain = domain.project(points.reshape(-1, domain.dim))
        values = np.where(inside, np.asarray(h(on_domain)).reshape(inside.shape), np.nan)
        if inside.mean() < 0.02:  # A sphere or a simplex has no area for contours to fill.
            listed = domain.sample(jax.random.key(0), 4000)
    if listed is not None:
        points, values = np.asarray(listed), np.asarray(h(listed))
    where = [points[..., k] for k in dims]  # pyright: ignore[reportPossiblyUnboundVariable]
    heights: np.ndarray = values  # pyright: ignore[reportPossiblyUnboundVariable]

    if len(dims) == 1:
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(where[0], heights, "-" if listed is None else ".")
        ax.plot(np.asarray(mu.atoms)[:, dims[0]], h(mu.atoms), "o", color="C3", label="atoms")
        return ax
    if listed is None:
        colours = ax.contourf(*where, heights, levels=20, cmap="Blues_r")
    else:
        colours = ax.scatter(where[0], where[1], c=heights, s=8, cmap="viridis")
    ax.figure.colorbar(colours, ax=ax, label="influence h(x)")
    _scatter(ax, mu, dims, color="C3")
    return ax


def _slice(domain: Domain, mu: Measure, dims: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A grid through the heaviest atom, and which of its points are in the domain."""
    atoms, unit = np.asarray(mu.atoms), domain._frozen()._unit
    sample = np.asarray(domain.sample(jax.random.key(0), 512))
    outer = np.vstack([atoms, domain.project(3 * sample - 2 * sample.mean(axis=0))])
    size = 2000 if len(dims) == 1 else 120
    ticks = [np.linspace(outer[:, k].min(), outer[:, k].max(), size) for k in dims]
    if len(dims) == 1:
        ticks = [np.union1d(ticks[0], atoms[:, dims[0]])]  # So that no narrow well is stepped over.
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    points = np.tile(atoms[np.argmax(np.asarray(mu.weights))], (*grid.shape[:-1], 1))
    points[..., dims] = grid
    return points, np.all(np.abs(domain.project(points) - points) <= 1e-6 * unit, axis=-1)


def history(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    x: str = "steps",
    y: str = "gap",
    ax: "Axes | None" = None,
) -> "Axes":
    """The course of one solve, or of several to compare.

    Args:
        solutions: a solution, a list of them, or a dict from labels to them.
        x: `"steps"` or `"seconds"`.
        y: `"gap"`, `"value"` or `"num_atoms"`.
        ax: where to draw. By default a new figure.
    """
    if x not in ("steps", "seconds") or y not in ("gap", "value", "num_atoms"):
        raise ValueError(
            'x must be "steps" or "seconds", and y "gap", "value" or "num_atoms", '
            f"not {x!r} and {y!r}."
        )
    from matplotlib.ticker import MaxNLocator

    ax = _axes(ax)
    runs = [solutions] if isinstance(solutions, Solution) else solutions
    for label, solution in runs.items() if isinstance(runs, Mapping) else ((None, s) for s in runs):
        record = solution.trim().history
        heights = np.asarray(getattr(record, y), float)
        if y == "gap":  # A gap of exactly zero has no place on a log scale.
            heights = np.where(heights > 0, heights, 1e-3 * float(solution.tol) or np.nan)
        along = record.seconds if x == "seconds" else np.arange(1, len(heights) + 1)
        ax.plot(along, heights, "o-" if len(heights) < 30 else "-", markersize=4, label=label)
    ax.set(xlabel=x, ylabel=y.replace("num_", ""), yscale="log" if y == "gap" else "linear")
    if x == "steps":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if isinstance(solutions, Mapping):
        ax.legend()
    return ax
