"""The corrective half of a step: optimising over the atoms so far, some of them still empty."""

from .steps import resolution, reweight, slide_and_merge

__all__ = ["resolution", "reweight", "slide_and_merge"]
