"""The second half of every step: the gap at the new measure, and whether it ends the solve."""

from .atomic import AtomicWeights, Standing
from .gap import with_gap

__all__ = ["AtomicWeights", "Standing", "with_gap"]
