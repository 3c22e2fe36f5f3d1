"""The recursions, as pure `init`/`step` pairs."""

from .frank_wolfe import FrankWolfe
from .fully_corrective import FullyCorrective
from .recursion import Recursion
from .solver import Solver, recursion_of

__all__ = ["FrankWolfe", "FullyCorrective", "Recursion", "Solver", "recursion_of"]
