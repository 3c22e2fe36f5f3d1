"""The stand-ins for a kinked, sampled or worst-case objective, and the search over parameters."""

from .cases import Cases, OneCase
from .parameters import ParameterSearch
from .sampling import Sampling
from .smoothing import Smoothing

__all__ = ["Cases", "OneCase", "ParameterSearch", "Sampling", "Smoothing"]
