"""The corrective step under constraints or a worst case, which also finds the Lagrangian's prices.

This is column generation. The *master* problem is the whole problem on the atoms so far, and the
search then looks for atoms that its prices undervalue.
"""

from .step import constrained_step

__all__ = ["constrained_step"]
