"""An objective bound to its domain and constraints, and checked."""

from .combinations import Feature, Refusal, present, require_compatible
from .constraints import Constraint, Moment, moment_values
from .density import Density
from .problem import Objective, Problem
from .rows import Constraints, Rows

__all__ = [
    "Constraint",
    "Constraints",
    "Density",
    "Feature",
    "Moment",
    "Objective",
    "Problem",
    "Refusal",
    "Rows",
    "moment_values",
    "present",
    "require_compatible",
]
