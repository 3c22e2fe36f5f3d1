"""The recursions, as pure `init`/`step` pairs."""

from .frank_wolfe import FrankWolfe
from .fully_corrective import FullyCorrective
from .particles import Particles
from .recursion import Recursion
from .solver import Solver, recursion_of

__all__ = ["FrankWolfe", "FullyCorrective", "Particles", "Recursion", "Solver", "recursion_of"]
