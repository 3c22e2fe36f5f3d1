"""The search for the minima of the influence function."""

from .exploration import UNEXPLORED, Effort, Search
from .minima import Minima
from .multistart import Findings, Multistart, Oracle, OracleLike, as_oracle, proposals, search
from .screening import Landmarks, misses_wells

__all__ = [
    "UNEXPLORED",
    "Effort",
    "Findings",
    "Landmarks",
    "Minima",
    "Multistart",
    "Oracle",
    "OracleLike",
    "Search",
    "as_oracle",
    "misses_wells",
    "proposals",
    "search",
]
