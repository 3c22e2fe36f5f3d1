"""The entry point."""

import numbers
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ._bracket import sharpest_lower_bound
from ._compile import under_transformation
from ._constraints import Moment
from ._expectation import Expectation
from ._implicit import Inputs, differentiable
from ._inputs import as_key, count, is_traced
from ._jax_internals import outside_transformations
from ._loop import HostLoop, Limits
from ._measure import Measure, require_measure
from ._problem import Problem
from ._sharding import Sharded
from ._solution import Solution
from ._solvers import FullyCorrective, Solver
from ._solvers.state import unassessed
from ._status import Status
from ._traced_loop import traced_solve

_DEFAULT_SAMPLES = 4_000_000
_UNHURRIED = Status.CONVERGED, Status.MAX_SAMPLES, Status.MAX_STEPS


def minimize(
    objective: Callable[..., Any] | Expectation,
    domain: Any,
    solver: Solver | None = None,
    *,
    args: tuple[Any, ...] = (),
    init: Measure | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    max_samples: int | None = None,
    key: PRNGKeyArray | None = None,
    constraints: Sequence[Moment] = (),
    callback: Callable[[Solution], Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise `objective(atoms, weights, *args)` over the probability measures on `domain`.

    Args:
        objective: a pure JAX function of atoms (n, d) and weights (n,), returning a scalar;
            or an `Expectation`.
        domain: where atoms may lie, such as `Box(lower, upper)`.
        solver: `FullyCorrective()` by default.
        args: further arguments of the objective. New data of the same shape compile nothing.
        init: a measure to start from.
        tol: stop when the gap is at most this, in the objective's units. The default is 1e-7 of
            the typical positive value of h (1e-4 in float32), and never below its rounding error.
            For an `Expectation` it is 1e-2 of that value, or 3e-2 of h's scatter in one draw.
        max_steps: by default 1,000, or fewer if progress has become too slow to reach `tol`.
        max_seconds: checked between steps. It counts compilation.
        max_samples: how many draws an `Expectation` may use. By default 4,000,000, or all that
            `max_steps` steps of a `samples` schedule take.
        key: for the start, the search and the draws. Without one, runs repeat exactly.
        constraints: a list of `Moment`. The start need not meet them.
        callback: called after each step with the current `Solution`. Return true to stop.
        progress: whether to show a bar. By default, long solves in a terminal or notebook do.

    Returns:
        The optimum, or else (as after Ctrl-C) the best measure found, with a `message` on why.
    """
    began = time.perf_counter()
    solver = FullyCorrective() if solver is None else solver
    _check_options(objective, solver, init, max_seconds, callback)
    steps = None if max_steps is None else count("max_steps", max_steps, 0)
    if max_samples is None and (solver.samples is None or steps is None):
        max_samples = _DEFAULT_SAMPLES
    inputs = Inputs(objective, args, domain, constraints)
    objective, args, domain, constraints = frozen = inputs.frozen()
    init, tol = jax.lax.stop_gradient((init, tol)) if is_traced((init, tol)) else (init, tol)
    traced = under_transformation() or is_traced((frozen, init, tol, key))
    if traced:
        _check_traceable(
            solver, max_seconds=max_seconds, callback=callback, progress=progress or None
        )
    key = as_key(key)
    problem = Problem(
        objective,
        domain,
        args=args,
        tol=tol,
        key=key,
        constraints=constraints,
        max_samples=max_samples,
        max_atoms=solver.max_atoms,
    )
    if traced:
        solution, state = traced_solve(problem, solver, init, steps, key)
    elif problem.closes_over_tracers:
        raise ValueError(
            "The objective closes over a value that is being differentiated or vmapped. Pass it "
            "through args, or make it a field of an equinox.Module."
        )
    else:
        loop = HostLoop(problem, solver, Limits(steps, max_seconds, began))
        with outside_transformations():
            solution, state = _solve(loop, init, key, callback, progress), loop.best
    assert state is not None
    return differentiable(inputs, problem, state, solution) if is_traced(inputs) else solution


def _check_options(objective: Any, solver: Any, init: Any, max_seconds: Any, callback: Any) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be fw.FullyCorrective() or fw.FrankWolfe(), but it is {solver!r:.80}. "
            "Data go in args=(...)."
        )
    if init is not None:
        require_measure("init", init)
    if not (
        max_seconds is None or (isinstance(max_seconds, numbers.Real) and float(max_seconds) >= 0)
    ):
        raise ValueError(f"max_seconds must be a number ≥ 0, or None, but it is {max_seconds!r}.")
    if max_seconds is not None and isinstance(objective, Sharded) and jax.process_count() > 1:
        raise ValueError("Processes would disagree on when max_seconds is up. Use max_steps.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of a Solution, but it is {callback!r:.80}.")


def _check_traceable(solver: Solver, **host_options: Any) -> None:
    if solver.max_atoms is None:
        raise ValueError(
            "Under jax.jit or jax.vmap the measure cannot grow. Fix its capacity, as in "
            "fw.FullyCorrective(max_atoms=32)."
        )
    for name, value in host_options.items():
        if value is not None:
            raise ValueError(f"{name} cannot be used under jax.jit or jax.vmap. Leave it out.")


def _solve(
    loop: HostLoop,
    init: Measure | None,
    key: PRNGKeyArray,
    callback: Callable[[Solution], Any] | None,
    progress: bool | None,
) -> Solution:
    error, lower = "", None
    try:
        status = loop.run(loop.begin(init, key), callback, progress)
        if status != Status.CONVERGED:
            loop.confirm_best()
        if loop.problem.is_sampled and loop.best and loop.chosen is None and status in _UNHURRIED:
            lower = sharpest_lower_bound(loop.problem, loop.solver, loop.best)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except Exception as failure:
        if loop.best is None:
            raise
        if loop.in_callback:  # The user's own code, whose traceback they need.
            failure.solution = loop.solution(loop.best, Status.FAILED)  # pyright: ignore
            failure.add_note("The best measure so far is in this exception's .solution.")
            raise
        status, error = Status.FAILED, f"{type(failure).__name__}: {failure}"
    if loop.best is None:
        start = loop.problem.start if init is None else init
        surrogate = loop.problem.first_surrogate(key, 1)
        loop.best = unassessed(start, key, surrogate, len(start.weights), 1)
    return loop.solution(loop.best, status, lower, error)
