"""Optimal experimental design."""

from ._design import OptimalDesign

__all__ = ["OptimalDesign"]
