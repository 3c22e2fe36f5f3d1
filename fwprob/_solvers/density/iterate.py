"""What a solve over densities carries from one step to the next, beside the usual state."""

import dataclasses
from typing import Any

import numpy as np

from ..._oracles import Minima
from ..._problem import Surrogate
from ..constrained.master import Point
from .linear_step import LinearStep
from .nodes import Nodes
from .penalty import Penalty
from .survey import Survey


@dataclasses.dataclass(frozen=True)
class Iterate:
    nodes: Nodes
    penalty: Penalty
    is_warm: bool = False
    """Whether the solve began from `init`."""
    first_width: float = np.nan
    width: float = np.nan
    """The range of h over which the density rises. It narrows to the penalty's own, or to zero."""

    at: Point | None = None
    """J and the constraints at the weights, if they are known."""
    step: LinearStep | None = None
    fitted: Surrogate | None = None
    """The one whose h gives the density. For an `Expectation`, the state's has fresh draws."""
    h: Any = None
    """The Lagrangian's, at the nodes."""
    level: float = np.nan
    soft_gap: float = np.inf
    """On the nodes, and under the softened penalty: the part that Newton's method can remove."""
    softening_gap: float = np.inf
    """What the true penalty adds to that."""
    idle_steps: int = 0
    is_solved: bool = False
    """Whether Newton's method is done with these nodes and this width."""

    survey: Survey | None = None
    """Only once it is."""
    wells: Minima | None = None
    """With h at each. Under a cap, the peaks of h are among them."""
    errors: Any = np.inf
    """Of the quadrature in each cell, when it was last surveyed."""
    curvature_error: float = 0.0
    is_confirmed: bool = False
    knows_rounding: bool = False
    looks: int = 0
    """At fresh draws."""
    saw_concavity: bool = False

    @property
    def softened(self) -> Penalty:
        return self.penalty.softened(self.width)

    @property
    def is_narrowing(self) -> bool:
        """Whether there is a penalty, and the softened one has yet to reach it."""
        return 0 < self.penalty.strength < self.width

    @property
    def error(self) -> float:
        """The quadrature's part of the gap."""
        return 0.0 if self.nodes.is_exact else float(np.sum(self.errors) + self.curvature_error)

    def replace(self, **changes: Any) -> "Iterate":
        return dataclasses.replace(self, **changes)
