"""The recursions, as pure `init`/`step` pairs."""

from .base import Solver
from .frank_wolfe import FrankWolfe
from .fully_corrective import FullyCorrective
from .state import State

__all__ = ["FrankWolfe", "FullyCorrective", "Solver", "State"]
