"""Densities: a weight set whose linear step is a function of h, on a quadrature's nodes."""

from .function import DensityFunction
from .quadrature import Quadrature
from .sampling import BatchSampling
from .weight_set import Densities

__all__ = ["BatchSampling", "Densities", "DensityFunction", "Quadrature"]
