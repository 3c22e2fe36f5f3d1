"""The corrective step under constraints or a worst case, which also finds the dual variables.

This is column generation. The *master* problem is the whole problem on the atoms so far, and the
search then looks for atoms whose reduced cost, the Lagrangian's h, is negative.
"""

from .any_mass import ConstrainedMass
from .weight_set import ConstrainedWeights

__all__ = ["ConstrainedMass", "ConstrainedWeights"]
