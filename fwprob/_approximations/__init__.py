"""The stand-ins for a kinked, sampled or worst-case objective, and the search over parameters."""

from .cases import Cases, OneCase
from .parameters import ParameterSearch
from .resting import RestingWeight
from .sampling import Sampling
from .smoothing import Smoothing

__all__ = ["Cases", "OneCase", "ParameterSearch", "RestingWeight", "Sampling", "Smoothing"]
