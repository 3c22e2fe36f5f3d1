"""An objective bound to its domain and constraints, and checked."""

from .constraints import Constraints, Moment
from .problem import Problem, Surrogate

__all__ = ["Constraints", "Moment", "Problem", "Surrogate"]
