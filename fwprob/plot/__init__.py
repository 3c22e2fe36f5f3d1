"""Pictures of measures, fits, influence functions and convergence. Each takes and returns axes.

Axes take their names from `names=`, or else from the data frame that a solution's model or domain
was built from.
"""

from ._history import history
from ._influence import influence
from ._laws import cdf, marginal, measure

__all__ = ["cdf", "history", "influence", "marginal", "measure"]
