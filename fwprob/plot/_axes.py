"""What the pictures share: their axes, the coordinates drawn and their names, and discs."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._domains import Domain, Polygon, Product
from .._inputs import coordinate_names
from .._measure import Measure, require_measure, values_of, with_names, without_padding
from .._solution import Solution

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.text import Text

_SMALLEST_DISC = 3
"""Every disc has at least this area in square points, so that the lightest atom can be seen."""


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Here, so that importing fwprob does not pay for it.

    return plt.subplots(layout="constrained")[1]


def as_measure(source: Measure | Solution) -> Measure:
    """With an array of atoms, and no padding."""
    found = source.measure if isinstance(source, Solution) else source
    return without_padding(with_names(require_measure("measure", found, any_mass=True), None))


def several(source: object) -> dict[str, Measure] | None:
    found = source.measure if isinstance(source, Solution) else source
    return found if isinstance(found, dict) else None


def require_one_kind_of_picture(measures: Iterable[Measure], dims: object) -> None:
    if dims is None and len({values_of(mu).shape[1] > 1 for mu in measures}) > 1:
        raise ValueError(
            "Some of these measures are on a line and some are not, so they cannot share axes. "
            "Give dims=[0], or draw one at a time."
        )


def overlaid(
    keys: Iterable[str], draw: Callable[[str, "Axes"], object], ax: "Axes | None"
) -> "Axes":
    """A picture for each of several measures, with a legend of their keys."""
    from matplotlib.collections import PathCollection

    ax, handles = axes(ax), {}
    for key in keys:
        lines, collections = len(ax.lines), len(ax.collections)
        draw(key, ax)
        curves = [line for line in ax.lines[lines:] if line.get_transform() is ax.transData]
        dots = [x for x in ax.collections[collections:] if isinstance(x, PathCollection)]
        handles[key] = (curves or dots)[0]
    if len(handles) > 1:
        as_text(*ax.legend([*handles.values()], [*handles]).get_texts())
    return ax


def axis_names(names: Sequence[str] | str | None, dim: int, *sources: object) -> list[str]:
    """One for each coordinate: those given, or those of the first source that has them."""
    if names is not None:
        names = [names] if isinstance(names, str) else [*map(str, names)]
        if len(names) != dim:
            raise ValueError(
                f"names has {len(names)} entries. Give one for each of {dim} coordinates."
            )
        return names
    known = coordinate_names(dim, *sources) or [""] * dim
    return [name or ("x" if dim == 1 else f"x[{k}]") for k, name in enumerate(known)]


def coordinates(dims: Sequence[int | str] | None, names: list[str], most: int = 2) -> list[int]:
    given = range(min(len(names), most)) if dims is None else np.array(dims, object).ravel()
    chosen = [names.index(k) if k in names else k for k in given]
    if not 0 < len(set(chosen) & set(range(len(names)))) == len(chosen) <= most:
        raise ValueError(
            f"dims must name {'one or two' if most == 2 else 'one'} of the coordinates 0 to "
            f"{len(names) - 1}, or of {', '.join(names)}, not {dims}."
        )
    return chosen  # pyright: ignore[reportReturnType]


def label(ax: "Axes", dims: list[int], names: list[str], height: str) -> None:
    across, up = names[dims[0]], height if len(dims) == 1 else names[dims[1]]
    as_text(ax.set_xlabel(across), ax.set_ylabel(up))


def as_text(*texts: "Text") -> None:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)


def confine(shading: "Artist", ax: "Axes", domain: Domain, dims: list[int]) -> None:
    """If the picture is of a polygon, outline that, and hide what a grid's cells spill over it."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    if isinstance(domain, Product):
        for factor in domain.factors:
            confine(shading, ax, factor, dims)
            dims = [k - factor.dim for k in dims]
    elif isinstance(domain, Polygon) and sorted(dims) == [0, 1]:
        edges = np.asarray(domain.boundary.runs).reshape(-1, 2, 2)[..., dims]
        rings = np.split(edges, 1 + np.flatnonzero((edges[1:, 0] != edges[:-1, 1]).any(axis=1)))
        paths = (Path(np.vstack([ring[:, 0], ring[:1, 0]]), closed=True) for ring in rings)
        outline = PathPatch(Path.make_compound_path(*paths), fill=False, color="0.3", linewidth=0.6)
        shading.set_clip_path(ax.add_patch(outline))
        ax.autoscale_view()


def discs(ax: "Axes", mu: Measure, dims: list[int], **style: Any) -> None:
    """With area by weight, and a legend of their sizes. Negative weights are rings."""
    from matplotlib.lines import Line2D

    weights, is_negative = abs(np.asarray(mu.weights)), np.asarray(mu.weights) < 0
    per_weight = np.clip(6000 / len(weights), 20, 250) / weights.max()
    edges = {"edgecolors": "white", "linewidths": 0.5}
    points, sizes = np.asarray(mu.atoms)[:, dims].T, _SMALLEST_DISC + per_weight * weights
    drawn = ax.scatter(*points, s=sizes, clip_on=False, zorder=3, **edges, **style)
    if is_negative.any():
        ax.scatter(*points[:, is_negative], s=0.6 * sizes[is_negative], c="white", zorder=4)

    shown = np.linspace(weights.max(), weights.min(), 3)
    shown = [*dict.fromkeys(float(f"{weight:.2g}") for weight in shown)]
    dot = {"marker": "o", "linestyle": "", "color": drawn.get_facecolor()[0]}
    handles = [Line2D([], [], ms=np.sqrt(_SMALLEST_DISC + per_weight * w), **dot) for w in shown]
    texts = [f"weight {shown[0]:g}", *(f"{weight:g}" for weight in shown[1:])]
    below = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": 3.2,
    }  # Of the axes.
    ax.legend(handles, texts, ncols=3, frameon=False, columnspacing=1, handletextpad=0.4, **below)
