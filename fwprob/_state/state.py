"""What a solver carries from one step to the next, and the two protocols whose values it holds.

A feature is one of those values. Each is immutable, and holds whatever its feature must remember.
Its methods take the state that it is in, and return the next.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from .._functionals import Atoms, Derivatives, Weights
from .._measure import Measure, trimmed, unchecked
from .._numerics.distances import nearest
from .._numerics.precision import finite_or_zero
from .._numerics.sequences import Seed
from .._numerics.switch import XpScalar, native, needed, select, xp
from .._oracles import Minima, Search
from .._problem import Problem
from .records import Duals, Evidence, Feasibility, LastGain, Rounding, Yardstick
from .settings import Plan, Scrutiny
from .stand_in import StandIn


class State(NamedTuple):
    """A measure, and what the last search found out about it.

    Attributes:
        value: J at the measure.
        gap: as for `Solution`.
        status: a code of `Status`.
        steps: how many steps led here.
        minima: the distinct local minima of h, lowest first.
    """

    atoms: Atoms
    weights: Weights
    """Atoms with weight come first. Spare slots come last, and repeat the first atom."""
    steps: XpScalar
    seed: Seed
    weight_set: WeightSet
    approximations: tuple[Approximation, ...]
    duals: Duals

    value: XpScalar
    gap: XpScalar
    gap_bound: XpScalar
    """A proved bound on the gap, or infinity."""
    depth: XpScalar
    """The part of the gap that the linear step found: −min h, for atoms."""
    residual: XpScalar
    """What else must be within the tolerance."""
    tol: XpScalar
    status: XpScalar
    minima: Minima
    search: Search
    feasibility: Feasibility
    rounding: Rounding
    shortcut_error: XpScalar
    """In h, of the functional's summary. It is infinite if there is none."""
    last_gain: LastGain
    memory: PyTree = None
    """What the solver keeps from one step to the next, such as momentum."""

    @property
    def measure(self) -> Measure:
        """The measure. Under a trace it is padded with zero weights."""
        return self.weight_set.measure(self)

    @property
    def feasible(self) -> XpScalar:
        return self.feasibility.of_stand_in

    @property
    def admissible(self) -> XpScalar:
        return self.feasibility.of_problem

    @property
    def live(self) -> Bool[Array, " n"]:
        return live_slots(*native((self.atoms, self.weights)))

    @property
    def support(self) -> Measure:
        """The live atoms in their slots' order, in `xp` arrays."""
        return self.with_atoms(self.atoms[:1])

    @property
    def yardstick(self) -> Yardstick:
        yardstick = Yardstick.exact()._replace(has_moved=self.weight_set.moves_scale)
        for part in self.approximations:
            yardstick = part.adjusted(self, yardstick)
        return yardstick

    def gap_beyond(self, depth: XpScalar) -> XpScalar:
        """How much larger the gap would be, if h went this deep."""
        term = self.weight_set.term
        return depth - self.depth + finite_or_zero(term(self, depth) - term(self, self.depth))

    def with_atoms(self, points: Float[Array, "m d"]) -> Measure:
        """The measure with these points as further atoms, of zero weight, as far as there is room.

        A point that is already an atom is not added. Under a trace, the spare slots remain.
        """
        atoms, weights, points = native((self.atoms, self.weights, xp.asarray(points, float)))
        points, live = points.reshape(-1, atoms.shape[1]), live_slots(atoms, weights)
        new = (points != atoms[nearest(points, atoms, 1)[:, 0]]).any(axis=1)
        position = xp.arange(len(weights)) - live.sum()
        filled = (position >= 0) & (position < new.sum())
        incoming = points[xp.argsort(~new, stable=True)[xp.clip(position, 0, len(points) - 1)]]
        rows = needed(live | filled)
        return unchecked(select(filled, incoming, atoms)[rows], weights[rows])


def live_slots(atoms: Atoms, weights: Weights) -> Bool[Array, " n"]:
    """Which slots hold an atom, even one of zero weight."""
    return (weights > 0) | (atoms != atoms[0]).any(axis=1) | (xp.arange(len(weights)) == 0)


def stand_in(problem: Problem, state: State, *, unbiased: bool = False) -> StandIn:
    """The problem as the state's features restate it. If `unbiased`, without any that alter J."""
    posed = StandIn(problem.functional, problem.constraints, state.duals)
    for part in state.approximations:
        posed = posed if unbiased and part.is_biased else part.restated(problem, posed)
    return state.weight_set.restated(posed)


class Reweighted(Measure):
    """A weight set's answer. It carries the state, since the search needs its multipliers too."""

    state: State = eqx.field(kw_only=True, repr=False)

    @classmethod
    def of(cls, state: State) -> Reweighted:
        measure = object.__new__(cls)
        vars(measure).update(vars(unchecked(state.atoms, state.weights)), state=state)
        return measure


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the weight set has found at a measure, before the search."""

    measure: Measure
    scrutiny: Scrutiny
    precision: XpScalar
    """To which a minimum of h is worth locating."""
    default_tol: XpScalar
    leeway: XpScalar
    """What the tolerance that is reported adds to the one that is aimed at."""
    value_of: Callable[[Derivatives], XpScalar]
    """At this measure."""


A = TypeVar("A", bound="Approximation")


@dataclasses.dataclass(frozen=True)
class Approximation:
    """A stand-in for some part of the problem, which is refined as the solve goes.

    A step calls `with_room`, `before_step` and `after_step`. The gap then calls `before_search` and
    `after_search`, which add its own term. A state holds at most one of each kind.
    """

    is_biased: ClassVar[bool] = False
    """Whether its stand-in has other values than J, even on average."""

    @classmethod
    def of(cls: type[A], state: State) -> A:
        (part,) = (part for part in state.approximations if isinstance(part, cls))
        return part

    @classmethod
    def find(cls: type[A], state: State) -> A | None:
        return next((part for part in state.approximations if isinstance(part, cls)), None)

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)

    def noted(self, state: State, **changes: object) -> State:
        """The state with these changes to this part, which leave the stand-in as it was."""
        new = self.replace(**changes)
        parts = (new if type(part) is type(self) else part for part in state.approximations)
        return state._replace(approximations=tuple(parts))

    def changed(self, state: State, **changes: object) -> State:
        """The state with changes to this part that make another stand-in."""
        return self.noted(state, **changes)._replace(weight_set=state.weight_set.outdated())

    @property
    def closeness(self) -> XpScalar:
        """It rises whenever the stand-in has been brought closer to the problem."""
        return 0.0

    def restated(self, problem: Problem, posed: StandIn) -> StandIn:
        return posed

    def adjusted(self, state: State, yardstick: Yardstick) -> Yardstick:
        return yardstick

    def with_room(self, state: State) -> State:
        """It may change shapes, so it is not called under a trace."""
        return state

    def before_step(self, problem: Problem, state: State, plan: Plan) -> State:
        return state

    def after_step(self, problem: Problem, state: State, plan: Plan) -> State:
        return state

    def before_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        """It raises the state's value from the stand-in's to J itself."""
        return state, Evidence()

    def after_search(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        return state, Evidence()

    def tidying(self, problem: Problem) -> Callable[[State], State] | None:
        """What makes a converged state simpler to read. It is kept if that converges too."""
        return None


@dataclasses.dataclass(frozen=True)
class WeightSet(abc.ABC):
    """Which weights are allowed, and so the linear step, the corrective step and the gap."""

    moves_atoms: ClassVar[bool] = True
    allows_every_law: ClassVar[bool] = False
    """Whether any probability measure on the domain is as good a candidate as the state's."""
    moves_scale: ClassVar[bool] = False
    """Whether the size of h at the default start may say nothing of that at the optimum."""

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)

    def restated(self, posed: StandIn) -> StandIn:
        return posed

    def outdated(self) -> Self:
        """Without what it remembers of a stand-in that has changed."""
        return self

    @property
    def is_settled(self) -> bool:
        """Whether it is done with this stand-in, so that approximations may refine that."""
        return True

    def measure(self, state: State) -> Measure:
        return trimmed(state.atoms, state.weights)

    def penalty(self, state: State) -> XpScalar:
        """What its steps add to the functional's value."""
        return 0.0

    def with_mass(self, state: State, mass: XpScalar) -> State:
        """The state's law, with this mass if it may have any."""
        return state

    def term(self, state: State, depth: XpScalar) -> XpScalar:
        """What the linear step adds to the gap, beyond this depth of h."""
        return 0.0

    def deepest(self, state: State, gap: XpScalar) -> XpScalar:
        """The depth of h at which the linear step finds this gap."""
        return gap

    def loosest_tolerance(self, problem: Problem, state: State) -> XpScalar:
        """A cap on the default, where the size of h may say little of what J can gain."""
        return math.inf

    def known_size(self) -> XpScalar:
        """Of the changes in J, if it knows one that holds even at an exact fit."""
        return 0.0

    def upheld(self, problem: Problem, state: State) -> XpScalar:
        """The state's status, unless a check that is too costly for every search refutes it."""
        return state.status

    @abc.abstractmethod
    def started(self, problem: Problem, blank: State, measure: Measure | None, plan: Plan) -> State:
        """The first state, at this measure or at a default one."""

    @abc.abstractmethod
    def with_room(self, problem: Problem, state: State, plan: Plan) -> State: ...

    @abc.abstractmethod
    def corrected(self, problem: Problem, state: State, plan: Plan) -> State:
        """The fully corrective step."""

    @abc.abstractmethod
    def refitted(
        self, problem: Problem, state: State, slide: bool, target: XpScalar, iterations: int
    ) -> State:
        """After a small change in J: the same atoms, optimised until h is within `target`."""

    @abc.abstractmethod
    def read(
        self, problem: Problem, state: State, scrutiny: Scrutiny
    ) -> tuple[State, Reading, Evidence]:
        """The state with the stand-in's value, its feasibility and its tolerance."""

    @abc.abstractmethod
    def searched(
        self, problem: Problem, state: State, reading: Reading, seen: Evidence
    ) -> tuple[State, Evidence]:
        """The state with its `depth`, from the linear step."""

    @abc.abstractmethod
    def assessed(self, problem: Problem, state: State, scrutiny: Scrutiny) -> State:
        """`with_gap`, and a note of whether the step has gained."""

    @abc.abstractmethod
    def with_gap_of(self, state: State, again: State) -> State:
        """A state that has not converged, given a second and thorough look at it."""

    @abc.abstractmethod
    def is_better(self, state: State, best: State) -> XpScalar:
        """Feasibility aside."""

    @abc.abstractmethod
    def value(self, problem: Problem, state: State) -> XpScalar:
        """J at a state that has not been searched."""

    @abc.abstractmethod
    def is_seen_nonconvex(self, problem: Problem, state: State) -> XpScalar: ...

    def by_its_law(self, problem: Problem, state: State, update: Callable[[State], State]) -> State:
        """The state after an `update` that may know only of probability measures."""
        return update(state)

    def reweighted(self, problem: Problem, state: State, measure: Measure) -> Measure:
        """The measure of least J on these atoms, for a solver other than the default."""
        raise NotImplementedError

    def accepted(self, state: State, measure: Measure, plan: Plan) -> State:
        """The state at a measure that such a solver has made for itself."""
        raise NotImplementedError
