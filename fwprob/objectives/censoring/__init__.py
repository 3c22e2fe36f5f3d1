"""Event times that are known only to lie in intervals."""

from ._censored import Censored

__all__ = ["Censored"]
