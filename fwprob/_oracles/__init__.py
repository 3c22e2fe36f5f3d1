"""The search for the minima of the influence function."""

from .minima import Minima
from .multistart import Multistart, Oracle, as_oracle, proposals, search
from .screening import Landmarks, misses_wells

__all__ = [
    "Landmarks",
    "Minima",
    "Multistart",
    "Oracle",
    "as_oracle",
    "misses_wells",
    "proposals",
    "search",
]
