"""The recursions, as pure `init`/`step` pairs."""

from .density import DensityFunction, OverDensities
from .frank_wolfe import FrankWolfe
from .fully_corrective import FullyCorrective
from .solver import Solver
from .state import State

__all__ = [
    "DensityFunction",
    "FrankWolfe",
    "FullyCorrective",
    "OverDensities",
    "Solver",
    "State",
]
