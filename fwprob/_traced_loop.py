"""Running a solver whole inside a JAX transformation, with fixed shapes throughout."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PRNGKeyArray

from ._measure import Measure
from ._numerics import select
from ._problem import Problem
from ._solution import History, Solution, solution_at
from ._solvers import Solver, State
from ._status import Status
from ._stopping import Pace, fair_share, gives_up, is_better, stall_status


class _Run(NamedTuple):
    state: State
    best: State
    pace: Pace
    history: History


def traced_solve(
    problem: Problem, solver: Solver, init: Measure | None, max_steps: int | None, key: PRNGKeyArray
) -> tuple[Solution, State]:
    """The solution, and the state that it describes."""
    arrays, rest = eqx.partition((problem, solver, init, key), eqx.is_array)

    def solve(arrays: Any) -> tuple[Solution, State]:
        problem, solver, init, key = eqx.combine(arrays, rest)
        return _loop(problem, solver, solver.init(problem, init, key), max_steps, key)

    # In lockstep every loop runs for as long as its slowest problem needs. That pays only on an
    # accelerator, so on a CPU `jax.vmap` takes the problems in turn.
    in_turn = jax.default_backend() == "cpu" and not problem.closes_over_tracers
    return (sequential_vmap(solve) if in_turn else solve)(arrays)


def _loop(
    problem: Problem, solver: Solver, state: State, max_steps: int | None, key: PRNGKeyArray
) -> tuple[Solution, State]:
    limit = solver.default_max_steps if max_steps is None else max_steps
    chosen = solver.chosen_step(key, limit)

    def running(run: _Run) -> Array:
        unfinished = (run.state.status == int(Status.RUNNING)) & (run.state.steps < limit)
        return unfinished & ~gives_up(solver, run.state, run.pace)

    def step(run: _Run) -> _Run:
        state = solver.step(problem, run.state)
        drawn = state.surrogate.sample.stop if state.surrogate.sample else jnp.array(0)
        entry = History(
            state.value, state.gap, jnp.sum(state.weights > 0), jnp.array(jnp.nan), drawn
        )
        return _Run(
            state,
            select(is_better(state, run.best, chosen), state, run.best),
            run.pace.after(state, fair_share(max_steps)),
            jax.tree.map(lambda rows, x: rows.at[run.state.steps].set(x), run.history, entry),
        )

    blank, none = jnp.full(max(limit, 1), jnp.nan), jnp.zeros(max(limit, 1), int)
    first = _Run(state, state, Pace.at(state), History(blank, blank, none, blank, none))
    state, best, pace, history = jax.lax.while_loop(running, step, first)
    stalled = gives_up(solver, state, pace)
    unfinished = jnp.where(stalled, stall_status(state, best, True), int(Status.MAX_STEPS))
    status = jnp.where(state.status == int(Status.RUNNING), unfinished, state.status)
    return solution_at(best, status, state.steps, history), best
