"""The recursion over densities, whose linear step is a function of h in place of a point mass."""

from .function import DensityFunction
from .recursion import OverDensities

__all__ = ["DensityFunction", "OverDensities"]
