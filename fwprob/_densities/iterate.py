"""What the weight set and the quadrature of a density remember. Each reads the other's."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._oracles import Minima
from .._state import Approximation, StandIn, State, WeightSet
from .._weights.constrained.master import Point
from .linear_step import LinearStep
from .nodes import Nodes
from .penalty import AtNodes, Penalty
from .shortlist import Shortlist
from .survey import Survey


@dataclasses.dataclass(frozen=True)
class Linearised:
    """All that the linear step found, at one set of weights and for one stand-in."""

    posed: StandIn
    """Its h gives the density. For an `Expectation`, the state's may since have fresh draws."""
    step: LinearStep
    h: AtNodes
    """The Lagrangian's, at the nodes."""
    level: float
    """The density is the response to this less h."""
    soft_gap: float
    """On the nodes, and under the softened penalty: the part that Newton's method can remove."""
    softening_gap: float
    """What the true penalty adds to that."""
    closeness: float
    """Of the stand-in to the problem."""


@dataclasses.dataclass(frozen=True)
class Fit(WeightSet):
    """The fields of `Densities`, apart from its methods so that their helpers can read them."""

    true_penalty: Penalty
    is_warm: bool = False
    """Whether the solve began from `init`."""
    first_width: float = np.nan
    width: float = np.nan
    """The range of h over which the density rises. It narrows to the penalty's own, or to zero."""

    point: Point | None = None
    """J and the constraints at the weights."""
    linearised: Linearised | None = None
    """None where those are not finite."""
    is_outdated: bool = False
    """Whether the stand-in has changed since."""
    unsolved: float = np.inf
    """The part of the last gap that further steps on the same nodes and width can remove."""
    before_step: tuple[float, float] | None = None
    """The soft gap and the value before a Newton step that has yet to be judged."""
    idle_steps: int = 0
    """Newton steps since the last that gained."""
    is_solved: bool = False
    """Whether Newton's method is done with these nodes and this width."""
    knows_rounding: bool = False
    """Whether the rounding error has been measured, and not only guessed."""
    saw_concavity: bool = False

    @property
    def at(self) -> Point:
        assert self.point is not None
        return self.point

    @property
    def linear(self) -> Linearised:
        assert self.linearised is not None
        return self.linearised

    @property
    def softened(self) -> Penalty:
        return self.true_penalty.softened(self.width)

    @property
    def is_narrowing(self) -> bool:
        """Whether there is a penalty, and the softened one has yet to reach it."""
        return 0 < self.true_penalty.strength < self.width


@dataclasses.dataclass(frozen=True)
class Grid(Approximation):
    """The fields of `Quadrature`, apart from its methods for the same reason."""

    nodes: Nodes
    shortlist: Shortlist | None = None
    """If the nodes are only some of the points of a finite domain."""
    survey: Survey | None = None
    """Only once Newton's method is done with the nodes."""
    wells: Minima | None = None
    """With h at each. Under a cap, the peaks of h are among them."""
    errors: Float[np.ndarray, "c dim"] | float = np.inf
    """Of the quadrature in each cell, when it was last surveyed."""
    curvature_error: float = 0.0
    """What the errors in J's integrals cost, beyond its tangent."""
    is_confirmed: bool = False
    """Whether narrow wells have been sought, and the rounding error measured, at these weights."""

    @property
    def error(self) -> float:
        """Of the quadrature."""
        return 0.0 if self.nodes.is_exact else float(np.sum(self.errors) + self.curvature_error)

    @property
    def term(self) -> float:
        """Its part of the gap."""
        return self.error if self.shortlist is None else self.shortlist.omitted


def fit_of(state: State) -> Fit:
    assert isinstance(state.weight_set, Fit)
    return state.weight_set


def nodes_of(state: State) -> Nodes:
    return Grid.of(state).nodes


def with_fit(state: State, **changes: object) -> State:
    return state._replace(weight_set=state.weight_set.replace(**changes))


def with_grid(state: State, **changes: object) -> State:
    return Grid.of(state).noted(state, **changes)


def own_weights(state: State) -> AtNodes:
    """Without those of the padding."""
    return np.asarray(state.weights)[: len(nodes_of(state).volumes)]
