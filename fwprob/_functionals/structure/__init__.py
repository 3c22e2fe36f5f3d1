"""Finding the integrals and the rows in a plain function, so that it is solved as a `Composite`.

Nothing here rests on trial values. Each step is proved from the traced program, equation by
equation, and an equation that no rule covers is an `Obstacle`, which leaves the function plain.
"""

from .substitution import with_structure, without_structure

__all__ = ["with_structure", "without_structure"]
