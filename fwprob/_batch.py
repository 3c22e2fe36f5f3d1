"""Which of many problems share a compiled solve, and which are solved from Python."""

import collections
import contextlib
import dataclasses
from collections.abc import Generator, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from ._domains import DomainLike, as_domain
from ._inputs import as_key, is_traced
from ._inputs.working_precision import for_the_caller, working_precision
from ._iterate.loop import Entry, Limits
from ._iterate.remarks import remarks_on
from ._iterate.review import Result
from ._iterate.whole import SharedKernel, kind_of
from ._measure import Measure, fitted
from ._minimize import minimize
from ._numerics.sequences import seed_of
from ._numerics.switch import is_eager
from ._problem import Objective, Problem
from ._solution import Solution, solution_of, unsolved
from ._solvers import FullyCorrective, Solver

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


@dataclasses.dataclass
class _Kind:
    """Of problems that can share a kernel."""

    waiting: dict[int, Problem] = dataclasses.field(default_factory=dict)
    """Those that no kernel suits yet, by their index."""
    kernels: list[SharedKernel] = dataclasses.field(default_factory=list)
    is_compilable: bool = True

    def repays_compiling(self, total: int) -> bool:
        """If such problems keep coming at the rate that they have."""
        if len(self.waiting) < _SEEN_FIRST:
            return False
        first, last = min(self.waiting), max(self.waiting)
        return len(self.waiting) * (total - first) >= _FEWEST_COMPILED * (last + 1 - first)


_Solved = Generator[tuple[int, Solution], None, None]


class Batch:
    """A second thread compiles and runs the shared kernels while this one checks the problems."""

    def __init__(self, tasks: list[Task], solver: Solver | None, options: dict[str, Any]):
        self.tasks, self.solver, self.options = tasks, solver, options
        self.errors: dict[int, Exception] = {}
        self._limits, self._worker = Limits(options.get("max_steps")), ThreadPoolExecutor(1)
        self._running = collections.deque[tuple[int, Problem, Future[Result | None]]]()

    def solutions(self) -> _Solved:
        kinds, may_compile = collections.defaultdict[Hashable, _Kind](_Kind), self._may_compile()
        try:
            for index in range(len(self.tasks)):
                problem, name = self._posed(index) if may_compile else (None, None)
                if problem is None or name is None or not kinds[name].is_compilable:
                    # Posing twice is wasted on a batch whose first problems cannot be compiled.
                    may_compile &= bool(kinds) or index < _PILOTS
                    yield index, self._alone(index)
                else:
                    yield from self._added(kinds[name], index, problem)
                while self._running and self._running[0][-1].done():
                    yield self._collected()
            for index in sorted(index for kind in kinds.values() for index in kind.waiting):
                yield index, self._alone(index)
            while self._running:
                yield self._collected()
        finally:
            self._worker.shutdown(wait=False, cancel_futures=True)

    def _may_compile(self) -> bool:
        is_default = self.solver is None or type(self.solver) is FullyCorrective
        is_plain = is_default and self.options.keys() <= _COMPILABLE and is_eager()
        is_enough = len(self.tasks) >= _FEWEST_COMPILED
        return is_plain and is_enough and not is_traced((self.tasks, self.options))

    def _posed(self, index: int) -> tuple[Problem | None, Hashable]:
        """With its kind. It is for `minimize` to say what is wrong with any that fails."""
        (objective, domain, args, _), solver = self.tasks[index], self.solver
        options: dict[str, Any] = {k: self.options.get(k) for k in ("tol", "key", "dtype")}
        with contextlib.suppress(Exception), working_precision(options["dtype"]):
            max_atoms = solver and solver.max_atoms
            problem = Problem(objective, domain, args=args, max_atoms=max_atoms, **options)
            return problem, kind_of(problem)
        return None, None

    def _added(self, kind: _Kind, index: int, problem: Problem) -> _Solved:
        if any(self._submitted(kernel, index, problem) for kernel in kind.kernels):
            return
        kind.waiting[index] = problem
        if not kind.repays_compiling(len(self.tasks)):
            return
        sizes, solver = [], self.solver or FullyCorrective()
        for pilot in [*kind.waiting][:_PILOTS]:
            del kind.waiting[pilot]
            yield pilot, (solution := self._alone(pilot))
            sizes += [len(solution.measure.weights)] * solution.converged
        assert isinstance(solver, FullyCorrective)
        is_promising, problems = 2 * len(sizes) > _PILOTS, kind.waiting.values()
        kernel = is_promising and SharedKernel.of(problems, solver, self._limits, max(sizes))
        kind.is_compilable = bool(kernel)
        if kernel:
            kind.kernels.append(kernel)
            kind.waiting = {
                i: x for i, x in kind.waiting.items() if not self._submitted(kernel, i, x)
            }

    def _submitted(self, kernel: SharedKernel, index: int, problem: Problem) -> bool:
        if kernel.suits(problem):
            with contextlib.suppress(TypeError, ValueError), working_precision(problem.dtype):
                seed = seed_of(as_key(self.options.get("key")))
                job = kernel.job(problem, self.tasks[index].init, seed)
                self._running.append((index, problem, self._worker.submit(job)))
                return True
        return False

    def _collected(self) -> tuple[int, Solution]:
        index, problem, future = self._running.popleft()
        if future.exception() or (result := future.result()) is None:
            return index, self._alone(index)
        with working_precision(problem.dtype):
            result = result._replace(remarks=remarks_on(problem, result.state, result.status))
            result = result._replace(history=Entry(*(x[: result.steps] for x in result.history)))
            solution = solution_of(problem, result, self._limits)
            measure = fitted(solution.measure, *self.tasks[index][:2])
        return index, for_the_caller(dataclasses.replace(solution, measure=measure))

    def _alone(self, index: int) -> Solution:
        objective, domain, args, init = self.tasks[index]
        try:
            return minimize(
                objective, domain, self.solver, args=args, init=init, progress=False, **self.options
            )
        except Exception as error:
            if not is_eager() or hasattr(error, "solution"):  # A callback's, which has the measure.
                raise
            self.errors[index] = error
            return self.blank(index, f"{type(error).__name__}: {error}")

    def blank(self, index: int, reason: str) -> Solution:
        return unsolved(as_domain(self.tasks[index].domain).dim, self.options.get("params"), reason)
