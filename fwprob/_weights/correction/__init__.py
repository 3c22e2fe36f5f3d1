"""The corrective half of a step: optimising over the atoms so far, some of them still empty."""

from .steps import polish, reweight, slide_and_merge, subproblem_for
from .subproblem import Subproblem

__all__ = ["Subproblem", "polish", "reweight", "slide_and_merge", "subproblem_for"]
