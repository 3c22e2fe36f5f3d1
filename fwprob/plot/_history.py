"""The course of a solve."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._solution import Solution
from ._axes import as_text, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    ax = axes(ax)
    runs = [solutions] if isinstance(solutions, Solution) else solutions
    curves = []
    for label, solution in runs.items() if isinstance(runs, Mapping) else ((None, s) for s in runs):
        record = solution.trim().history
        heights = np.asarray(getattr(record, y), float)
        if y == "gap":  # A gap of exactly zero has no place on a log scale.
            heights = np.where(heights > 0, heights, 1e-3 * float(solution.tol) or np.nan)
        along = record.seconds if x == "seconds" else np.arange(1, len(heights) + 1)
        style = "o-" if len(heights) < 30 else "-"
        curves += ax.plot(along, heights, style, markersize=4, label=label)
    ax.set(xlabel=x, ylabel=y.replace("num_", ""), yscale="log" if y == "gap" else "linear")
    if x == "steps":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if isinstance(solutions, Mapping):
        # Left to itself, Matplotlib drops a label that begins with an underscore.
        handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *curves]))
        texts = ax.legend(handles, [""] * len(handles)).get_texts()
        for text, handle in zip(texts, handles, strict=True):
            text.set_text(str(handle.get_label()))
        as_text(*texts)
    return ax
