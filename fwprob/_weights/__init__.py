"""The weight sets on free atoms, each with its corrective step."""

from .constrained import ConstrainedMass, ConstrainedWeights
from .free_mass import FreeMass
from .simplex import SimplexWeights

__all__ = ["ConstrainedMass", "ConstrainedWeights", "FreeMass", "SimplexWeights"]
