"""The entry point."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray, PyTree

from ._domains import Space, as_space, inner_measure
from ._functionals import Composite, Expectation
from ._functionals.sharding import has_peers, on_own_mesh
from ._inputs import UserArray, as_key, count, is_traced
from ._inputs.working_precision import as_the_caller, in_chosen_precision
from ._iterate.implicit import Inputs, Scales, differentiated, scales_of, without_derivatives
from ._iterate.loop import Limits
from ._iterate.reframing import in_wider_windows
from ._iterate.review import Result
from ._iterate.reviews import reviews_for
from ._iterate.standard_errors import Setting
from ._iterate.supervisor import CallbackFailed, Supervisor
from ._iterate.whole import run_whole
from ._measure import Measure, fitted
from ._numerics.batching import in_groups
from ._numerics.clock import Clock
from ._numerics.sequences import seed_of
from ._numerics.settings import tracing_settings
from ._numerics.switch import eager_unless_traced, is_eager
from ._problem import Constraint, Density, Moment, Objective, Problem, present, require_compatible
from ._problem.mass import Mass, allowed_by
from ._solution import Solution, presented, solution_of, variances_of, with_setting, with_variances
from ._solvers import FullyCorrective, Solver, recursion_of
from ._state import State

_DEFAULT_SAMPLES = 4_000_000
"""Draws. They bring the gap to the default tolerance on most problems, within a minute."""


@in_chosen_precision
@on_own_mesh
def minimize(
    objective: Objective,
    domain: Space,
    solver: Solver | None = None,
    *,
    args: tuple[Any, ...] = (),
    params: PyTree = None,
    init: Measure | Mapping[str, Measure] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    max_samples: int | None = None,
    key: PRNGKeyArray | None = None,
    constraints: Sequence[Moment | Constraint] = (),
    callback: Callable[[Solution], object] | None = None,
    progress: bool | None = None,
    prove: bool = False,
    density: Density | None = None,
    mass: UserArray = None,
    signed: bool | None = None,
    dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise `objective(atoms, weights, *args)` over the measures on `domain`.

    Args:
        objective: a pure JAX function of atoms (n, d) and weights (n,), returning a scalar;
            or an `Expectation` or a `WorstCase`.
        domain: where atoms may lie, such as `Box(lower, upper)`. A dict of domains asks for a
            probability measure on each: `atoms`, `weights`, `init` and `sol.measure` are then dicts
            with those keys.
        solver: `FullyCorrective()` by default.
        args: further arguments of the objective. New data of the same shape compile nothing.
        params: the start for real parameters to minimise over too: a number, an array or a pytree
            of them. The objective receives them as the first of its `args`. Where J shows signs of
            other local optima in them, further starts are tried (but not for a `Density` or an
            `Expectation`), and each counts as a step.
        init: a measure to start from. If nothing can be learnt there, as when J is infinite, it is
            mixed with the default start, and `message` says so.
        tol: stop when the gap is at most this, in the objective's units. The default is 1e-7 of
            the typical positive value of h near the measure (1e-4 in float32).
            For an `Expectation` it is 1e-2 of that value, or 3e-2 of h's scatter in one draw.
        max_steps: by default 1,000, or fewer if progress has become too slow to reach `tol`.
            With many rows, up to as many again go into a start on a summary or on subsamples.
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
            its own solver, and cannot be used with `prove` or a JAX transformation.
        mass: the sum of the weights, or its bounds `(lower, upper)`, of which `upper` may be
            infinite. It is 1 unless the objective has its own, as `SparseSpikes` does.
        signed: whether weights may be negative. `mass` then bounds the sum of their sizes. They
            may not, unless the objective says so.
        dtype: the working precision: float64, whatever `jax_enable_x64` is, unless this is
            `"float32"`. Under a JAX transformation it is the trace's.

    Returns:
        The optimum, or else (as after Ctrl-C) the best measure found, with a `message` on why.
    """
    began = time.perf_counter()
    solver = FullyCorrective() if solver is None else solver
    _check_options(objective, solver, max_seconds, callback)
    steps = None if max_steps is None else count("max_steps", max_steps, 0)
    if max_samples is None and (solver.samples is None or steps is None):
        max_samples = _DEFAULT_SAMPLES
    mass, signed = allowed_by(objective, mass, signed)
    require_compatible(present(several=isinstance(domain, Mapping), mass=signed))
    inputs = Inputs(objective, args, as_space(domain, signed), constraints)
    objective, args, space, constraints = frozen = inputs.frozen()
    init, tol, params = without_derivatives((init, tol, params))
    key, limits, has_mass = as_key(key), Limits(steps, max_seconds), mass != Mass()
    options: dict[str, Any] = {"args": args, "tol": tol, "key": key, "constraints": constraints}
    options |= {"params": params, "max_samples": max_samples, "density": density, "mass": mass}
    options["signed"] = signed

    def pose() -> Problem:
        return Problem(objective, space, max_atoms=solver.max_atoms, **options)

    def solution_from(problem: Problem, result: Result) -> Solution:
        solution = solution_of(problem, result, limits)
        return dataclasses.replace(solution, measure=fitted(solution.measure, objective, space))

    init = None if init is None else inner_measure("init", init, space)
    solve = _Solve(pose, solver, init, key, limits, solution_from)
    with eager_unless_traced((frozen, init, tol, params, key)):
        is_differentiated = is_eager() and is_traced(inputs)
        given = present(density=density, mass=has_mass, proof=prove)
        require_compatible(given | present(trace=not is_eager(), derivative=is_differentiated))
        if is_eager():
            solution, state, scales = solve.supervised(began, callback, progress, bool(prove))
        else:
            _check_traceable(
                solver, max_seconds=max_seconds, callback=callback, progress=progress or None
            )
            solution, state, scales = solve.traced()
    setting = space, solver, args, constraints
    can_refit = isinstance(objective, Composite | Expectation) and not (density or has_mass)
    if can_refit and params is not None and not is_traced(setting):
        solution = with_setting(solution, Setting(*setting))
    if is_traced(inputs):
        solution = _with_derivatives(solution, inputs, scales, state)
    return presented(solution)


@dataclasses.dataclass(frozen=True)
class _Solve:
    pose: Callable[[], Problem]
    solver: Solver
    init: Measure | None
    key: PRNGKeyArray
    limits: Limits
    solution_from: Callable[[Problem, Result], Solution]

    def supervised(
        self,
        began: float,
        callback: Callable[[Solution], object] | None,
        progress: bool | None,
        prove: bool,
    ) -> tuple[Solution, State, Scales]:
        seconds = self.limits.max_seconds
        clock = Clock(began + (math.inf if seconds is None else seconds))
        with clock.running():
            problem = self.pose()
        latest = problem
        report = callback and (lambda result: as_the_caller(callback, shown(result)))

        def solve(problem: Problem, init: Measure | None, used: int) -> Result:
            nonlocal latest
            latest, recursion = problem, recursion_of(self.solver, problem)
            steps = self.limits.max_steps
            limits = self.limits._replace(max_steps=steps and max(steps - used, 0))
            reviews = reviews_for(recursion, prove)
            supervisor = Supervisor(recursion, reviews, limits, clock, began, report)
            return supervisor.solve(init, seed_of(self.key), progress)

        def shown(result: Result) -> Solution:
            return presented(self.solution_from(latest, result))

        try:
            problem, result = in_wider_windows(problem, self.init, solve)
            return self.solution_from(problem, result), result.state, scales_of(problem)
        except CallbackFailed as wrapper:
            failure: Any = wrapper.__cause__
            failure.solution = as_the_caller(lambda sol: sol, shown(wrapper.args[0]))
        failure.add_note("The best measure so far is in this exception's .solution.")
        raise failure  # The user's own code, whose traceback they need.

    def traced(self) -> tuple[Solution, State, Scales]:
        def solve() -> tuple[Solution, State, Scales]:
            problem, seed = self.pose(), seed_of(self.key)
            require_compatible(problem.features | present(trace=True))
            result = run_whole(recursion_of(self.solver, problem), self.limits, self.init, seed)
            is_nonconvex = result.state.weight_set.is_seen_nonconvex(problem, result.state)
            result = result._replace(is_nonconvex=is_nonconvex)
            return self.solution_from(problem, result), result.state, scales_of(problem)

        with tracing_settings():
            return in_groups(solve)


def _with_derivatives(solution: Solution, inputs: Inputs, scales: Scales, state: State) -> Solution:
    state = state._replace(status=solution.status)
    (atoms, weights, multipliers, flat), value, (hessian, variances) = differentiated(
        inputs, scales, state, solution.measure, (solution.profile_hessian, variances_of(solution))
    )
    solution = dataclasses.replace(
        with_variances(solution, variances),
        value=value,
        multipliers=multipliers,
        params=scales.params and scales.params.layout.tree(flat),
        profile_hessian=hessian,
    )
    return eqx.tree_at(lambda s: (s.measure.atoms, s.measure.weights), solution, (atoms, weights))


def _check_options(
    objective: Objective, solver: object, max_seconds: object, callback: object
) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be a fw.Solver, such as fw.FullyCorrective(), but it is {solver!r:.80}. "
            "Data go in args=(...)."
        )
    if not (
        max_seconds is None or (isinstance(max_seconds, numbers.Real) and float(max_seconds) >= 0)
    ):
        raise ValueError(f"max_seconds must be a number ≥ 0, or None, but it is {max_seconds!r}.")
    if max_seconds is not None and has_peers(objective):
        raise ValueError("Processes would disagree on when max_seconds is up. Use max_steps.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of a Solution, but it is {callback!r:.80}.")


def _check_traceable(solver: Solver, **host_options: object) -> None:
    if solver.max_atoms is None:
        raise ValueError(
            "Under jax.jit or jax.vmap the measure cannot grow. Fix its capacity, as in "
            "fw.FullyCorrective(max_atoms=32)."
        )
    for name, value in host_options.items():
        if value is not None:
            raise ValueError(f"{name} cannot be used under jax.jit or jax.vmap. Leave it out.")
