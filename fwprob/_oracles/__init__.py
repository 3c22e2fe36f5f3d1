"""The search for the minima of the influence function."""

from .multistart import Multistart, Oracle, as_oracle, search
from .screening import Leads, Minima

__all__ = ["Leads", "Minima", "Multistart", "Oracle", "as_oracle", "search"]
