"""What a solver asks of a step, and what a caller asks of a search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._functionals import Atoms, Weights
from .._measure import Measure
from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar
from .._oracles import Oracle
from .._problem import Problem

SampleRule = Callable[[Array], ArrayLike] | int | None

_MOST_STEPS = 1000
"""By default. The plain recursion then has a gap of about a thousandth of its first."""


class Plan(NamedTuple):
    """All that the core knows of a solver, besides its `update`."""

    oracle: Oracle
    max_atoms: int | None
    samples: SampleRule
    is_corrective: bool = False
    """Whether an update optimises over all the weights."""
    slides: bool = False
    prunes: bool = True
    max_insert: int | None = 1
    max_steps: int = _MOST_STEPS
    """Unless the user sets it."""
    returns_random_step: bool = False
    """Whether the answer is an iterate chosen at random, in place of the best."""
    confirms: bool = True
    """Whether a gap that would end the solve gets a thorough search. A rough fit needs none."""
    own_start: Callable[[Problem, Seed], Measure] | None = None
    """In place of the problem's, and of a fit to fewer rows."""
    first_memory: Callable[[Problem, Atoms, Weights], PyTree] = lambda *_: None
    """For `State.memory`, given the first slots."""
    if_stalled: str = ""
    """Advice for a solve that gains no more."""
    finds_mass: bool = False
    """Whether an update optimises the mass too. Otherwise it is given a law, and returns one."""

    @property
    def adds_one_atom(self) -> bool:
        """Whether the recursion is slow by design, so that slow progress is no reason to stop."""
        return self.max_insert == 1


class Scrutiny(NamedTuple):
    """A thorough search confirms a gap that would end the solve, and spares no effort on it."""

    plan: Plan
    confirm_within: XpScalar = -np.inf
    """A gap within this gets a thorough search too."""
    explore_within: XpScalar = -np.inf
    """That search goes on for as long as the gap is within this."""
    has_many_wells: bool = False
    """Whether h is known to have far more wells among the atoms than there are starts."""
    may_move: XpScalar = False
    """Whether a better measure that turns up may replace the state's."""
    has_stalled: XpScalar = False
    """Whether the solve can do no better, so that a gap within the tolerance need go no lower."""
