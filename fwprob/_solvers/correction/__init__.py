"""The corrective half of a step: optimising over the atoms so far, some of them still empty."""

from .steps import polish, resolution, reweight, slide_and_merge

__all__ = ["polish", "resolution", "reweight", "slide_and_merge"]
