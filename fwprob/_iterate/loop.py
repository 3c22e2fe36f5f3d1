"""The one loop. It runs from Python, or whole inside a JAX transformation.

Each turn ends in a search: of the start, after a step, or of the answer. So a trace holds the
search, which is most of what there is to compile, only once.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._numerics.sequences import Seed, branch, uniform
from .._numerics.settings import solver_settings
from .._numerics.switch import (
    XpScalar,
    cond,
    empty_log,
    log_columns,
    logged,
    select,
    while_loop,
    xp,
)
from .._solvers import Recursion
from .._state import State
from .._status import Status
from .stopping import explained, has_stalled, is_better, is_final, outcome, wants_endless_atoms


class Entry(NamedTuple):
    """Of the history."""

    value: XpScalar = np.nan
    gap: XpScalar = np.nan
    num_atoms: XpScalar = 0
    seconds: XpScalar = np.nan
    num_samples: XpScalar = 0

    @classmethod
    def of(cls, state: State, seconds: float) -> "Entry":
        return cls(
            state.value, state.gap, (state.weights > 0).sum(), seconds, state.yardstick.draws
        )


class Run(NamedTuple):
    state: State
    best: State
    status: XpScalar
    steps_held: XpScalar
    """How many steps were denied more atoms, because the optimum seems to be spread out."""
    log: PyTree

    @property
    def history(self) -> Entry:
        return log_columns(self.log, Entry())


class Limits(NamedTuple):
    max_steps: int | None = None
    max_seconds: float | None = None


class _Phase:
    """What the next turn searches."""

    START, STEP, CLOSE, END = range(4)


_Carry = tuple[XpScalar, Run]
Watch = Callable[[Run], Run]


@dataclasses.dataclass(frozen=True)
class Loop:
    """At the start and after each step, `vet` may overrule the state, and `watch` sees the run."""

    recursion: Recursion
    limits: Limits
    seed: Seed
    watch: Watch = lambda run: run
    vet: Callable[[State], State] = lambda state: state
    seconds: Callable[[], float] = lambda: np.nan

    def run(self, state: State, is_searched: bool = True) -> Run:
        """Step until the solve ends."""
        if self.limits.max_steps is not None:  # A user who sets it gets them, while they gain.
            state = state._replace(last_gain=state.last_gain._replace(fair_share=np.float64(0)))
        log = empty_log(Entry(), max(self._max_steps, 1))
        carry = _Phase.START, Run(state, state, np.int32(Status.RUNNING), 0, log)
        carry = self._recorded(carry, state, False) if is_searched else carry
        return while_loop(lambda carry: carry[0] != _Phase.END, self._turn, carry)[1]

    @property
    def _max_steps(self) -> int:
        given = self.limits.max_steps
        return self.recursion.plan.max_steps if given is None else given

    @property
    def _may_hold(self) -> bool:
        """Whether it is for the loop to decide that enough atoms have been spent."""
        plan = self.recursion.plan
        return self.limits == Limits() and plan.max_atoms is None and not plan.adds_one_atom

    def _tidyings(self, state: State) -> list[Callable[[State], State]]:
        found = (part.tidying(self.recursion.problem) for part in state.approximations)
        return [tidying for tidying in found if tidying is not None]

    def _turn(self, carry: _Carry) -> _Carry:
        phase, run = carry
        is_step, is_last = phase == _Phase.STEP, phase == _Phase.CLOSE
        with solver_settings():
            subject, is_held = cond(
                is_step,
                lambda: self._moved(run.state),
                lambda: (cond(is_last, lambda: self._answer(run), lambda: run.state), False),
            )
            # The gap of an answer that has not converged is reported, so it must be thorough.
            within = xp.where(is_last & ~is_final(run.status), np.inf, -np.inf)
            was_held = self._may_hold and bool(is_last and run.steps_held)
            has_many_wells = was_held and subject.yardstick.is_repeatable
            is_stuck = is_last & has_stalled(run.status)
            found = self.recursion.assessed(subject, within, has_many_wells, is_step, is_stuck)
        return cond(
            is_last, lambda: self._closed(run, found), lambda: self._recorded(carry, found, is_held)
        )

    def _moved(self, state: State) -> tuple[State, bool]:
        """Also returns whether the step was denied the room that it wanted."""
        recursion, roomy = self.recursion, self.recursion.with_room(state)
        is_held = self._may_hold and wants_endless_atoms(
            recursion.problem, state, len(roomy.weights)
        )
        return recursion.moved(state if is_held else roomy), is_held

    def _recorded(self, carry: _Carry, found: State, is_held: XpScalar) -> _Carry:
        (phase, run), state = carry, self.vet(found)
        held, plan = run.steps_held + is_held, self.recursion.plan
        chosen = None
        if plan.returns_random_step:
            chosen = (uniform(branch(self.seed, -2), 1, 1)[0, 0] * self._max_steps).astype(int)
        is_best = cond(
            phase == _Phase.START, lambda: np.True_, lambda: is_better(state, run.best, chosen)
        )
        log = cond(
            state.steps > 0,
            lambda: logged(run.log, state.steps - 1, Entry.of(state, self.seconds())),
            lambda: run.log,
        )
        status = outcome(self.recursion, state, self._max_steps, held)
        run = self.watch(Run(state, select(is_best, state, run.best), status, held, log))
        is_untidy = bool(self._tidyings(state)) & (run.status == int(Status.CONVERGED))
        after = xp.where(is_untidy | ~is_final(run.status), _Phase.CLOSE, _Phase.END)
        return xp.where(run.status == int(Status.RUNNING), _Phase.STEP, after), run

    def _answer(self, run: Run) -> State:
        state = run.best
        for tidying in self._tidyings(state):
            state = cond(is_final(run.status), lambda f=tidying, s=state: f(s), lambda s=state: s)
        return state

    def _closed(self, run: Run, found: State) -> _Carry:
        def if_converged_too() -> State:
            tidy = self.vet(found)
            return select(tidy.status == int(Status.CONVERGED), tidy, run.best)

        def with_thorough_gap() -> State:
            return found.weight_set.with_gap_of(run.best, found)

        # A solve aims beyond a tolerance that rests on a guess, and may stall on that aim alone.
        is_within = (found.status == int(Status.CONVERGED)) & (run.best.gap <= found.tol)
        is_enough = has_stalled(run.status) & is_within
        best = cond(is_final(run.status) | is_enough, if_converged_too, with_thorough_gap)
        is_accepted = is_enough & (best.status == int(Status.CONVERGED))
        status = xp.where(is_accepted, best.status, explained(run.status, found))[()]
        return _Phase.END, run._replace(best=best, status=status)
