"""The entry point."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray, PyTree

from ._functionals import Composite, Expectation, WorstCase
from ._functionals.sharding import has_peers, on_own_mesh
from ._inputs import as_key, count, is_traced
from ._inputs.working_precision import as_the_caller, in_chosen_precision
from ._iterate.implicit import Inputs, Scales, differentiated, scales_of, without_derivatives
from ._iterate.loop import Limits, iterate
from ._iterate.proving import require_provable
from ._iterate.standard_errors import Setting
from ._iterate.supervisor import CallbackFailed, Result, Supervisor, result_of
from ._measure import Measure, fitted, require_measure
from ._numerics.batching import in_groups
from ._numerics.clock import Clock
from ._numerics.sequences import seed_of
from ._numerics.settings import tracing_settings
from ._numerics.switch import eager_unless_traced, is_eager
from ._problem import Constraint, Density, Moment, Problem
from ._solution import Solution, solution_of
from ._solvers import FullyCorrective, OverDensities, Solver

_DEFAULT_SAMPLES = 4_000_000


@in_chosen_precision
@on_own_mesh
def minimize(
    objective: Callable[..., Any] | Expectation | WorstCase,
    domain: Any,
    solver: Solver | None = None,
    *,
    args: tuple[Any, ...] = (),
    params: PyTree = None,
    init: Measure | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    max_samples: int | None = None,
    key: PRNGKeyArray | None = None,
    constraints: Sequence[Moment | Constraint] = (),
    callback: Callable[[Solution], Any] | None = None,
    progress: bool | None = None,
    prove: bool = False,
    density: Density | None = None,
    dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise `objective(atoms, weights, *args)` over the probability measures on `domain`.

    Args:
        objective: a pure JAX function of atoms (n, d) and weights (n,), returning a scalar;
            or an `Expectation` or a `WorstCase`.
        domain: where atoms may lie, such as `Box(lower, upper)`.
        solver: `FullyCorrective()` by default.
        args: further arguments of the objective. New data of the same shape compile nothing.
        params: the start for real parameters to minimise over too: a number, an array or a pytree
            of them. The objective receives them as the first of its `args`. Where J shows signs of
            other local optima in them, further starts are tried, and each counts as a step.
        init: a measure to start from. If nothing can be learnt there, as when J is infinite, it is
            mixed with the default start, and `message` says so.
        tol: stop when the gap is at most this, in the objective's units. The default is 1e-7 of
            the typical positive value of h (1e-4 in float32), kept from vanishing or blowing up.
            For an `Expectation` it is 1e-2 of that value, or 3e-2 of h's scatter in one draw.
        max_steps: by default 1,000, or fewer if progress has become too slow to reach `tol`.
        max_seconds: checked each time the objective is evaluated, once it has passed its checks.
            It counts compilation. Finding the gap may take half a second more.
        max_samples: how many draws an `Expectation` may use. By default 4,000,000, or all that
            `max_steps` steps of a `samples` schedule take.
        key: for the start, the search and the draws. Without one, runs on one device repeat.
        constraints: a list of `Moment` and `Constraint`. The start need not meet them.
        callback: called after each step with the current `Solution`. Return true to stop.
        progress: whether to show a bar. By default, long solves in a terminal or notebook do.
        prove: converge only once branch and bound has proved the gap to be within `tol`, and go on
            from any well that it finds. It needs float64, and a `Box`, `Points` or their `Product`.
        density: minimise over the densities that this `Density` allows, with its penalties. It has
            its own solver, and cannot be used with `params`, `prove` or a JAX transformation.
        dtype: the working precision: float64, whatever `jax_enable_x64` is, unless this is
            `"float32"`. Under a JAX transformation it is the trace's.

    Returns:
        The optimum, or else (as after Ctrl-C) the best measure found, with a `message` on why.
    """
    began = time.perf_counter()
    if density is not None:
        _check_density(density, solver=solver, params=params, prove=prove or None)
        if is_traced((objective, domain, args, constraints, init, tol, key)) or not is_eager():
            raise ValueError(
                "A Density refines its quadrature as it goes, so it cannot be found under jax.jit, "
                "jax.vmap or jax.grad. Call minimize directly."
            )
        solver = OverDensities(density)
    solver = FullyCorrective() if solver is None else solver
    _check_options(objective, solver, init, max_seconds, callback)
    steps = None if max_steps is None else count("max_steps", max_steps, 0)
    if max_samples is None and (solver.samples is None or steps is None):
        max_samples = _DEFAULT_SAMPLES
    inputs = Inputs(objective, args, domain, constraints)
    objective, args, domain, constraints = frozen = inputs.frozen()
    init, tol, params = without_derivatives((init, tol, params))
    key, limits = as_key(key), Limits(steps, max_seconds)
    options: dict[str, Any] = {"args": args, "tol": tol, "key": key, "constraints": constraints}

    def problem() -> Problem:
        return Problem(
            objective,
            domain,
            params=params,
            max_samples=max_samples,
            max_atoms=solver.max_atoms,
            _may_be_constant=density is not None,
            **options,
        )

    def solution_from(result: Result) -> Solution:
        solution = solution_of(result, limits)
        return dataclasses.replace(solution, measure=fitted(solution.measure, objective, domain))

    with eager_unless_traced((frozen, init, tol, params, key)):
        if is_eager():
            result, scales = _supervised(
                problem,
                solver,
                init,
                key,
                limits,
                began,
                callback,
                progress,
                bool(prove),
                solution_from,
            )
        else:
            _check_traceable(
                solver,
                max_seconds=max_seconds,
                callback=callback,
                progress=progress or None,
                prove=prove or None,
            )
            result, scales = _traced(problem, solver, init, key, limits)
        solution = solution_from(result)
    given = domain, solver, args, constraints
    if isinstance(objective, Composite | Expectation) and result.layout and not is_traced(given):
        solution = dataclasses.replace(solution, _setting=Setting(*given))
    if not is_traced(inputs):
        return solution
    (atoms, weights, multipliers, flat), value, profile = differentiated(
        inputs,
        scales,
        result.state,
        solution.measure,
        (solution.profile_hessian, solution._variances),
    )
    solution = dataclasses.replace(
        solution,
        value=value,
        multipliers=multipliers,
        params=result.layout and result.layout.tree(flat),
        profile_hessian=profile[0],
        _variances=profile[1],
    )
    return eqx.tree_at(lambda s: (s.measure.atoms, s.measure.weights), solution, (atoms, weights))


def _supervised(
    pose: Callable[[], Problem],
    solver: Solver,
    init: Measure | None,
    key: PRNGKeyArray,
    limits: Limits,
    began: float,
    callback: Callable[[Solution], Any] | None,
    progress: bool | None,
    prove: bool,
    solution_from: Callable[[Result], Solution],
) -> tuple[Result, Scales]:
    clock = Clock(began + (math.inf if limits.max_seconds is None else limits.max_seconds))
    with clock.running():
        problem = pose()
    if prove:
        require_provable(problem)
    report = callback and (lambda result: as_the_caller(callback, solution_from(result)))
    supervisor = Supervisor(problem, solver, limits, clock, began)
    try:
        return supervisor.solve(init, key, report, progress, prove), scales_of(problem)
    except CallbackFailed as wrapper:
        failure: Any = wrapper.__cause__
        failure.solution = as_the_caller(lambda sol: sol, solution_from(wrapper.args[0]))
    failure.add_note("The best measure so far is in this exception's .solution.")
    raise failure  # The user's own code, whose traceback they need.


def _traced(
    pose: Callable[[], Problem],
    solver: Solver,
    init: Measure | None,
    key: PRNGKeyArray,
    limits: Limits,
) -> tuple[Result, Scales]:
    words = []

    def solve() -> tuple[Any, Scales]:
        problem = pose()
        if problem._has_regret:
            raise ValueError(
                "A regret or a standardised design needs solves of its own, so it cannot be found "
                "under jax.jit or jax.vmap. Call minimize directly."
            )
        run = iterate(problem, solver, solver.init(problem, init, key), limits, seed_of(key))
        result, arrays = result_of(problem, run), Result._fields.index("note")
        words[:] = result[arrays:]
        return result[:arrays], scales_of(problem)

    with tracing_settings():
        fields, scales = in_groups(solve)
    return Result(*fields, *words), scales


def _check_options(objective: Any, solver: Any, init: Any, max_seconds: Any, callback: Any) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be a fw.Solver, such as fw.FullyCorrective(), but it is {solver!r:.80}. "
            "Data go in args=(...)."
        )
    if init is not None:
        require_measure("init", init)
    if not (
        max_seconds is None or (isinstance(max_seconds, numbers.Real) and float(max_seconds) >= 0)
    ):
        raise ValueError(f"max_seconds must be a number ≥ 0, or None, but it is {max_seconds!r}.")
    if max_seconds is not None and has_peers(objective):
        raise ValueError("Processes would disagree on when max_seconds is up. Use max_steps.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of a Solution, but it is {callback!r:.80}.")


def _check_density(density: Any, **others: Any) -> None:
    if not isinstance(density, Density):
        raise TypeError(
            f"density must be a fw.Density, such as fw.Density(entropy=0.1), not {density!r:.80}."
        )
    cures = {
        "solver": "It has a recursion of its own, so leave solver out.",
        "params": "Pass them through args, and minimise sol.value over them.",
        "prove": "The error of its quadrature is an estimate, so leave prove out.",
    }
    for name, value in others.items():
        if value is not None:
            raise ValueError(f"A Density cannot be used with {name}. {cures[name]}")


def _check_traceable(solver: Solver, **host_options: Any) -> None:
    if solver.max_atoms is None:
        raise ValueError(
            "Under jax.jit or jax.vmap the measure cannot grow. Fix its capacity, as in "
            "fw.FullyCorrective(max_atoms=32)."
        )
    for name, value in host_options.items():
        if value is not None:
            raise ValueError(f"{name} cannot be used under jax.jit or jax.vmap. Leave it out.")
