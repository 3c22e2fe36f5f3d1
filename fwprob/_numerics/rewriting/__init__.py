"""Taking a traced program apart, and running it with some of its axes at other lengths."""

from .axes import Axes, Label, Role
from .graph import Graph, Replacement, Rule, inlined
from .linearity import JOINS, LINEAR, MOVES, SUMS, is_affine, is_move
from .resizing import SHAPE_PARAMS, Evaluation, at_any_size
from .short_sums import with_short_sums_written_out
from .summands import Summands

__all__ = [
    "JOINS",
    "LINEAR",
    "MOVES",
    "SHAPE_PARAMS",
    "SUMS",
    "Axes",
    "Evaluation",
    "Graph",
    "Label",
    "Replacement",
    "Role",
    "Rule",
    "at_any_size",
    "inlined",
    "is_affine",
    "is_move",
    "Summands",
    "with_short_sums_written_out",
]
