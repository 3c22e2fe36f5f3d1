"""A whole solve as one program: inside a user's trace, or as a kernel that many problems share."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from .._functionals.blocks import num_rows
from .._functionals.row_mean import RowMean
from .._inputs.working_precision import working_precision
from .._measure import Measure, trimmed_arrays, unchecked
from .._numerics.batching import in_groups, stacked, unstacked
from .._numerics.device import working_device, working_on
from .._numerics.kernels import Kernel
from .._numerics.sequences import Seed
from .._numerics.sizes import size_class
from .._numerics.switch import native, padded
from .._problem import Problem
from .._solvers import FullyCorrective, Recursion, recursion_of
from .._status import Status
from .loop import Limits, Loop
from .review import Result

_MOST_ENTRIES = 2048
"""Of the features at one point. With more, a solve's time is mostly in its kernels already."""
_MOST_STEPS = 64
"""In a shared kernel, whose history has that many rows. A slower problem is solved from Python."""
_MOST_SLOTS = 64
"""A compiled solve works on every slot, so with more it loses to one that skips the empty ones."""
_SPARE_SLOTS = 1.5
"""Slots for each atom of an answer, since a step inserts before it prunes."""
_SPARE_ROWS = 0.25
"""Of the range of the lengths seen so far: the room that is left for longer data."""
_STRIDE = 16
"""Padded lengths are multiples of this, so that a later call is likely to find its kernel."""
_MOST_PADDING = 512
"""Rows. Visiting more would cost about what compiling has saved."""


def run_whole(recursion: Recursion, limits: Limits, init: Measure | None, seed: Seed) -> Result:
    run = Loop(recursion, limits, seed).run(recursion.start(init, seed), is_searched=False)
    return Result(run.best, run.status, run.state.steps, run.history)


class Job(NamedTuple):
    problem: Problem
    init: Measure | None


@Kernel
def _solved(jobs: Job, seed: Seed, *, solver: FullyCorrective, steps: int) -> Result:
    def solve(job: Job) -> Result:
        return run_whole(recursion_of(solver, job.problem), Limits(steps), job.init, seed)

    return jax.vmap(lambda job: in_groups(lambda: solve(job)))(jobs)


def kind_of(problem: Problem) -> Hashable:
    """Equal for problems that can share a kernel. None if it needs Python, or gains nothing."""
    J, hints = problem.functional, problem.hints
    if problem.features or problem.traits.may_jump or hasattr(problem.objective, "smoothed"):
        return None
    if (
        type(J) is not RowMean
        or J.costs.entries > _MOST_ENTRIES
        or hints.reserve.points is not None
    ):
        return None
    leaves, structure = jax.tree.flatten(_bare(problem, 1, 1))
    return structure, *map(np.shape, leaves)


def _length(J: RowMean) -> int:
    return num_rows(J.rows) if J.used is None else int(J.used)


def _bare(problem: Problem, rows: int, hints: int) -> Problem:
    """Only what the loop reads, with so many rows and hints. Those beyond its own are repeats."""
    J, points = problem.functional, problem.hints.points
    assert isinstance(J, RowMean)
    used = _length(J)
    order, own = np.arange(rows) % used, np.ones(used) if J.factors is None else native(J.factors)
    factors = (np.arange(rows) < used) * own[order] * (rows / used)
    J = J.on_rows(jax.tree.map(lambda x: np.asarray(x)[order], J.rows), factors)
    points = None if points is None else native(points)[np.arange(hints) % len(points)]
    bare = problem.replace(functional=J, hints=dataclasses.replace(problem.hints, points=points))
    return bare.without_definition()


def _sizes(problem: Problem) -> tuple[int, int]:
    points = problem.hints.points
    assert isinstance(problem.functional, RowMean)
    return _length(problem.functional), 0 if points is None else len(points)


@dataclasses.dataclass(frozen=True)
class SharedKernel:
    """For problems of one kind."""

    solver: FullyCorrective
    steps: int
    rows: int
    hints: int

    @classmethod
    def of(
        cls, problems: Iterable[Problem], solver: FullyCorrective, limits: Limits, atoms: int
    ) -> "SharedKernel | None":
        """For problems like these, with answers of about so many `atoms`."""
        slots = solver.max_atoms or size_class(max(int(_SPARE_SLOTS * atoms), size_class(1)), True)
        if slots > _MOST_SLOTS:
            return None
        settings = solver.slide, solver.max_insert, solver.prune, slots, solver.oracle
        steps = _MOST_STEPS if limits.max_steps is None else min(limits.max_steps, _MOST_STEPS)
        sizes = np.array([*map(_sizes, problems)])
        lengths = sizes.max(axis=0) + _SPARE_ROWS * np.ptp(sizes, axis=0)
        rows, hints = (_STRIDE * math.ceil(length / _STRIDE) for length in lengths)
        return cls(FullyCorrective(*settings), steps, rows, hints)

    def suits(self, problem: Problem) -> bool:
        rows, hints = _sizes(problem)
        return self.rows - _MOST_PADDING <= rows <= self.rows and hints <= self.hints

    def job(self, problem: Problem, init: Measure | None) -> Job:
        """In the kernel's shapes. Raises an error for a start that does not suit the problem."""
        if init is not None:
            init, slots = problem.admit("init", init), self.solver.max_atoms
            atoms, weights = trimmed_arrays(init.atoms, init.weights)
            if slots is None or len(weights) > slots:
                raise ValueError("The start has more atoms than the kernel has slots.")
            init = unchecked(padded(atoms, slots), padded(weights, slots, 0))
        return Job(_bare(problem, self.rows, self.hints), init)

    def solving(self, jobs: list[Job], size: int, seed: Seed) -> Callable[[], list[Result | None]]:
        """One call of the kernel for a group of this `size`, which any thread may make.

        It gives None for each solve that does not converge, since only one from Python can mend
        or explain that.
        """
        device, (problem, init) = working_device(), jobs[0]

        def solve() -> list[Result | None]:
            with working_on(device, commits=False), working_precision(problem.dtype):
                group = stacked(jobs, size)
                found = native(_solved(group, seed, solver=self.solver, steps=self.steps))
            # A start at which h is flat would pass for an optimum.
            is_done = (found.status == int(Status.CONVERGED)) & ((found.steps > 0) | (init is None))
            pairs = zip(is_done[: len(jobs)], unstacked(found), strict=False)
            return [result if done else None for done, result in pairs]

        return solve
