"""The search for a design of whole runs."""

from ._exact import exact_design

__all__ = ["exact_design"]
