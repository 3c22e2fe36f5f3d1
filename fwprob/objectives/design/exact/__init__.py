"""The search for a design of whole runs."""

from ._search import exact_design

__all__ = ["exact_design"]
