"""Which of many problems share a compiled solve, and which are solved from Python."""

import collections
import contextlib
import dataclasses
import functools
import time
from collections.abc import Generator, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ._domains import DomainLike, as_domain, as_space
from ._functionals import Expectation
from ._functionals.sharding import Sharded
from ._inputs import as_key, count, is_traced
from ._inputs.working_precision import for_the_caller, working_precision
from ._iterate.loop import Entry, Limits
from ._iterate.reframing import far_places
from ._iterate.remarks import remarks_on
from ._iterate.replicates import Statement, replicates_of, sets_of_replicates
from ._iterate.review import Result
from ._iterate.reviews import reviews_for
from ._iterate.supervisor import Supervisor
from ._iterate.whole import Job, SharedKernel, kind_of
from ._measure import Measure, fitted, trimmed_arrays, unchecked
from ._minimize import minimize
from ._numerics.batching import group_size
from ._numerics.clock import Clock
from ._numerics.device import beside
from ._numerics.precision import is_double
from ._numerics.sequences import Seed, seed_of
from ._numerics.switch import is_eager
from ._problem import Objective, Problem
from ._solution import Solution, presented, solution_of, unsolved
from ._solvers import FullyCorrective, Solver, recursion_of

_FEWEST_COMPILED = 300
"""Compiling a whole solve takes about as long as it then saves on this many small problems."""
_SEEN_FIRST = 24
"""Problems of a kind that show how long their data are, before a kernel is made for them."""
_PILOTS = 3
"""Problems of a kind that are solved from Python first, to see how many atoms the rest need."""
_COMPILABLE = {"tol", "key", "dtype", "max_steps"}
"""The options that a shared kernel can honour."""


class Task(NamedTuple):
    objective: Objective
    domain: DomainLike
    args: tuple[Any, ...]
    init: Measure | None


class _Posed(NamedTuple):
    number: int
    """Of its task."""
    problem: Problem | None = None
    """None if it was not posed, or if that failed."""
    kind: Hashable = None
    is_replicate: bool = False
    """Whether a kernel posed it, which leaves only what a compiled solve reads."""


@dataclasses.dataclass
class _Kind:
    """Of problems that can share a kernel."""

    waiting: list[_Posed] = dataclasses.field(default_factory=list)
    """Those that no kernel suits yet."""
    kernels: list[SharedKernel] = dataclasses.field(default_factory=list)
    is_compilable: bool = True

    def repays_compiling(self, total: int) -> bool:
        """If such problems keep coming at the rate that they have."""
        if len(self.waiting) < _SEEN_FIRST:
            return False
        first, last = self.waiting[0].number, self.waiting[-1].number
        return len(self.waiting) * (total - first) >= _FEWEST_COMPILED * (last + 1 - first)


@dataclasses.dataclass
class _Group:
    """The problems that wait for the next call of a kernel."""

    kernel: SharedKernel
    size: int
    members: list[_Posed] = dataclasses.field(default_factory=list)
    jobs: list[Job] = dataclasses.field(default_factory=list)


_Solved = Generator[tuple[int, Solution], None, None]


class Batch:
    """A second thread compiles and runs the shared kernels while this one checks the problems."""

    def __init__(self, tasks: list[Task], solver: Solver | None, options: dict[str, Any]):
        self.tasks, self.options = tasks, options
        self.solver = FullyCorrective() if solver is None else solver
        self.errors: dict[int, Exception] = {}
        steps = options.get("max_steps")
        self._limits = Limits(None if steps is None else count("max_steps", steps, 0))
        self._worker, self._groups = ThreadPoolExecutor(1), dict[Hashable, _Group]()
        self._running = collections.deque[tuple[list[_Posed], Future[list[Result | None]]]]()

    def solutions(self) -> _Solved:
        kinds = collections.defaultdict[Hashable, _Kind](_Kind)
        try:
            for posed in self._posed_in_turn():
                if posed.kind is None or not kinds[posed.kind].is_compilable:
                    yield posed.number, self._alone(posed)
                else:
                    yield from self._added(kinds[posed.kind], posed)
                while self._running and self._running[0][-1].done():
                    yield from self._collected()
            for group in self._groups.values():
                self._send(group)
            left = (posed for kind in kinds.values() for posed in kind.waiting)
            for posed in sorted(left, key=lambda posed: posed.number):
                yield posed.number, self._alone(posed)
            while self._running:
                yield from self._collected()
        finally:
            self._worker.shutdown(wait=False, cancel_futures=True)

    def _may_compile(self) -> bool:
        is_default = type(self.solver) is FullyCorrective
        is_plain = is_default and self.options.keys() <= _COMPILABLE and is_eager()
        is_enough = len(self.tasks) >= _FEWEST_COMPILED
        return is_plain and is_enough and not is_traced((self.tasks, self.options))

    @functools.cached_property
    def _seed(self) -> Seed:
        return seed_of(as_key(self.options.get("key")))

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        return working_precision(self.options.get("dtype"))

    def _pose(self, statement: Statement) -> Problem:
        options: dict[str, Any] = {k: self.options.get(k) for k in ("tol", "key", "dtype")}
        objective, domain, args = statement
        return Problem(objective, domain, args=args, max_atoms=self.solver.max_atoms, **options)

    def _posed(self, number: int) -> _Posed:
        """It is for `minimize` to say what is wrong with any that fails."""
        statement = Statement(*self.tasks[number][:3])
        if isinstance(statement.objective, Expectation | Sharded):  # `minimize` sets those up.
            return _Posed(number)
        with contextlib.suppress(Exception), self._precision():
            problem = self._pose(statement)
            return _Posed(number, problem, kind_of(problem))
        return _Posed(number)

    def _posed_in_turn(self) -> Iterator[_Posed]:
        numbers = range(len(self.tasks))
        if not self._may_compile():
            yield from map(_Posed, numbers)
            return
        sources: dict[int, Iterator[_Posed]] = {}
        for alike in sets_of_replicates([Statement(*task[:3]) for task in self.tasks]):
            sources |= dict.fromkeys(alike, self._posed_together(alike))
        for number in numbers:
            yield next(sources[number]) if number in sources else self._posed(number)

    def _posed_together(self, numbers: list[int]) -> Iterator[_Posed]:
        """The first that passes its checks is the model for the others."""
        rest = iter(numbers)
        for number in rest:
            yield (model := self._posed(number))
            if model.problem is None:
                continue
            numbers = [number, *rest]
            statements = [Statement(*self.tasks[number][:3]) for number in numbers]
            kind, found = None, replicates_of(model.problem, statements, self._pose, self._seed)
            for number, problem in zip(numbers[1:], found, strict=True):
                if problem is not None and kind is None:
                    with self._precision():
                        kind = kind_of(problem)
                yield (
                    self._posed(number) if problem is None else _Posed(number, problem, kind, True)
                )

    def _added(self, kind: _Kind, posed: _Posed) -> _Solved:
        if any(self._queued(kernel, posed) for kernel in kind.kernels):
            return
        kind.waiting.append(posed)
        if not kind.repays_compiling(len(self.tasks)):
            return
        sizes, solver = [], self.solver
        for pilot in [kind.waiting.pop(0) for _ in range(_PILOTS)]:
            yield pilot.number, (solution := self._alone(pilot))
            sizes += [len(solution.measure.weights)] * solution.converged
        assert isinstance(solver, FullyCorrective)
        problems = [posed.problem for posed in kind.waiting if posed.problem]
        is_promising = 2 * len(sizes) > _PILOTS
        kernel = is_promising and SharedKernel.of(problems, solver, self._limits, max(sizes))
        kind.is_compilable = bool(kernel)
        if kernel:
            kind.kernels.append(kernel)
            kind.waiting = [posed for posed in kind.waiting if not self._queued(kernel, posed)]

    def _queued(self, kernel: SharedKernel, posed: _Posed) -> bool:
        if posed.problem is None or not kernel.suits(posed.problem):
            return False
        try:
            with self._precision():
                job = kernel.job(posed.problem, self._init(posed.number, posed.problem))
        except (TypeError, ValueError):
            return False
        name = posed.kind, id(kernel), job.init is None
        if is_first := name not in self._groups:
            self._groups[name] = _Group(kernel, group_size(len(self.tasks), job))
        group = self._groups[name]
        group.members.append(posed)
        group.jobs.append(job)
        # The kernel is compiled while the others are checked.
        if is_first or len(group.jobs) == group.size:
            self._send(group)
        return True

    def _init(self, number: int, problem: Problem) -> Measure | None:
        init = self.tasks[number].init
        return None if init is None else problem.inner("init", init)

    def _send(self, group: _Group) -> None:
        if group.jobs:
            solve = group.kernel.solving(group.jobs, group.size, self._seed)
            self._running.append((group.members, self._worker.submit(solve)))
            group.members, group.jobs = [], []

    def _collected(self) -> _Solved:
        members, future = self._running.popleft()
        results = [None] * len(members) if future.exception() else future.result()
        for posed, result in zip(members, results, strict=True):
            if result is None or posed.problem is None or len(far_places(posed.problem, result)):
                yield posed.number, self._alone(posed)
                continue
            # This caller would be handed NumPy's arrays, so the measure is spared the journey.
            stays_on_host = posed.problem.dtype == np.float64 and not is_double()
            with self._precision():
                remarks = remarks_on(posed.problem, result.state, result.status)
                history = Entry(*(x[: result.steps] for x in result.history))
                result = result._replace(remarks=remarks, history=history)
                atoms, weights = trimmed_arrays(result.state.atoms, result.state.weights)
                arrays = atoms, (weights / weights.sum()).astype(atoms.dtype)
                measure = unchecked(*(arrays if stays_on_host else jax.device_put(arrays)))
                solution = self._solution(posed.number, posed.problem, result, measure)
            yield posed.number, for_the_caller(solution)

    def _solution(self, number: int, problem: Problem, result: Result, mu: Measure) -> Solution:
        mu = fitted(mu, *self.tasks[number][:2])
        return presented(solution_of(problem, result, self._limits, mu))

    def _alone(self, posed: _Posed) -> Solution:
        objective, domain, args, init = task = self.tasks[posed.number]
        try:
            if posed.problem is None or posed.is_replicate or posed.problem.horizon is not None:
                options = self.options | {"args": args, "init": init, "progress": False}
                return minimize(objective, domain, self.solver, **options)
            with self._precision(), beside(task):
                recursion = recursion_of(self.solver, posed.problem)
                reviews, began = reviews_for(recursion, False), time.perf_counter()
                supervisor = Supervisor(recursion, reviews, self._limits, Clock(), began, None)
                result = supervisor.solve(
                    self._init(posed.number, posed.problem), self._seed, False
                )
                solution = self._solution(posed.number, posed.problem, result, result.state.measure)
            return for_the_caller(solution)
        except Exception as error:
            if not is_eager() or hasattr(error, "solution"):  # A callback's, which has the measure.
                raise
            self.errors[posed.number] = error
            return self.blank(posed.number, f"{type(error).__name__}: {error}")

    def blank(self, index: int, reason: str) -> Solution:
        view = as_domain(as_space(self.tasks[index].domain)).view
        return unsolved(view, self.options.get("params"), reason)
