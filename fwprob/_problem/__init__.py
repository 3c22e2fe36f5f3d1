"""An objective bound to its domain and constraints, and checked."""

from .constraints import Constraint, Moment
from .density import Density
from .problem import Problem
from .rows import Constraints, Rows
from .surrogate import Prices, Surrogate

__all__ = [
    "Constraint",
    "Constraints",
    "Density",
    "Moment",
    "Prices",
    "Problem",
    "Rows",
    "Surrogate",
]
